//! What keeps a warning from somebody is an event, with its reason.

use mcx_tools::lab::Options;

use super::*;

scenarios!(
    both:
        a_refused_alert_is_an_event_with_its_reason_and_place,
        a_failing_delivery_is_an_event,
        ignored_fixes_are_an_event;
    pure:
        a_client_that_should_report_and_does_not_is_an_event
);

fn a_refused_alert_is_an_event_with_its_reason_and_place(w: &mut World) {
    w.yard();
    press(w, "ann", "pf", "", Some(SCENE)).is(403);
    w.emergency("eve", "yard", RAISE).is(403);
    assert!(!w.emergency("stranger", "yard", RAISE).0.contains("SIP/2.0 200"));
    let events = w.events("alert.refused", 3);
    assert_eq!(columns(&events, &["user", "group"]), json!([["ann", null], ["eve", "yard"], [null, "yard"]]));
    assert!(events[0]["reason"].as_str().unwrap().contains("activate-adhoc-group-emergency-alert"));
    assert!((events[0]["latitude"].as_f64().unwrap() - SCENE.0).abs() < 1e-4);
    assert_eq!(events[2]["address"], "sip:stranger@ims.example");
}

fn a_failing_delivery_is_an_event(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    w.signals("ann", RAISE);
    w.answers("bob", 480);
    assert_eq!(
        columns(&w.events("alert.undelivered", 1), &["user", "group", "status"]),
        json!([["bob", "yard", 480]])
    );
}

fn ignored_fixes_are_an_event(w: &mut World) {
    w.yard();
    w.report("bob", SCENE, "");
    w.report("bob", (0.0, 0.0), "");
    let event = w.events("client.fixes_ignored", 1).remove(0);
    assert!(event["user"] == "bob" && event["reason"] == "they are at 0,0", "{event}");
}

fn a_client_that_should_report_and_does_not_is_an_event(w: &mut World) {
    w.yard();
    w.report("cy", SCENE, "");
    for seconds in 0..300 {
        w.report("bob", SCENE, "");
        w.lets_pass(1.0);
        if seconds == 115 {
            w.events("client.silent", 0);
        }
    }
    assert_eq!(w.events("client.silent", 1)[0]["user"], "cy");
}

#[test]
fn the_self_test_goes_through_the_next_hop_and_says_when_it_is_not_heard() {
    let parameters = [
        ("self_test_from", "sip:test@mcx.example"),
        ("self_test_to", "sip:echo@ims.example"),
        ("self_test_s", "1"),
    ];
    let parameters = parameters.map(|(name, value)| (name.to_owned(), value.to_owned())).to_vec();
    let w = &mut World::real(Options { parameters, ..Options::default() });
    let api = w.host().lab.client();
    for (status, metric, is_ready) in [(200, 1, true), (480, 0, false), (200, 1, true)] {
        let line = format!("mcx_self_test_heard{{node=\"node0\"}} {metric}");
        let has_shown = || {
            w.answers("echo", status).has("P-Asserted-Identity: <sip:test@mcx.example>");
            Ok(api
                .send("GET", "/metrics", &[], &[])?
                .body
                .as_str()
                .is_some_and(|text| text.contains(&line))
                .then_some(()))
        };
        wait_until(&line, PATIENCE, has_shown).unwrap();
        assert_eq!(api.get("/readiness").unwrap()["ready"], is_ready);
    }
    assert_eq!(w.events("self_test.failed", 1)[0]["status"], 480);
}
