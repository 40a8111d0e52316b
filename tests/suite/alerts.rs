//! Emergency alerts: the checks, notification, cancellation and late entry.

use mcx_procedures::GroupMark;
use serde_json::json;

use crate::{
    messages::*,
    world::{SERVICES, World},
};

scenarios!(
    both:
        an_alert_and_its_cancellation_reach_the_other_affiliated_members,
        the_checks_come_in_order,
        late_entry_is_heard_once_even_across_a_crash,
        third_party_cancellation_needs_the_right,
        an_ad_hoc_alert_follows_its_recipients,
        ad_hoc_criteria_name_areas_and_aliases,
        the_group_emergency_ends_by_the_table;
    pure:
        a_cancellation_never_overtakes_its_alert,
        a_client_back_in_coverage_hears_unless_a_call_is_on,
        a_raiser_with_a_new_number_hears_of_the_end_while_postgres_is_away
);

fn an_alert_and_its_cancellation_reach_the_other_affiliated_members(w: &mut World) {
    w.yard();
    for service in SERVICES {
        w.service = service;
        w.affiliate("bob", &["yard"]);
        let claims = uri("$-calling-user-id", "eve")
            + RAISE
            + "<anyExt>"
            + &uri("functional-alias-URI", "chief")
            + "</anyExt>";
        w.request("ann", "MESSAGE", ICSI, &[info("yard", &claims), location((-22.9519, -43.2105), "")])
            .is(200);
        w.hears("ann")
            .says("alert-ind", "true")
            .says("alert-ind-rcvd", "true")
            .says("request-uri", "sip:ann@mcx.example");
        w.hears("bob")
            .says("request-uri", "sip:bob@mcx.example")
            .says("calling-user-id", "sip:ann@mcx.example")
            .says("calling-group-id", "sip:yard@mcx.example")
            .says("alert-ind", "true")
            .says("mc-org", "North &amp; &lt;Rail&gt;")
            .says("latitude", "10527880")
            .says("longitude", "14763460")
            .lacks("chief");
        // The alert affiliated ann, who so hears bob's. His broken location does not stop it.
        w.request("bob", "MESSAGE", ICSI, &[info("yard", RAISE), (LOCATION, "<broken".into())]).is(200);
        w.hears("bob").says("alert-ind-rcvd", "true");
        w.hears("ann").says("calling-user-id", "sip:bob@mcx.example");
        w.signals("ann", CANCEL).says("alert-ind", "false");
        w.hears("bob")
            .says("alert-ind", "false")
            .says("calling-user-id", "sip:ann@mcx.example")
            .lacks("originated-by");
        w.signals("ann", CANCEL).says("alert-ind", "false");
        w.is_quiet();
    }
}

fn the_checks_come_in_order(w: &mut World) {
    w.yard();
    w.group("depot", &["ann", "bob", "cy"]);
    w.put(
        "/groups/template",
        json!({"group_id": "sip:template@mcx.example", "preconfigured_group_use_only": true}),
    );
    w.put("/groups/silent", json!({"group_id": "sip:silent@mcx.example", "members": ["ann"]}));
    w.user("bob", json!({"max_affiliations": 1, "permissions": []}));
    w.user("cy", json!({"dedicated_alert_group": "depot"}));
    for service in SERVICES {
        w.service = service;
        w.emergency("nobody", "nowhere", RAISE)
            .is(404)
            .has("\"141 user unknown to the participating function\"");
        w.affiliate("bob", &["yard"]);
        w.emergency("bob", "depot", RAISE).is(486).has("\"102 ");
        w.request("ann", "MESSAGE", "", &[info("nowhere", RAISE)]).is(403).lacks("Warning");
        w.emergency("ann", "nowhere", RAISE).is(404).has("\"163 ");
        w.emergency("ann", "template", RAISE).is(403).has("\"168 ");
        for (name, group) in [("bob", "yard"), ("ann", "silent"), ("cy", "yard")] {
            w.emergency(name, group, RAISE).is(403).lacks("Warning").says("alert-ind", "false");
        }
        w.emergency("eve", "yard", RAISE).is(403).has("\"120 ");
        w.emergency("bob", "yard", CANCEL).is(403).says("alert-ind", "true");
        // The refused alert left cy unaffiliated.
        w.signals("ann", RAISE);
        w.hears("bob");
        w.is_quiet();
    }
}

fn late_entry_is_heard_once_even_across_a_crash(w: &mut World) {
    w.yard();
    w.service = "mcdata";
    w.signals("ann", RAISE);
    w.affiliate("bob", &["yard"]);
    w.hears("bob").says("calling-user-id", "sip:ann@mcx.example");
    w.signals("bob", RAISE);
    w.hears("ann");
    w.restart();
    w.affiliate("bob", &["yard"]);
    w.affiliate("cy", &["yard"]);
    let both = w.hears("cy").0 + &w.hears("cy").0;
    assert!(both.contains("sip:ann@mcx.example") && both.contains("sip:bob@mcx.example"), "{both}");
    w.affiliate("cy", &["yard"]);
    w.is_quiet();
    w.affiliate("bob", &[]);
    w.affiliate("bob", &["yard"]);
    w.hears("bob").says("calling-user-id", "sip:ann@mcx.example");
    w.is_quiet();
}

fn third_party_cancellation_needs_the_right(w: &mut World) {
    w.yard();
    w.user("cy", json!({"permissions": ["cancel-emergency-alert-any-user"]}));
    let anns = CANCEL.to_owned() + &uri("originated-by", "ann");
    for (service, canceller) in [("mcptt", "bob"), ("mcdata", "cy"), ("mcvideo", "cy")] {
        w.service = service;
        w.signals("ann", RAISE);
        w.emergency(if service == "mcdata" { "bob" } else { "eve" }, "yard", &anns)
            .is(403)
            .says("alert-ind", "true");
        w.signals(canceller, &anns);
        w.hears("ann")
            .says("alert-ind", "false")
            .says("originated-by", "sip:ann@mcx.example")
            .says("calling-user-id", &format!("sip:{canceller}@mcx.example"));
        w.is_quiet();
    }
}

fn a_cancellation_never_overtakes_its_alert(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    w.signals("ann", RAISE);
    w.signals("ann", CANCEL);
    assert_eq!(w.simulation().sent.len(), 1);
    w.answers("bob", 408).says("alert-ind", "true");
    w.answers("bob", 480).says("alert-ind", "false");
    w.restart();
    w.hears("bob").says("alert-ind", "false");
    w.simulation().pass(600.0);
    w.is_quiet();
}

fn a_client_back_in_coverage_hears_unless_a_call_is_on(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    w.signals("ann", RAISE);
    w.answers("bob", 408);
    w.is_quiet();
    w.report("bob", (50.0, 4.0), "");
    w.answers("bob", 408).says("alert-ind", "true");
    w.simulation().mark("sip:yard@mcx.example", GroupMark::Communication(true));
    w.report("bob", (50.0, 4.0), "");
    w.affiliate("cy", &["yard"]);
    w.simulation().pass(60.0);
    w.is_quiet();
    w.simulation().mark("sip:yard@mcx.example", GroupMark::Communication(false));
    for name in ["bob", "cy"] {
        w.hears(name).says("alert-ind", "true");
    }
}

fn the_group_emergency_ends_by_the_table(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    let over = "<emergency-ind>false</emergency-ind>";
    let both = format!("{over}{CANCEL}");
    w.emergency("ann", "yard", over).is(403).says("emergency-ind", "true").lacks("alert-ind");
    w.user("ann", json!({"permissions": ["activate-emergency-alert"]}));
    w.signals("ann", RAISE);
    w.hears("bob");
    w.emergency("ann", "yard", &both).is(403).says("emergency-ind", "true").says("alert-ind", "true");
    w.user("ann", json!({"permissions": ["cancel-group-emergency"]}));
    w.signals("ann", &both).says("alert-ind", "true").says("emergency-ind", "false");
    w.hears("bob").says("emergency-ind", "false").lacks("alert-ind");
    w.user("ann", json!({"permissions": ["cancel-group-emergency", "cancel-emergency-alert"]}));
    w.signals("ann", &both).says("alert-ind", "false");
    w.hears("bob").says("emergency-ind", "false").says("alert-ind", "false");
    w.is_quiet();
}

fn an_ad_hoc_alert_follows_its_recipients(w: &mut World) {
    w.yard();
    w.user("ann", json!({"permissions": ["activate-adhoc-group-emergency-alert", "cancel-adhoc-group-emergency-alert"]}));
    let raise = |w: &mut World, name, criteria| {
        let elements = format!(
            "<anyExt><adhoc-alert-ind>true</adhoc-alert-ind><call-participants-criterias>{criteria}</call-participants-criterias></anyExt>"
        );
        w.request(name, "MESSAGE", ICSI, &[info("pf", &elements), location((50.0, 4.0), "")])
    };
    raise(w, "ann", "radius:2000").is(403).has("\"187 ");
    raise(w, "bob", "radius:2000").is(403).says("adhoc-alert-ind", "false");
    w.report("bob", (50.01, 4.0), "");
    w.report("eve", (50.03, 4.0), "");
    w.is_quiet();
    let answer = raise(w, "ann", "radius:2000").is(200);
    let group = answer.0.split_once("URI>sip:").unwrap().1.split_once('@').unwrap().0.to_owned();
    w.hears("ann").says("adhoc-alert-ind-rcvd", "true");
    w.hears("bob").says("adhoc-alert-ind", "true").has(&group);
    w.report("eve", (50.015, 4.0), "");
    w.hears("eve").says("adhoc-alert-ind", "true");
    w.report("bob", (50.02, 4.0), "");
    w.hears("bob").says("adhoc-alert-ind", "false");
    w.emergency("ann", &group, "<anyExt><adhoc-alert-ind>false</adhoc-alert-ind></anyExt>").is(200);
    for name in ["ann", "eve"] {
        w.hears(name).says("adhoc-alert-ind", "false");
    }
    w.is_quiet();
}

fn ad_hoc_criteria_name_areas_and_aliases(w: &mut World) {
    w.yard();
    w.user("ann", json!({"permissions": ["activate-adhoc-group-emergency-alert"]}));
    w.put("/functional-aliases/d", json!({"uri": "sip:driver.1@mcx.example", "users": ["bob", "cy"]}));
    w.put(
        "/areas/km-12",
        json!({"kind": "ad-hoc", "buffer_m": 500, "geometry": {"type": "Point", "coordinates": [4, 50]}}),
    );
    for service in SERVICES {
        w.service = service;
        let raise = |w: &mut World, criteria: &str| {
            let element =
                ["call-participants-criterias", "comn-participants-criteria", "call-participants-criteria"];
            let element = element[SERVICES.iter().position(|name| *name == service).unwrap()];
            w.emergency(
                "ann",
                "pf",
                &format!("<adhoc-alert-ind>true</adhoc-alert-ind><{element}>{criteria}</{element}>"),
            )
        };
        w.report("bob", (50.0, 4.0), "");
        w.report("cy", (50.0, 4.0), "");
        w.activate("bob", "driver.1", "").is(200);
        w.is_quiet();
        raise(w, "area:nowhere").is(403).has("adhoc group participants");
        raise(w, "km-12, alias:sip:driver.*").is(200);
        w.hears("ann").says("adhoc-alert-ind-rcvd", "true");
        w.hears("bob").says("adhoc-alert-ind", "true").has("km-12, alias:sip:driver.*");
        w.is_quiet();
        w.activate("cy", "driver.1", "").is(200);
        w.hears("cy").says("adhoc-alert-ind", "true");
    }
}

fn a_raiser_with_a_new_number_hears_of_the_end_while_postgres_is_away(w: &mut World) {
    w.yard();
    w.signals("ann", RAISE);
    w.user("ann", json!({"public_id": "sip:anna@ims.example"}));
    w.simulation().stop_reading();
    w.emergency("bob", "yard", &format!("{CANCEL}{}", uri("originated-by", "ann"))).is(200);
    w.hears("anna").says("alert-ind", "false").says("originated-by", "sip:ann@mcx.example");
}
