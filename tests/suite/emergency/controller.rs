//! What a controller does through the API, and who is missed.

use super::*;

/// Gives the API as the controller `desk` sees it.
fn on_duty(w: &mut World) -> Api {
    mint(&w.host().lab.client(), json!({"id": "night", "role": "dispatcher", "user": "desk"}))
}

#[test]
fn a_controller_previews_raises_widens_narrows_adds_and_ends() {
    let w = &mut World::real(Default::default());
    with_a_controller(w);
    let desk = on_duty(w);
    w.report("ann", north(300.0), "");
    w.report("bob", north(800.0), "");
    w.awaits_rows("SELECT FROM positions", 2);
    let new = json!({"criteria": "radius:500", "latitude": SCENE.0, "longitude": SCENE.1, "text": "Stop <now> & wait"});
    let preview = desk.expect("POST", "/alerts/preview", &new).unwrap();
    assert_eq!(
        columns(preview["items"].as_array().unwrap(), &["user", "reason"]),
        json!([["ann", "radius:500"]])
    );
    assert_eq!(
        columns(preview["missed"].as_array().unwrap(), &["user", "reason"]),
        json!([["bob", "not-addressed"]])
    );
    w.is_quiet();

    let alert = desk.expect("POST", "/alerts", &new).unwrap();
    assert_eq!(
        json!([alert["originator"], alert["raised_by"], alert["acknowledged_by"]]),
        json!(["desk", "token:night", "desk"])
    );
    w.hears("ann").says("calling-user-id", "sip:desk@mcx.example").has("Stop &lt;now&gt; &amp; wait");
    let path = format!("/alerts/{}", alert["id"].as_str().unwrap());
    let act = |action: &str, body| desk.call("POST", &format!("{path}/{action}"), &body).unwrap();
    assert_eq!(act("criteria", json!({"criteria": "radius:1000"})).body["scope"], "radius:1000");
    are_told(w, &["bob"], true);
    assert_eq!(act("recipients", json!({"user": "cy"})).status, 200);
    are_told(w, &["cy"], true);
    w.restart();
    for mistyped in ["area:nowhere", "user:bbo"] {
        assert_eq!(act("criteria", json!({"criteria": mistyped})).body["field"], "criteria");
    }
    assert_eq!(act("criteria", json!({"criteria": "radius:500"})).status, 200);
    are_told(w, &["bob"], false);
    assert_eq!(act("end", Value::Null).body["cancelled_by"], "desk");
    are_told(w, &["ann", "cy"], false);
    assert_eq!(act("recipients", json!({"user": "eve"})).status, 409);
    let in_anothers_name = json!({"group": "yard", "originator": "ann"});
    assert_eq!(desk.call("POST", "/alerts", &in_anothers_name).unwrap().body["field"], "originator");
}

#[test]
fn a_controllers_acts_leave_the_drivers_alert_as_it_was_and_merged_alerts_end_together() {
    let w = &mut World::real(Default::default());
    w.yard();
    w.user("desk", json!({}));
    let (desk, first) = (on_duty(w), ann_raises(w));
    let before = desk.get(&first).unwrap();
    let moved = json!({"group": "yard", "originator": "ann", "latitude": 51, "longitude": 5});
    assert_eq!(w.host().lab.client().call("POST", "/alerts", &moved).unwrap().status, 409);
    let second =
        desk.expect("POST", "/alerts", &json!({"group": "yard", "latitude": 51, "longitude": 5})).unwrap();
    w.hears("ann").says("calling-user-id", "sip:desk@mcx.example");
    let second = format!("/alerts/{}", second["id"].as_str().unwrap());
    for (from, into) in [(&second, &first), (&first, &second)] {
        let merged = desk
            .expect("POST", &format!("{from}/merge"), &json!({"into": into["/alerts/".len()..]}))
            .unwrap();
        assert_eq!(merged["incident"], before["id"]);
    }
    desk.expect("POST", &format!("{second}/take-charge"), &Value::Null).unwrap();
    desk.expect("POST", &format!("{first}/recipients"), &json!({"user": "eve"})).unwrap();
    w.hears("eve").says("alert-ind", "true").says("calling-user-id", "sip:ann@mcx.example");
    let after = desk.get(&first).unwrap();
    assert_eq!(json!([after["in_charge"], after["acknowledged_by"]]), json!(["desk", "desk"]));
    let own = ["state", "originator", "latitude", "longitude", "raised_at"];
    assert_eq!(columns(&[after], &own), columns(&[before], &own));
    assert_eq!(
        columns(&w.events("alert.charge_taken", 1), &["by", "actor"]),
        json!([["desk", "token:night"]])
    );

    desk.expect("POST", &format!("{second}/end"), &Value::Null).unwrap();
    let count = |state: &str| json!(desk.items(&format!("/alerts?state={state}")).unwrap().len());
    assert_eq!([count("outstanding"), count("open")], [0, 2]);
    for name in ["ann", "ann", "eve"] {
        w.hears(name).says("alert-ind", "false");
    }
    becomes(json!(0), || count("open"));
}

#[test]
fn an_alert_lists_who_was_missed_and_why() {
    let w = &mut World::real(Default::default());
    w.yard();
    w.user("data", json!({"services": ["mcdata"]}));
    w.user("off", json!({"public_id": null}));
    w.user("far", json!({}));
    w.group("yard", &["ann", "bob", "cy", "data", "off"]);
    w.affiliate("cy", &["yard"]);
    for (name, metres) in [("bob", 260.0), ("eve", 900.0), ("far", 1200.0)] {
        w.report(name, north(metres), "");
    }
    w.awaits_rows("SELECT FROM positions", 3);
    let (api, alert) = (w.host().lab.client(), ann_raises(w));
    let missed = api.items(&format!("{alert}/missed")).unwrap();
    assert_eq!(
        columns(&missed, &["user", "reason"]),
        json!([
            ["bob", "not-affiliated"],
            ["cy", "silent"],
            ["data", "wrong-service"],
            ["eve", "not-a-member"],
            ["off", "not-authorised"]
        ])
    );
    assert!((missed[0]["distance_m"].as_f64().unwrap() - 260.0).abs() < 3.0);
    w.affiliate("bob", &["yard"]);
    w.hears("bob");
    w.hears("cy");
    becomes(json!(3), || api.get(&alert).unwrap()["missed"].take());

    w.user("ann", json!({"permissions": ADHOC_RIGHTS}));
    press(w, "ann", "pf", "radius:2000", Some(SCENE)).is(200);
    let missed = api.items(&format!("{}/missed?reason=no-position", path_of_alert(w, "ann"))).unwrap();
    assert_eq!(columns(&missed, &["user"]), json!([["cy"]]));

    w.put("/functional-aliases/vacant", json!({"uri": "sip:vacant@mcx.example", "users": ["far"]}));
    let new = json!({"originator": "cy", "criteria": "alias:sip:vacant@mcx.example", "latitude": north(1800.0).0, "longitude": SCENE.1});
    api.expect("POST", "/alerts", &new).unwrap();
    let alert = path_of_alert(w, "cy");
    api.expect("POST", &format!("{alert}/recipients"), &json!({"user": "off"})).unwrap();
    api.expect("POST", &format!("{alert}/end"), &Value::Null).unwrap();
    assert_eq!(
        columns(&api.items(&format!("{alert}/missed")).unwrap(), &["user", "reason"]),
        json!([["eve", "not-addressed"], ["far", "alias-not-active"], ["off", "not-authorised"]])
    );
}
