//! One button: alert rules, the fallback, a group ID of the client's choice, and participant lists.

use super::*;

scenarios!(
    both:
        the_rules_for_the_place_say_who_is_addressed,
        with_a_fallback_rule_the_controller_hears_whatever_is_wrong,
        participant_lists_go_to_those_entitled,
        the_frmcs_names_work_with_no_rule,
        a_client_may_choose_the_group_id,
        cancelling_anothers_alert_needs_a_part_or_the_right
);

const END: &str = "<adhoc-alert-ind>false</adhoc-alert-ind>";

fn circle(place: (f64, f64), radius_m: u32) -> Value {
    json!({"kind": "ad-hoc", "buffer_m": radius_m, "geometry": {"type": "Point", "coordinates": [place.1, place.0]}})
}

fn the_rules_for_the_place_say_who_is_addressed(w: &mut World) {
    with_a_controller(w);
    w.put("/areas/station", circle(SCENE, 500));
    w.put("/areas/depot", circle(north(9000.0), 500));
    let participants = ["sip:controller.*@mcx.example"];
    w.put("/alert-rules/station", json!({"initiating_areas": ["station"], "areas": ["station"], "margin_m": 300, "participants": participants}));
    w.put("/alert-rules/depot", json!({"initiating_areas": ["depot"], "areas": ["depot"]}));
    w.put("/alert-rules/fire", json!({"label": "fire", "participants": ["eve"]}));
    w.report("bob", north(700.0), "");
    w.report("cy", north(9000.0), "");
    w.is_quiet();
    for (criteria, names) in [
        ("", &["ann", "bob", "desk"][..]),
        ("FRMCS_InitiatorLocation", &["ann", "bob", "desk"]),
        ("fire", &["ann", "eve"]),
    ] {
        press(w, "ann", "pf", criteria, Some(SCENE)).is(200);
        are_told(w, names, true);
    }
    press(w, "ann", "pf", "", Some(north(4000.0))).is(403).has("\"187 ");
}

fn with_a_fallback_rule_the_controller_hears_whatever_is_wrong(w: &mut World) {
    with_a_controller(w);
    let faulty = [
        ("radius:2000", None),
        ("radius:2000", Some(SCENE)),
        ("radius:wide, ?", Some(SCENE)),
        ("area:nowhere", None),
        ("", None),
    ];
    for (criteria, place) in faulty {
        press(w, "ann", "pf", criteria, place).is(403);
    }
    w.put(
        "/alert-rules/last",
        json!({"fallback": true, "radius_m": 2000, "participants": ["sip:controller.*@mcx.example"]}),
    );
    for (criteria, place) in faulty {
        press(w, "ann", "pf", criteria, place).is(200);
        are_told(w, &["ann", "desk"], true);
    }
    press(w, "eve", "pf", "", Some(SCENE)).is(403);
}

fn the_frmcs_names_work_with_no_rule(w: &mut World) {
    with_a_controller(w);
    w.report("bob", north(1900.0), "");
    w.report("cy", north(9000.0), "");
    press(w, "ann", "pf", "FRMCS_InitiatorLocation", Some(SCENE)).is(200);
    are_told(w, &["ann", "bob"], true);
    press(w, "ann", "pf", "FRMCS_TargetParticipantList:sip:cy@mcx.example", Some(SCENE)).is(200);
    are_told(w, &["ann", "bob", "cy"], true);
    // A rule that gives no place does not take the default away.
    w.put("/alert-rules/desk", json!({"participants": ["desk"]}));
    press(w, "ann", "pf", "FRMCS_InitiatorLocation", Some(SCENE)).is(200);
    are_told(w, &["ann", "bob", "desk"], true);
}

fn a_client_may_choose_the_group_id(w: &mut World) {
    with_a_controller(w);
    let chosen = "sip:chosen@mcx.example";
    press(w, "ann", "chosen", "user:desk", None).is(200).says("calling-group-id", chosen);
    w.hears("desk").says("calling-group-id", chosen);
    are_told(w, &["ann"], true);
    // Neither another's alert nor a provisioned group can be taken over.
    for taken in ["chosen", "yard"] {
        press(w, "bob", taken, "user:cy", None).is(200).has("URI>sip:adhoc");
        are_told(w, &["bob", "cy"], true);
    }
    w.emergency("ann", "chosen", END).is(200);
    are_told(w, &["ann", "desk"], false);
}

fn cancelling_anothers_alert_needs_a_part_or_the_right(w: &mut World) {
    with_a_controller(w);
    w.user("eve", json!({"permissions": ["cancel-adhoc-group-emergency-alert-any-user"]}));
    // Whoever cancels gets a receipt, beside what they get as a recipient.
    for (group, canceller, told) in
        [("first", "bob", &["ann", "bob", "bob"]), ("second", "eve", &["ann", "bob", "eve"])]
    {
        press(w, "ann", group, "user:bob", None).is(200);
        are_told(w, &["ann", "bob"], true);
        w.emergency("cy", group, END).is(403).says("adhoc-alert-ind", "true");
        w.is_quiet();
        w.emergency(canceller, group, END).is(200);
        are_told(w, told, false);
    }
}

fn participant_lists_go_to_those_entitled(w: &mut World) {
    with_a_controller(w);
    w.user("desk", json!({"permissions": ["receive-adhoc-group-emergency-alert-participants"]}));
    press(w, "ann", "pf", "user:desk, user:bob", None).is(200);
    for name in ["ann", "bob", "desk"] {
        w.hears(name).says("adhoc-alert-ind", "true");
    }
    w.lets_pass(3.0);
    w.hears("desk")
        .has("adhoc-alert-participant-list")
        .has("uri-entry>sip:bob@mcx.example<")
        .lacks("adhoc-alert-ind");
}
