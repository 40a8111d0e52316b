//! A group's emergency and imminent peril, its dynamic data, and what its definition allows.

use mcx_procedures::GroupMark;
use mcx_tools::lab::Options;
use serde_json::json;

use super::set_yard;
use crate::{
    messages::*,
    world::{SERVICES, World},
};

scenarios!(both:
    ending_only_the_emergency_has_its_own_receipt,
    imminent_peril_is_ended_by_those_with_the_right,
    members_watch_the_group_where_it_allows,
    a_disabled_group_takes_no_alert_and_ends_its_old_one,
    a_user_has_an_id_in_each_service;
    pure: an_end_that_was_not_heard_is_dropped_when_the_state_begins_again,
);

const END_EMERGENCY: &str = "<emergency-ind type=\"Normal\"><$Boolean>false</$Boolean></emergency-ind>";
const END_PERIL: &str = "<imminentperil-ind type=\"Normal\"><$Boolean>false</$Boolean></imminentperil-ind>";

fn ending_only_the_emergency_has_its_own_receipt(w: &mut World) {
    w.yard();
    w.user("ann", json!({"permissions": ["cancel-group-emergency"]}));
    for (service, confirmation) in [
        ("mcptt", "<anyExt><emergency-ind-rcvd type=\"Normal\"><mcpttBoolean>true<"),
        ("mcdata", "<emergency-ind-rcvd>true<"),
        ("mcvideo", "<emergency-ind-rcvd type=\"Normal\"><mcvideoBoolean>true<"),
    ] {
        w.service = service;
        w.affiliate("bob", &["yard"]);
        w.emergency("ann", "yard", END_EMERGENCY).is(200);
        let receipt =
            w.hears("ann").has(confirmation).says("client-id", "cab").says("emergency-ind", "false");
        assert_eq!(receipt.0.contains("alert-ind-rcvd"), service == "mcvideo");
        w.hears("bob").says("emergency-ind", "false").lacks("-rcvd");
    }
}

fn imminent_peril_is_ended_by_those_with_the_right(w: &mut World) {
    w.yard();
    for user in ["ann", "eve"] {
        w.user(user, json!({"permissions": ["cancel-imminent-peril", "report-location"]}));
    }
    let with_location = [info("yard", END_PERIL), location((50.0, 4.0), "")];
    for service in SERVICES {
        w.service = service;
        w.affiliate("bob", &["yard"]);
        for refused in ["cy", "eve"] {
            w.request(refused, "MESSAGE", ICSI, &with_location).is(403).says("imminentperil-ind", "true");
        }
        w.emergency("ann", "yard", &END_PERIL.replace("false", "true")).is(403).has("\"150 ");
        w.request("ann", "MESSAGE", ICSI, &with_location).is(200);
        let notification = w.hears("bob").says("imminentperil-ind", "false").lacks("alert-ind");
        notification
            .says("calling-user-id", "sip:ann@mcx.example")
            .says("calling-group-id", "sip:yard@mcx.example");
        w.is_quiet();
    }
}

fn an_end_that_was_not_heard_is_dropped_when_the_state_begins_again(w: &mut World) {
    w.yard();
    w.user("ann", json!({"permissions": ["cancel-imminent-peril", "cancel-group-emergency"]}));
    w.affiliate("bob", &["yard"]);
    for (elements, mark) in
        [(END_PERIL, GroupMark::ImminentPeril(true)), (END_EMERGENCY, GroupMark::Emergency(true))]
    {
        w.emergency("ann", "yard", elements).is(200);
        w.answers("bob", 480);
        w.simulation().mark("sip:yard@mcx.example", mark);
        if elements == END_EMERGENCY {
            w.hears("ann");
        }
        w.lets_pass(40.0);
        w.is_quiet();
    }
}

#[test]
fn the_script_sets_imminent_peril_and_it_outlasts_a_crash() {
    let script = r#"request_route {
        if ($hdr(Subject) == "start") { mcx_imminent_peril_start("mcptt", "sip:yard@mcx.example"); }
        if ($hdr(Subject) == "end") { mcx_imminent_peril_end("mcptt", "sip:yard@mcx.example"); }
        if ($hdr(Subject) == "call") { mcx_communication_start("mcptt", "sip:yard@mcx.example"); }
        if (!mcx_handle()) sl_send_reply("202", "Marked");
    }"#;
    let w = &mut World::real(Options { script: Some(script.into()), ..Options::default() });
    w.yard();
    w.user("ann", json!({"permissions": ["cancel-imminent-peril", "request-affiliated-groups"]}));
    let marks = |w: &mut World, what: &str| {
        drop(w.request("ann", "INFO", &format!("Subject: {what}\r\n"), &[]).is(202))
    };
    w.subscribe("ann", "yard", "").is(200);
    w.hears("ann-watch").lacks("groupStatus");
    marks(w, "start");
    w.hears("ann-watch").says("groupStatus", "in-peril");
    marks(w, "end");
    w.hears("ann-watch").lacks("groupStatus");
    marks(w, "start");
    w.hears("ann-watch");
    w.restart();
    marks(w, "call");
    w.hears("ann-watch")
        .says("groupStatus", "in-peril")
        .has("<mc:additionalData groupCallOngoing=\"true\"/>");
    w.emergency("ann", "yard", END_PERIL).is(200);
    w.hears("ann-watch").lacks("groupStatus");
}

fn members_watch_the_group_where_it_allows(w: &mut World) {
    w.yard();
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["bob"]}));
    w.subscribe("ann", "yard", "").is(403);
    set_yard(w, json!({"members_may_subscribe": true}));
    for service in SERVICES {
        w.service = service;
        w.subscribe("eve", "yard", "").is(403);
        w.affiliate("bob", &["yard"]);
        w.subscribe("ann", "yard", "").is(200);
        w.hears("ann-watch").has("<tuple id=\"sip:bob@mcx.example\">").lacks("functionalAlias");
        w.activate("bob", "driver", "").is(200);
        w.hears("ann-watch")
            .has("<mc:functionalAlias functionalAliasID=\"sip:driver@mcx.example\"/></status>");
    }
    w.delete("/groups/yard/members/ann");
    SERVICES.iter().for_each(|_| drop(w.hears("ann-watch").has("terminated;reason=rejected").lacks("bob")));
}

fn a_disabled_group_takes_no_alert_and_ends_its_old_one(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    w.signals("ann", RAISE);
    w.hears("bob");
    set_yard(w, json!({"disabled": true}));
    w.emergency("cy", "yard", RAISE).is(403).has("\"115 group is disabled");
    w.signals("ann", CANCEL);
    w.hears("bob").says("alert-ind", "false");

    set_yard(w, json!({"alert_services": ["mcptt"]}));
    w.warns(&["ann", "bob"]);
    w.service = "mcdata";
    w.emergency("cy", "yard", RAISE).is(403).says("alert-ind", "false");
    assert_eq!(
        w.events("alert.refused", 2)[1]["reason"],
        "the group's alert_services leave this service out"
    );
}

fn a_user_has_an_id_in_each_service(w: &mut World) {
    w.yard();
    for user in ["ann", "bob"] {
        w.user(user, json!({"mcdata_id": format!("sip:{user}-data@mcx.example")}));
    }
    w.service = "mcdata";
    w.affiliate_as("bob", "bob", "cab", &["yard"]).is(403);
    w.affiliate_as("bob", "bob-data", "cab", &["yard"]).is(200);
    w.signals("ann", RAISE).says("request-uri", "sip:ann-data@mcx.example");
    w.hears("bob")
        .says("request-uri", "sip:bob-data@mcx.example")
        .says("calling-user-id", "sip:ann-data@mcx.example");
    w.service = "mcvideo";
    w.affiliate_as("bob", "bob-data", "cab", &["yard"]).is(403);
    w.affiliate("bob", &["yard"]);
    w.signals("ann", RAISE);
    w.hears("bob").says("request-uri", "sip:bob@mcx.example").says("calling-user-id", "sip:ann@mcx.example");
}

#[test]
fn the_api_keeps_ids_apart_and_warns_of_groups_that_take_no_alerts() {
    let w = &mut World::real(Options::default());
    w.yard();
    w.user("ann", json!({"mcvideo_id": "sip:cam@mcx.example", "mcdata_id": "sip:ann@mcx.example"}));
    let api = w.host().lab.client();
    for (field, taken) in
        [("mc_id", "cam"), ("mcdata_id", "cam"), ("mcvideo_id", "cam"), ("mcdata_id", "bob")]
    {
        let mut user = json!({"mc_id": "sip:dan@mcx.example"});
        user[field] = json!(format!("sip:{taken}@MCX.example"));
        let reply = api.call("PUT", "/users/dan", &user).unwrap();
        assert_eq!((reply.status, &reply.body["field"]), (409, &json!(field)), "{reply:?}");
    }
    let circle = json!({"type": "Point", "coordinates": [4, 50]});
    w.put(
        "/areas/km",
        json!({"kind": "emergency-alert", "group": "yard", "buffer_m": 100, "geometry": circle}),
    );
    for (change, warning) in [
        (json!({"alert_services": ["mcptt", "mcvideo"]}), "serves mcdata"),
        (json!({"alert_services": null, "disabled": true}), "allows no emergency alerts"),
    ] {
        let warnings = api.expect("PATCH", "/groups/yard", &change).unwrap()["warnings"].to_string();
        assert!(warnings.contains(warning), "{warnings}");
    }
    let changed = api.expect("PATCH", "/users/bob", &json!({"dedicated_alert_group": "yard"})).unwrap();
    assert!(
        changed["warnings"].to_string().contains("dedicated_alert_group of users such as bob"),
        "{changed}"
    );
    let refused = api.call("POST", "/alerts", &json!({"group": "yard", "originator": "ann"})).unwrap();
    assert!(refused.status == 409 && refused.body.to_string().contains("disabled"), "{refused:?}");
}
