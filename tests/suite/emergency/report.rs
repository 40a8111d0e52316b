//! The record: an incident's report, the events and the audit log.

use super::*;

#[test]
fn the_report_has_the_timeline_the_areas_as_they_were_and_the_positions_from_before() {
    let w = &mut World::real(Default::default());
    w.yard();
    let api = w.host().lab.client();
    let area = |radius_m| json!({"kind": "emergency-alert", "group": "yard", "buffer_m": radius_m, "geometry": {"type": "Point", "coordinates": [5, 51]}});
    w.put("/areas/slip", area(100));
    w.affiliate("bob", &["yard"]);
    w.report("bob", north(600.0), "");
    let alert = ann_raises(w);
    w.put("/areas/slip", area(900));
    w.hears("bob");
    let due_at = || api.items(&format!("{alert}/recipients?user=bob")).unwrap()[0]["due_at"].clone();
    let first_due_at = due_at();
    let note = "=cmd|<script>alert(1)</script>";
    api.expect("POST", &format!("{alert}/notes"), &json!({"text": note})).unwrap();
    api.items(&format!("{alert}/missed")).unwrap();
    w.awaits_rows("SELECT FROM incident_positions WHERE \"user\" = 'bob'", 1);
    api.expect("POST", &format!("{alert}/cancel"), &Value::Null).unwrap();
    w.hears("bob").says("alert-ind", "false");
    w.hears("ann");
    w.answers_are_on_record();
    assert_eq!(due_at(), first_due_at);
    // That is what a node of an earlier release writes.
    w.host()
        .lab
        .cluster
        .connect()
        .unwrap()
        .batch_execute("UPDATE deliveries SET first_due_at = NULL, due_at = now()")
        .unwrap();
    assert_eq!(due_at(), first_due_at);

    let read = |format: &str| api.get(&format!("{alert}/report?format={format}")).unwrap();
    let report = read("json");
    let timeline = columns(report["timeline"].as_array().unwrap(), &["what", "user", "actor"]);
    for entry in [
        json!(["raised", "ann", null]),
        json!(["due", "bob", null]),
        json!(["heard", "bob", null]),
        json!(["missed", "cy", null]),
        json!(["noted", null, "token:lab"]),
        json!(["cancelled", null, "token:lab"]),
        json!(["heard_the_end", "bob", null]),
    ] {
        assert!(timeline.as_array().unwrap().contains(&entry), "{entry} is not in {timeline}");
    }
    assert_eq!(report["areas"][0]["definition"]["buffer_m"].as_f64(), Some(100.0));
    let has_bob =
        |report: &Value| report["positions"].as_array().unwrap().iter().any(|at| at["user"] == "bob");
    assert!(has_bob(&report) && api.items("/users/bob/track").unwrap().is_empty());
    Text(read("csv").as_str().unwrap().into()).has(&format!("\"'{note}\""));
    Text(read("html").as_str().unwrap().into()).has("&lt;script&gt;").lacks("<script");

    w.delete("/users/bob");
    assert!(!has_bob(&read("json")));
    w.awaits_rows("SELECT FROM incident_positions WHERE \"user\" = 'bob'", 0);
}

#[test]
fn events_filter_by_user_and_time_come_newest_first_and_refuse_an_unknown_type() {
    let w = &mut World::real(Default::default());
    w.yard();
    for name in ["ann", "bob", "cy"] {
        w.affiliate(name, &["yard"]);
    }
    w.barrier();
    let api = w.host().lab.client();
    let page = |query: &str| api.get(&format!("/events?type=mcx.affiliation&{query}")).unwrap();
    let users = |query: &str| columns(page(query)["items"].as_array().unwrap(), &["subject"]);
    assert_eq!(users("user=bob"), json!([["bob"]]));
    let newest = page("order=newest&limit=1");
    assert_eq!(
        users(&format!("order=newest&cursor={}", newest["next"].as_str().unwrap())),
        json!([["bob"], ["ann"]])
    );
    let time = page("user=bob")["items"][0]["time"].as_str().unwrap().to_owned();
    assert_eq!(
        [users(&format!("since={time}")), users(&format!("until={time}"))],
        [json!([["cy"]]), json!([["ann"], ["bob"]])]
    );
    let refusal = api.call("GET", "/events?type=mcx.alerts", &Value::Null).unwrap();
    assert_eq!(json!([refusal.status, refusal.body["field"]]), json!([400, "type"]));
}

#[test]
fn the_audit_log_has_old_and_new_values() {
    let w = &mut World::real(Default::default());
    w.yard();
    let api = w.host().lab.client();
    api.expect("PATCH", "/groups/yard", &json!({"emergency_alerts": false})).unwrap();
    let entry = api.get("/audit?order=newest&limit=1&path=/api/v1/groups").unwrap()["items"][0].take();
    let change = json!({"resource": "/groups/yard", "old": {"emergency_alerts": true}, "new": {"emergency_alerts": false}});
    assert_eq!(entry["changes"], json!([change]));
}
