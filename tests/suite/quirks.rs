//! The ways in which real clients write the same thing, and what they need back.

use mcx_wire::{
    location::{Location, Report},
    pidf::{Presence, Topic},
};
use serde_json::json;

use crate::{messages::*, world::World};

scenarios!(
    both:
        framing_varies,
        the_xml_of_an_alert_varies,
        publications_vary,
        compatibility_profiles_apply,
        subscriptions_filter_and_fetch,
        a_report_names_its_service_in_any_way,
        identities_need_not_be_sip_uris
);

fn framing_varies(w: &mut World) {
    w.yard();
    let xml = info("yard", RAISE).1;
    let binary = "Content-Type: application/octet-stream\r\nContent-Length:    3\r\n\r\n\0\u{1}\n";
    for (parameter, boundary) in
        [(";boundary=b", "b"), ("; boundary=b", "b"), (";boundary=\"b\"", "b"), (";boundary=a.b.", "a.b.")]
    {
        // One part alone; then after a binary one, with no space after the colon.
        for before in [String::new(), format!("--{boundary}\r\n{binary}\r\n")] {
            let body = format!("{before}--{boundary}\r\nContent-Type:{INFO}\r\n\r\n{xml}\r\n--{boundary}--");
            w.request("ann", "MESSAGE", ICSI, &[(&format!("multipart/mixed{parameter}"), body)]).is(200);
            w.hears("ann").says("alert-ind-rcvd", "true");
        }
    }
    // Several escaped ICSIs in one compact header, sent to the group rather than to the service.
    let shared = "a: *;+g.3gpp.$;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel,urn%3Aurn-7%3A3gpp-service.ims.icsi.$\"\r\n";
    w.send(
        "sip:ann@ims.example",
        "MESSAGE",
        "sip:yard@mcx.example",
        &format!("{shared}Content-Type: {INFO}\r\n"),
        xml,
    )
    .is(200);
    w.hears("ann").says("calling-group-id", "sip:yard@mcx.example");
}

fn the_xml_of_an_alert_varies(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    for xml in [
        // No namespace, bare LF, bare values, and the client ID first.
        "<$info>\n <$-Params>\n  <$-client-id>cab</$-client-id>\n  <alert-ind>1</alert-ind>\n  <$-request-uri>sip:yard@mcx.example</$-request-uri>\n </$-Params>\n</$info>",
        // A prefix on everything, a wrapper with no type and a line break, and a caller that is not believed.
        "<?xml version=\"1.0\"?><m:$info xmlns:m=\"urn:3gpp:ns:$Info:1.0\"><m:$-Params><m:$-request-uri><m:$URI>sip:yard@mcx.example</m:$URI>\r\n</m:$-request-uri>\
         <m:$-calling-user-id>sip:eve@mcx.example</m:$-calling-user-id><m:alert-ind>true</m:alert-ind><m:$-client-id>cab</m:$-client-id></m:$-Params></m:$info>",
    ] {
        w.request("ann", "MESSAGE", ICSI, &[(INFO, xml.into())]).is(200);
        w.hears("ann").says("client-id", "cab");
        w.hears("bob").says("calling-user-id", "sip:ann@mcx.example").says("alert-ind", "true");
    }
}

fn publications_vary(w: &mut World) {
    w.yard();
    w.put("/functional-aliases/d", json!({"uri": "sip:driver@mcx.example", "users": ["bob"]}));
    w.subscribe("bob", "bob", "").is(200);
    w.hears("bob-watch");
    // A PIDF with no namespace ahead of the info part, the user's own address in To, and an opaque client ID and p-id.
    for client in ["sip:bob@mcx.example", "vendor:17", "x"] {
        let tuple = format!(
            "<tuple id=\"{client}\"><status><affiliation group=\"sip:yard@mcx.example\"/></status></tuple>"
        );
        let presence = format!(
            "<presence entity=\"sip:bob@mcx.example\"><p-id>sip:bob@mcx.example1700000000000</p-id>{tuple}</presence>"
        );
        let dialog = format!(
            "From: <sip:bob@ims.example>;tag=t\r\nTo: <sip:bob@ims.example>\r\nCall-ID: {client}\r\nCSeq: 1 PUBLISH\r\n{FOREVER}"
        );
        w.publish("bob", &dialog, &[("application/pidf+xml", presence), info("bob", "")])
            .is(200)
            .has(FOREVER);
        w.hears("bob-watch")
            .has(&format!("example\"><tuple id=\"{client}\"><status><mc:affiliation"))
            .says("p-id", "sip:bob@mcx.example1700000000000");
        // Leaving the last group with no PIDF, and so no client ID.
        w.publish("bob", "Expires: 0\r\n", &[info("bob", "")]).is(200);
        w.hears("bob-watch").lacks("sip:yard@");
    }
    for (service, marker) in [
        ("mcptt", "<anyExt><request-type>@</request-type></anyExt>"),
        ("mcdata", "<request-type>@</request-type>"),
        ("mcvideo", "<anyExt><req-type><$String>@</$String></req-type></anyExt>"),
    ] {
        w.service = service;
        w.user("cy", json!({"permissions": ["query-functional-alias-other-user"]}));
        w.subscribe("cy", "bob", &marker.replace('@', "functional-alias-status-determination")).is(200);
        w.hears("cy-watch").has("PresInfoFA");
        w.activate("bob", "driver", "").is(200);
        w.hears("cy-watch").has("activated");
        let still_listed = pidf(
            "PresInfoFA",
            "bob",
            "cab",
            "<a:functionalAlias functionalAliasID=\"sip:driver@mcx.example\"/>",
            "",
        );
        w.publish("bob", "Expires: 0\r\n", &[info("bob", ""), still_listed]).is(200);
        w.hears("cy-watch").lacks("activated");
    }
}

fn settings(w: &mut World, name: &str) -> crate::world::Text {
    // No token, and an entity and a profile index that say nothing.
    let settings = "<poc-settings><entity id=\"urn:uuid:0\"><user-profile-index>0</user-profile-index></entity></poc-settings>";
    let parts =
        [info(name, "<$-client-id>cab</$-client-id>"), ("application/poc-settings+xml", settings.into())];
    w.request(name, "PUBLISH", &format!("Event: poc-settings\r\n{FOREVER}"), &parts).is(200)
}

fn compatibility_profiles_apply(w: &mut World) {
    w.yard();
    w.user("bob", json!({"compatibility": ["no-alert-location", "signed-expires", "lenient-expires"]}));
    settings(w, "cy").has(FOREVER);
    settings(w, "bob").has("Expires: 2147483647");
    for name in ["cy", "bob"] {
        w.hears(name)
            .has("P-Asserted-Identity: <sip:pf@mcx.example>")
            .has("multipart/mixed;boundary=mcx-part\r\n")
            .has("<PeriodicReport TriggerId=");
    }
    w.subscribe("bob", "bob", "").is(200).has("Expires: 2147483647");
    w.hears("bob-watch").has("<tuple id=\"cab\">");
    let presence = [pidf("PresInfo", "bob", "cab", "<a:affiliation group=\"sip:yard@mcx.example\"/>", "")];
    for expires in ["", "Expires: 3600\r\n"] {
        w.publish("bob", expires, &presence).is(200);
        w.hears("bob-watch").has("affiliated");
    }
    w.request("ann", "MESSAGE", ICSI, &[info("yard", RAISE), location((50.0, 4.0), "")]).is(200);
    w.hears("bob").says("alert-ind", "true").lacks("location-info");
}

fn subscriptions_filter_and_fetch(w: &mut World) {
    w.yard();
    for client in ["cab", "desk"] {
        w.affiliate_as("bob", "bob", client, &["yard"]).is(200);
    }
    let filter = "<filter-set><filter id=\"1\"><what><include>//pidf:presence/pidf:tuple[@id=\"desk\"]</include></what></filter></filter-set>";
    let headers = "Event: presence\r\nExpires: 0\r\nContact: <sip:fetch@ue.example>\r\n";
    w.request(
        "bob",
        "SUBSCRIBE",
        headers,
        &[info("bob", ""), ("application/simple-filter+xml", filter.into())],
    )
    .is(200);
    w.hears("fetch").has("terminated").has("id=\"desk\"").lacks("id=\"cab\"");
    w.subscribe("bob", "bob", "").is(200);
    w.answers("bob-watch", 481);
    w.is_quiet();
    w.affiliate("bob", &[]);
    w.is_quiet();
}

fn a_report_names_its_service_in_any_way(w: &mut World) {
    w.yard();
    w.service = "mcvideo";
    for (step, headers) in ["", "Accept-Contact: *;+g.3gpp.$;require;explicit\r\n"].into_iter().enumerate() {
        w.put("/areas/a", json!({"kind": "group", "group": "yard", "buffer_m": 99, "geometry": {"type": "Point", "coordinates": [4, 50]}}));
        // A report typed Emergency is no alert.
        let report = location((50.0 + step as f64 / 100.0, 4.0), "").1.replace("NonEmergency", "Emergency");
        w.request("ann", "MESSAGE", headers, &[(LOCATION, report)]).is(200);
        w.hears("ann").has("<mcvideoinfo").has("group-geo-area-ind");
    }
    // The North Pole, which one client sends just south of the equator.
    w.put("/areas/pole", json!({"kind": "group", "group": "yard", "buffer_m": 999, "geometry": {"type": "Point", "coordinates": [0, 90]}}));
    w.report("ann", (89.99999, 4.0), "");
    w.is_quiet();
}

fn identities_need_not_be_sip_uris(w: &mut World) {
    w.user("ann", json!({"mc_id": "tel:+3312"}));
    w.put("/groups/g", json!({"group_id": "tel:g001", "open": true, "emergency_alerts": true}));
    let xml = format!("<$info><$-Params><$-request-uri>tel:g001</$-request-uri>{RAISE}</$-Params></$info>");
    w.request("ann", "MESSAGE", ICSI, &[(INFO, xml)]).is(200);
    w.hears("ann").says("request-uri", "tel:+3312").says("calling-group-id", "tel:g001");
}

#[test]
fn a_service_identity_may_be_a_bare_host() {
    let w = &mut World::real(crate::host::with(&[("participating_psi", "sip:mcx.example")]));
    w.yard();
    w.send(
        "sip:ann@ims.example",
        "MESSAGE",
        "sip:mcx.example",
        &format!("{ICSI}Content-Type: {INFO}\r\n"),
        info("nowhere", RAISE).1,
    )
    .is(404)
    .has("399 mcx.example \"163");
}

#[test]
fn alias_documents_are_read_in_any_order() {
    let xml = "<presence xmlns:fa=\"urn:3gpp:ns:mcdataPresInfoFA:1.0\" entity=\"sip:a@b\"><fa:p-id-fa>1</fa:p-id-fa><tuple id=\"c\"><status/></tuple></presence>";
    let (presence, service) = Presence::parse(xml.as_bytes()).unwrap();
    assert_eq!(
        (presence.topic, presence.p_id.as_deref(), service),
        (Topic::Alias, Some("1"), Some(mcx_wire::Service::Mcdata))
    );
}

#[test]
fn locations_vary() {
    let read = |attributes: &str, inner: &str| -> Report {
        let xml = format!("<location-info><Report {attributes}>{inner}</Report></location-info>");
        let Location::Report(report) = Location::parse(xml.as_bytes()).unwrap() else { panic!() };
        report
    };
    let at = |longitude: u32, latitude: u32, more: &str| {
        format!(
            "<CurrentLocation><CurrentServingEcgi>000</CurrentServingEcgi><MbmsSaId>0</MbmsSaId><CurrentCoordinate><longitude>{longitude}</longitude><latitude>{latitude}</latitude></CurrentCoordinate>{more}</CurrentLocation>"
        )
    };
    // Bare codes beside a bad cell: rounded down, rounded to the nearest, one low in the south, and past the range.
    for (codes, degrees) in [
        ((106931, 4553932), (2.2945, 48.8584)),
        ((106932, 4553933), (2.2945, 48.8584)),
        ((7047143, 11544289), (151.2153, -33.8568)),
        ((16777216, 0), (0.0, 0.0)),
    ] {
        let fix = read("", &at(codes.0, codes.1, "")).fix.unwrap();
        assert!(
            (fix.longitude - degrees.0).abs() < 4e-5 && (fix.latitude - degrees.1).abs() < 2e-5,
            "{fix:?}"
        );
        assert_eq!((fix.time, fix.speed_kmh, fix.heading_deg), (None, None, None));
    }
    let degrees = "<CurrentLocation><PointCoordinate><longitude>2</longitude><latitude>48</latitude></PointCoordinate></CurrentLocation>";
    for no_fix in [
        "",
        "<CurrentLocation/>",
        "<CurrentLocation><CurrentServingEcgi>000</CurrentServingEcgi></CurrentLocation>",
        degrees,
    ] {
        assert_eq!(read("", no_fix).fix, None);
    }
    let more = "<anyExt><FunctionalAlias>sip:d@x</FunctionalAlias><BearingAndSpeed>311300A000FFFF</BearingAndSpeed><altitude><twobytes>-3</twobytes></altitude>\
        <horizontalaccuracy>10</horizontalaccuracy><locTimestamp>2026-03-01T09:15:00+01:00</locTimestamp></anyExt>";
    let report = read("ReportID=\"q\"", &at(1, 1, more));
    let fix = report.fix.unwrap();
    assert_eq!((report.id.as_deref(), report.functional_alias), (Some("q"), "sip:d@x".parse().ok()));
    assert_eq!(
        (fix.heading_deg, fix.speed_kmh, fix.altitude_m, fix.accuracy_m.map(f32::round)),
        (Some(275.0), Some(160.0), Some(-3), Some(16.0))
    );
    assert_eq!(fix.time, "2026-03-01T08:15:00Z".parse().ok());
}
