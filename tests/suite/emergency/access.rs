//! A token that is confined to organisations, on every operation of the OpenAPI document.

use super::*;

/// The other company's user, and the start of their latitude in a field and in a geometry.
const SECRETS: [&str; 3] = ["rival", "\"latitude\":50.007", ",50.007"];

/// Ann and the rival are on one group, near each other, and each has an alert, an alias and an area that follows them.
/// Gives the ids of their alerts.
fn two_companies(w: &mut World) -> [String; 2] {
    w.user("ann", json!({"organization": "North"}));
    w.user("rival", json!({"organization": "South"}));
    w.group("yard", &["ann", "rival"]);
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["ann", "rival"]}));
    for (name, area, metres) in [("ann", "own", 100.0), ("rival", "other", 830.0)] {
        w.put(
            &format!("/areas/{area}"),
            json!({"kind": "ad-hoc", "follow": {"user": name}, "buffer_m": 5000}),
        );
        w.affiliate(name, &["yard"]);
        w.activate(name, "driver", "").is(200);
        w.report(name, north(metres), "");
    }
    for (name, metres) in [("ann", 100.0), ("rival", 830.0)] {
        w.request(name, "MESSAGE", ICSI, &[info("yard", RAISE), location(north(metres), "")]).is(200);
    }
    w.awaits_rows("SELECT DISTINCT \"user\" FROM incident_positions JOIN positions USING (\"user\")", 2);
    ["ann", "rival"].map(|name| path_of_alert(w, name).replace("/alerts/", ""))
}

#[test]
fn a_confined_token_learns_nothing_of_another_organisation_from_any_operation() {
    let w = &mut World::real(Default::default());
    let [own_alert, other_alert] = two_companies(w);
    let api = w.host().lab.client();
    api.expect("POST", &format!("/alerts/{other_alert}/merge"), &json!({"into": own_alert})).unwrap();
    let confined =
        mint(&api, json!({"id": "north", "role": "admin", "user": "ann", "organizations": ["North"]}));
    let document = api.send("GET", "/openapi.json", &[], &[]).unwrap().body;
    let question = json!({"latitude": SCENE.0, "longitude": SCENE.1});
    let (mut tried, mut telling) = (0, 0);
    for (template, operations) in document["paths"].as_object().unwrap() {
        // Its own, and the other's if there is such a thing.
        let (own, other) = match template.split('/').nth(3) {
            Some("users") => ("ann", Some("rival")),
            Some("alerts") => (own_alert.as_str(), Some(other_alert.as_str())),
            Some("areas") => ("own", Some("other")),
            Some("groups") => ("yard", None),
            _ => ("driver", None),
        };
        for method in operations.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            let body = match template.trim_start_matches("/api/v1") {
                _ if method == "GET" => String::new(),
                "/alerts/preview" => json!({"group": "yard"}).to_string(),
                _ => question.to_string(),
            };
            let call = |api: &Api, id: &str| {
                let query = if template.ends_with("/stream") { "?cursor=0" } else { "" };
                let path = template.replace("{id}", id).replace("{user}", "rival") + query;
                api.send(&method, &path, &[("Prefer", "wait=0")], body.as_bytes()).unwrap()
            };
            let tells = |body: &Value| SECRETS.iter().any(|secret| body.to_string().contains(secret));
            telling += usize::from(method == "GET" && tells(&call(&api, own).body));
            let reply = call(&confined, own);
            assert!(
                reply.status < 500 && (reply.status >= 400 || !tells(&reply.body)),
                "{method} {template}: {}",
                reply.body
            );
            if let Some(other) = other.filter(|_| template.contains("{id}")) {
                assert!([403, 404].contains(&call(&confined, other).status), "{method} {template}");
            }
            tried += 1;
        }
    }
    assert!(tried > 80 && telling > 15, "{tried} {telling}");
    assert_eq!(api.get(&format!("/alerts/{other_alert}")).unwrap()["state"], "outstanding");
    assert_eq!(columns(&confined.items("/positions").unwrap(), &["user"]), json!([["ann"]]));
    assert_eq!(confined.call("POST", "/alerts/preview", &json!({"criteria": "own"})).unwrap().status, 200);
    let moved = json!({"items": [{"user": "rival", "latitude": 50, "longitude": 4}]});
    assert_eq!(confined.expect("POST", "/positions", &moved).unwrap()["accepted"], 0);
    for (path, body) in [
        ("/areas/evaluate", json!({"user": "rival"})),
        ("/alerts/preview", json!({"criteria": "other"})),
        ("/tokens", json!({"id": "wider", "role": "admin"})),
    ] {
        assert!(confined.call("POST", path, &body).unwrap().status >= 400, "{path}");
    }
}
