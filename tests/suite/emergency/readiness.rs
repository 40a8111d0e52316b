//! What would fail in an emergency, by the route, the metric, the commands and a warning.

use std::process::Command;

use mcx_tools::lab::process::output;

use super::*;

#[test]
fn readiness_finds_what_would_fail_and_provisioning_warns_of_it() {
    let w = &mut World::real(Default::default());
    w.yard();
    let api = w.host().lab.client();
    let checks = || columns(api.get("/readiness").unwrap()["items"].as_array().unwrap(), &["check"]);
    let warnings =
        |method, path, body| Text(api.expect(method, path, &body).unwrap()["warnings"].to_string());
    assert_eq!(checks(), json!([]));
    let area = json!({"kind": "emergency-alert", "group": "yard", "buffer_m": 50, "geometry": {"type": "Point", "coordinates": [4, 50]}});
    warnings("PUT", "/areas/slip", area).has("has no controller");
    warnings("PATCH", "/users/bob", json!({"permissions": ["report-location"]})).has("such as bob");
    warnings("PATCH", "/groups/yard", json!({"emergency_alerts": false})).has("allows no emergency alerts");
    warnings("PUT", "/alert-rules/r", json!({"participants": ["sip:nobody@mcx.example"]}))
        .has("sip:nobody@mcx.example");
    assert_eq!(
        checks(),
        json!([
            ["group-allows-no-alerts"],
            ["members-without-the-right"],
            ["no-controller"],
            ["unknown-participant"],
            ["rule-without-a-place"],
            ["controller-off-duty"]
        ])
    );
    let unsure = api.call("PUT", "/alert-rules/f", &json!({"fallback": true, "reach_s": 120})).unwrap();
    assert_eq!(unsure.body["field"], "participants");
    let line = "mcx_readiness_findings{check=\"members-without-the-right\",severity=\"critical\"} 1";
    becomes(json!(true), || {
        json!(api.send("GET", "/metrics", &[], &[]).unwrap().body.as_str().unwrap().contains(line))
    });
    w.user("off", json!({"public_id": null, "permissions": ADHOC_RIGHTS, "services": ["mcptt"]}));
    w.put(
        "/alert-rules/r",
        json!({"fallback": true, "reach_s": 60, "participants": ["off"], "services": ["mcvideo"]}),
    );
    Text(api.get("/readiness").unwrap().to_string())
        .has("no client is bound to off")
        .has("alerts in mcptt")
        .lacks("mcdata");
    let outcome = w.host().lab.admin().arg("readiness").output().unwrap();
    assert_eq!(outcome.status.code(), Some(1));
    Text(String::from_utf8(outcome.stdout).unwrap()).has("members-without-the-right");
}

#[test]
fn the_command_line_works_through_the_api_with_a_token() {
    let w = &mut World::real(Default::default());
    w.yard();
    let alert = ann_raises(w);
    let lab = &w.host().lab;
    let run = |token: &str, words: &[&str]| {
        let mut command = Command::new(lab.binaries.join("mcx-admin"));
        output(command.env("MCX_API_URL", &lab.api).env("MCX_API_TOKEN", token).args(words))
    };
    let viewer = run(&lab.token, &["token", "create", "desk", "--role", "viewer", "--user", "cy"]).unwrap();
    Text(run(&lab.token, &["token", "list"]).unwrap()).has("desk").has("cy").lacks(viewer.trim());
    Text(run(viewer.trim(), &["alerts"]).unwrap()).has(&alert["/alerts/".len()..]);
    Text(run(viewer.trim(), &["status"]).unwrap()).has("node0").has("ann");
    Text(run(viewer.trim(), &["token", "list"]).unwrap_err().to_string()).has("admin");

    let file = lab.scratch.join("dan.yaml");
    std::fs::write(&file, "users:\n  dan:\n    mc_id: sip:dan@mcx.example\n").unwrap();
    for (option, is_made) in [(&["--dry-run"][..], false), (&[], true)] {
        run(&lab.token, &[&["apply", file.to_str().unwrap()], option].concat()).unwrap();
        assert_eq!(run(&lab.token, &["export"]).unwrap().contains("sip:dan@"), is_made);
    }
    run(&lab.token, &["token", "revoke", "desk"]).unwrap();
    assert!(run(viewer.trim(), &["status"]).is_err());
}
