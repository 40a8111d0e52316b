//! What particular clients do and need, other than in registering.

use serde_json::json;

use super::{bare_info, resource_list};
use crate::{
    host::with,
    messages::*,
    world::{RIGHTS, SERVICES, World},
};

scenarios!(both:
    a_client_that_knows_one_identity_gets_everything_under_it,
    a_dispatchers_own_client_id_is_not_taken_for_the_targets,
    the_mcop_preset_gives_the_old_spelling_and_a_signed_expiry,
    a_location_answer_can_come_without_an_info_part,
    service_settings_can_be_subscribed_to,
    ad_hoc_criteria_tell_affiliated_from_member,
    every_form_of_joining_has_its_form_of_leaving,
);

const SETTINGS: &str = "application/poc-settings+xml";

fn a_client_that_knows_one_identity_gets_everything_under_it(w: &mut World) {
    w.yard();
    w.user("ann", json!({"compatibility": ["openmcx"]}));
    w.user("bob", json!({"compatibility": ["single-identity"]}));
    for service in SERVICES {
        w.service = service;
        ["bob", "cy"].iter().for_each(|name| drop(w.affiliate(name, &["yard"])));
        for elements in [RAISE, CANCEL] {
            for request in [w.signals("ann", elements), w.hears("bob")] {
                request.has(&format!("P-Asserted-Identity: <{PF}>")).lacks(CF);
            }
            w.hears("cy").has(&format!("P-Asserted-Identity: <{CF}>"));
        }
    }
}

#[test]
fn both_functions_can_have_one_identity() {
    let w = &mut World::real(with(&[("controlling_psi", PF)]));
    w.yard();
    w.user("cy", json!({"public_id": null}));
    w.affiliate("bob", &["yard"]);
    w.signals("ann", RAISE).has(&format!("From: <{PF}>"));
    w.hears("bob").has(&format!("From: <{PF}>")).has(&format!("P-Asserted-Identity: <{PF}>"));
    // Another server reaches the controlling function there too.
    let (kind, alert) = info("yard", &(uri("$-calling-user-id", "cy") + RAISE));
    w.send(PEER, "MESSAGE", PF, &format!("{ICSI}Content-Type: {kind}\r\n"), alert).is(200);
    w.hears("peer").says("alert-ind-rcvd", "true");
    w.hears("bob").says("calling-user-id", "sip:cy@mcx.example");
}

fn a_dispatchers_own_client_id_is_not_taken_for_the_targets(w: &mut World) {
    w.yard();
    w.group("depot", &["bob"]);
    w.user("eve", json!({"permissions": ["request-to-affiliate-other-users", "request-affiliated-groups"]}));
    w.affiliate("bob", &["depot"]);
    let filter = "<filter-set><filter><what><include>//pidf:presence/pidf:tuple[@id=\"desk\"]</include></what></filter></filter-set>";
    w.watch(
        "eve",
        "presence",
        &[info("bob", &client_id("desk")), ("application/simple-filter+xml", filter.into())],
    )
    .is(200);
    w.hears("eve-watch").has("<tuple id=\"cab\">").has("sip:depot@");

    let wish = pidf("PresInfo", "bob", "desk", "<a:affiliation group=\"sip:yard@mcx.example\"/>", "");
    w.publish("eve", FOREVER, &[info("bob", &client_id("desk")), wish]).is(200);
    w.hears("eve-watch").has("<tuple id=\"cab\">").has("sip:yard@").lacks("desk").lacks("sip:depot@");
    w.warns(&["bob"]);
    w.publish("eve", "Expires: 0\r\n", &[info("bob", &client_id("desk"))]).is(200);
    w.hears("eve-watch").lacks("sip:yard@");
    w.warns(&[]);
}

fn the_mcop_preset_gives_the_old_spelling_and_a_signed_expiry(w: &mut World) {
    w.yard();
    w.user("bob", json!({"compatibility": ["mcop"]}));
    let settings = |name| {
        [info(name, &client_id("cab")), (SETTINGS, "<poc-settings><entity id=\"e\"/></poc-settings>".into())]
    };
    let headers = format!("Event: poc-settings\r\n{FOREVER}");
    w.request("ann", "PUBLISH", &headers, &settings("ann")).is(200).has("Expires: 4294967295");
    w.hears("ann").lacks("Cordinate");
    w.request("bob", "PUBLISH", &headers, &settings("bob")).is(200).has("Expires: 2147483647");
    // The official schema does not have the old spelling.
    let configuration = w.answers_unchecked("bob", 200);
    assert_eq!(configuration.0.matches("<GeographicalCoordinate/><GeographicalCordinate/>").count(), 2);
    w.subscribe("bob", "bob", "").is(200).has("Expires: 2147483647");
    w.affiliate("bob", &["yard"]);
    w.request("ann", "MESSAGE", ICSI, &[info("yard", RAISE), location((50.0, 4.0), "")]).is(200);
    w.hears("bob").says("alert-ind", "true").lacks("location-info");
}

fn a_location_answer_can_come_without_an_info_part(w: &mut World) {
    w.yard();
    w.report("bob", (50.0, 4.0), "");
    w.user("ann", json!({"permissions": ["request-location"], "compatibility": ["openmcx"]}));
    w.user("cy", json!({"permissions": ["request-location"]}));
    let request = [
        (LOCATION, "<location-info><Request RequestId=\"q7\"/></location-info>".into()),
        resource_list(&["sip:bob@mcx.example"]),
    ];
    w.request("ann", "MESSAGE", "", &request).is(200);
    let answer = w.hears("ann").has("ReportID=\"q7\"").lacks("mcpttinfo");
    assert_eq!(answer.header("Content-Type"), "application/vnd.3gpp.mcptt-location-info+xml");
    w.request("cy", "MESSAGE", "", &request).is(200);
    w.hears("cy").has("ReportID=\"q7\"").has("mcpttinfo");
}

fn service_settings_can_be_subscribed_to(w: &mut World) {
    w.yard();
    w.user("ann", json!({"permissions": []}));
    let publishes = |w: &mut World, client: &str, mode: &str, expires: u32| {
        let settings = format!(
            "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\" xmlns:s=\"urn:3gpp:mcsSettings:1.0\"><entity id=\"urn:{client}\">\
             <am-settings><answer-mode>{mode}</answer-mode></am-settings>\
             <s:selected-user-profile-index><s:user-profile-index>1</s:user-profile-index></s:selected-user-profile-index></entity></poc-settings>"
        );
        let headers = format!("Event: poc-settings\r\nExpires: {expires}\r\n");
        w.request("ann", "PUBLISH", &headers, &[info("ann", &client_id(client)), (SETTINGS, settings)])
            .is(200);
    };
    for service in SERVICES {
        w.service = service;
        publishes(w, "cab", "manual", 3600);
        w.watch("bob", "poc-settings", &[info("ann", "")]).is(403);
        w.watch("ann", "poc-settings", &[info("ann", "")]).is(200);
        let first =
            w.hears("ann-watch").has("Event: poc-settings").has(SETTINGS).has("<entity id=\"urn:cab\">");
        first.says("answer-mode", "manual").says("mcs:user-profile-index", "1");
        publishes(w, "belt", "automatic", 3600);
        w.hears("ann-watch")
            .has("urn:cab")
            .has("<entity id=\"urn:belt\"><am-settings><answer-mode>automatic");
        publishes(w, "cab", "manual", 0);
        w.hears("ann-watch").lacks("urn:cab").has("urn:belt");
    }
}

fn ad_hoc_criteria_tell_affiliated_from_member(w: &mut World) {
    w.yard();
    w.user("eve", json!({"permissions": ["activate-adhoc-group-emergency-alert"]}));
    w.affiliate("bob", &["yard"]);
    for (criteria, told) in [("affiliated", &["bob"][..]), ("member", &["ann", "bob", "cy"])] {
        let elements = format!(
            "<anyExt><adhoc-alert-ind>true</adhoc-alert-ind><call-participants-criterias>{criteria}:sip:yard@mcx.example</call-participants-criterias></anyExt>"
        );
        w.request("eve", "MESSAGE", ICSI, &[bare_info(&elements)]).is(200);
        w.hears("eve").says("adhoc-alert-ind-rcvd", "true");
        told.iter().for_each(|name| drop(w.hears(name).says("adhoc-alert-ind", "true")));
        w.is_quiet();
    }
}

fn every_form_of_joining_has_its_form_of_leaving(w: &mut World) {
    w.yard();
    w.user("bob", json!({"permissions": RIGHTS, "compatibility": ["lenient-expires"]}));
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["bob"]}));
    let bare = |status: &str, more: &str| {
        let text = format!(
            "<presence entity=\"sip:bob@mcx.example\"><tuple id=\"cab\"><status>{status}</status></tuple>{more}</presence>"
        );
        [("application/pidf+xml", text)]
    };
    let joined = bare("<affiliation group=\"sip:yard@mcx.example\"/>", "");
    let ways_out = [
        ("Expires: 0\r\n", bare("", "")),
        (FOREVER, bare("", "")),
        ("", bare("", "<p-id>1</p-id>")),
        ("", bare("<affiliation group=\"sip:yard@mcx.example\" status=\"deaffiliating\"/>", "")),
    ];
    for (headers, parts) in ways_out {
        w.publish("bob", "", &joined).is(200);
        w.warns(&["bob"]);
        w.publish("bob", headers, &parts).is(200);
        w.warns(&[]);
    }
    // Giving up the last alias in that form leaves the groups alone.
    w.publish("bob", "", &joined).is(200);
    let tag = w
        .publish("bob", "", &bare("<functionalAlias functionalAliasID=\"sip:driver@mcx.example\"/>", ""))
        .is(200)
        .header("SIP-ETag");
    w.publish("bob", &format!("Expires: 0\r\nSIP-If-Match: {tag}\r\n"), &bare("", "")).is(200);
    w.events("alias.deactivated", 1);
    w.warns(&["bob"]);
}
