//! The reference client's procedures, against literal messages.

use mcx_ue::{AlertState::*, Cancel, Client, Profile, Purpose, Received, Request};
use mcx_wire::{Time, Uri, location::Fix, sip::Message};

use crate::{
    messages::*,
    world::{SERVICES, Text},
};

fn id(name: &str) -> Uri {
    format!("sip:{name}@mcx.example").parse().unwrap()
}

fn client(service: &str) -> Client {
    Client::new(Profile {
        client_id: "cab".into(),
        ..Profile::new(service.parse().unwrap(), id("ann"), id("pf"))
    })
}

fn receive(client: &mut Client, headers: &str, (kind, body): (&str, String)) -> Received {
    let text = format!("MESSAGE sip:ann@ims.example SIP/2.0\r\n{headers}Content-Type: {kind}\r\n\r\n{body}")
        .replace('$', client.profile.service.names().name);
    client.handle_request(&Message::parse(text.as_bytes()).unwrap()).unwrap()
}

fn tell(client: &mut Client, elements: &str) -> Received {
    receive(client, "", info("ann", &(uri("$-calling-group-id", "yard") + elements)))
}

/// The one request that the client has made, which gets `status`.
#[track_caller]
fn sent(client: &mut Client, status: u16) -> Text {
    let [Request { purpose, method, headers, body }] = &client.take_requests()[..] else {
        panic!("not one request")
    };
    client.handle_response(
        purpose,
        Some(&Message::parse(format!("SIP/2.0 {status} -\r\n\r\n").as_bytes()).unwrap()),
    );
    let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    Text(format!(
        "{method} {PF} SIP/2.0\r\n{headers}Content-Type: {}\r\n\r\n{}",
        body.content_type, body.text
    ))
    .validated()
}

fn area(indicator: &str, inside: bool) -> String {
    format!(
        "<anyExt><associated-group-id>sip:zone@mcx.example</associated-group-id><{indicator}>{inside}</{indicator}></anyExt>"
    )
}

#[test]
fn origination_and_cancellation_walk_the_alert_states() {
    for service in SERVICES {
        let c = &mut client(service);
        for (status, state) in [(403, NoAlert), (200, Initiated)] {
            c.alert(Some(&id("yard"))).unwrap();
            assert_eq!(c.alert_state(), ConfirmPending);
            sent(c, status)
                .has(&ICSI.replace('$', service))
                .has("P-Preferred-Service: urn")
                .says("alert-ind", "true")
                .says("client-id", "cab")
                .has("<Report ");
            assert_eq!((c.alert_state(), c.in_emergency()), (state, true));
        }
        let receipt = |indicator: &str, client: &str| {
            format!("{indicator}<$-client-id>{client}</$-client-id><alert-ind-rcvd>true</alert-ind-rcvd>")
        };
        for (status, indicator, client, state) in [
            (403, "", "", Initiated),
            (200, RAISE, "cab", Initiated),
            (200, CANCEL, "other", CancelPending),
            (200, CANCEL, "cab", NoAlert),
        ] {
            c.cancel(Cancel::default()).unwrap();
            sent(c, status).says("alert-ind", "false").says("request-uri", "sip:yard@mcx.example");
            tell(c, &receipt(indicator, client));
            assert_eq!((c.alert_state(), c.in_emergency()), (state, state != NoAlert));
        }
    }
}

#[test]
fn the_profile_chooses_the_group() {
    for (service, dedicated, selected, indicated, chosen) in [
        ("mcptt", true, Some("s"), Some("i"), "entry"),
        ("mcptt", false, Some("s"), None, "s"),
        ("mcptt", false, None, None, "entry"),
        ("mcdata", true, None, Some("i"), "i"),
        ("mcdata", false, Some("s"), None, "entry"),
    ] {
        let c = &mut client(service);
        (c.profile.alert_group, c.profile.alert_group_is_dedicated, c.selected_group) =
            (Some(id("entry")), dedicated, selected.map(id));
        c.alert(indicated.map(id).as_ref()).unwrap();
        sent(c, 200).says("request-uri", id(chosen).as_str());
    }
    let c = &mut client("mcdata");
    assert!(c.alert(None).is_err());
    c.affiliate(&[id("last")], &[]);
    sent(c, 200);
    c.alert(None).unwrap();
    sent(c, 200).says("request-uri", "sip:last@mcx.example");
    c.profile.preconfigured_groups.push(id("last"));
    assert!(c.alert(None).is_err());
    c.profile.may_alert = false;
    assert!(c.alert(Some(&id("yard"))).is_err());
}

#[test]
fn third_party_cancellation_and_group_states() {
    let c = &mut client("mcdata");
    for group in ["yard", "depot"] {
        c.alert(Some(&id(group))).unwrap();
        sent(c, 200);
    }
    assert!(c.cancel(Cancel::default()).is_err(), "two are outstanding");
    let bobs = Cancel { group: Some(id("yard")), originated_by: Some(id("bob")), end_group_emergency: true };
    c.cancel(bobs.clone()).unwrap();
    sent(c, 200)
        .says("originated-by", "sip:bob@mcx.example")
        .says("emergency-ind", "false")
        .lacks("client-id");
    c.profile.may_cancel_any_user = false;
    assert!(c.cancel(bobs).is_err());
    for (originator, state) in [("bob", Initiated), ("ann", NoAlert)] {
        tell(c, &(CANCEL.to_owned() + &uri("originated-by", originator)));
        assert_eq!(c.alert_state(), state);
    }
    for on in [true, false] {
        tell(c, &format!("<emergency-ind>{on}</emergency-ind><imminentperil-ind>{on}</imminentperil-ind>"));
        assert_eq!(c.group_state(&id("yard")), mcx_ue::GroupState { emergency: on, imminent_peril: on });
    }
}

#[test]
fn areas_cause_an_alert_and_affiliation() {
    for service in SERVICES {
        let c = &mut client(service);
        tell(c, &area("group-geo-area-ind", true));
        sent(c, 200).has("group=\"sip:zone@mcx.example\"").has(FOREVER);
        tell(c, &area("group-geo-area-ind", false));
        sent(c, 200).lacks("zone").has("Expires: 0");
        tell(c, &area("emergency-alert-area-ind", true));
        sent(c, 200).says("request-uri", "sip:zone@mcx.example").says("alert-ind", "true");
        for inside in [false, true] {
            tell(c, &area("emergency-alert-area-ind", inside));
            assert!(c.in_emergency() && c.take_requests().is_empty());
        }
    }
}

#[test]
fn reports_follow_the_configuration() {
    let c = &mut client("mcptt");
    let configuration = "<location-info><Configuration><NonEmergencyLocationInformation><minimumIntervalLength>5</minimumIntervalLength></NonEmergencyLocationInformation>\
        <TriggeringCriteria><PeriodicReport>30</PeriodicReport><TravelledDistance>200</TravelledDistance></TriggeringCriteria></Configuration></location-info>";
    receive(c, "", (LOCATION, configuration.into()));
    for (second, latitude, reports) in
        [(0, 50.0, true), (4, 50.01, false), (5, 50.01, true), (34, 50.01, false), (35, 50.01, true)]
    {
        c.move_to(Fix { latitude, ..Fix::default() }, Time::from_timestamp(second, 0).unwrap());
        assert_eq!(
            c.take_requests().iter().any(|request| matches!(request.purpose, Purpose::Report { .. })),
            reports,
            "{second}"
        );
    }
    receive(c, "", (LOCATION, "<location-info><Request RequestId=\"q\"/></location-info>".into()));
    sent(c, 200).has("ReportID=\"q\"");
}

#[test]
fn other_mcdata_messages_are_told_apart() {
    let signalling = |octet: &str| ("application/vnd.3gpp.mcdata-signalling", octet.to_owned());
    let regroup = |action| {
        (
            "application/vnd.3gpp.mcdata-regroup+xml",
            format!("<r><preconfigured-group/><regroup-action>{action}</regroup-action></r>"),
        )
    };
    for (suffix, part, expected) in [
        (".sds", info("ann", RAISE), Received::ShortData),
        (".sds", signalling("\x05"), Received::ShortDataDisposition),
        (".fd", signalling("\x02"), Received::FileDistribution),
        (".fd", signalling("\x06"), Received::FileDisposition),
        (".fd", signalling("\x0c"), Received::DeferredCommunications),
        (".fd", info("ann", "<request-type>msf-disc-res</request-type>"), Received::AbsoluteUriDiscovery),
        ("", regroup("create"), Received::RegroupCreation),
        ("", regroup("remove"), Received::RegroupRemoval),
    ] {
        let headers = format!("{ICSI}P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.$\r\n")
            .replace('$', &format!("mcdata{suffix}"));
        assert_eq!(receive(&mut client("mcdata"), &headers, part), expected);
    }
}
