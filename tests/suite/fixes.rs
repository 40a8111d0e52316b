//! Fixes that are bad, wrongly dated or missing: what they may cause, and how their absence is shown.

use std::{process::Command, time::Duration};

use chrono::{TimeDelta, Utc};
use mcx_tools::{
    lab::{Options, Temporary},
    wait_until,
};
use serde_json::{Value, json};

use crate::world::{PATIENCE, RIGHTS, Text, World};

scenarios!(
    both:
        zero_zero_gives_no_exit,
        a_coarse_fix_enters_an_alert_area_only_if_it_asks_for_estimates
);

/// Code 60 is 3 km.
const COARSE: &str = "<horizontalaccuracy>60</horizontalaccuracy>";

/// So many metres north of 50° N, 4° E.
fn north(metres: f64) -> (f64, f64) {
    (50.0 + metres / 111_229.0, 4.0)
}

/// The yard's circle of 200 m around `north(0.0)`.
fn circle(kind: &str) -> Value {
    json!({"kind": kind, "group": "yard", "buffer_m": 200, "geometry": {"type": "Point", "coordinates": [4, 50]}})
}

fn dated(time: chrono::DateTime<Utc>) -> String {
    format!("<locTimestamp>{}</locTimestamp>", time.format("%FT%T%.3fZ"))
}

#[track_caller]
fn told(w: &mut World, name: &str, inside: bool) -> Text {
    w.hears(name).says("area-ind", &inside.to_string())
}

fn zero_zero_gives_no_exit(w: &mut World) {
    w.yard();
    w.put("/areas/a", circle("emergency-alert"));
    w.report("ann", north(0.0), "");
    told(w, "ann", true);
    for place in [(0.0, 0.0), (0.0, 0.0), (0.0, 0.0), north(0.0)] {
        w.report("ann", place, "");
        w.is_quiet();
    }
    w.report("ann", north(400.0), "");
    told(w, "ann", false);
}

fn a_coarse_fix_enters_an_alert_area_only_if_it_asks_for_estimates(w: &mut World) {
    w.yard();
    w.put("/areas/alert", circle("emergency-alert"));
    w.report("ann", north(50.0), COARSE);
    w.is_quiet();

    w.put("/areas/group", circle("group"));
    told(w, "ann", true).has("group-geo-area-ind");
    w.is_quiet();

    let mut by_estimate = circle("emergency-alert");
    by_estimate["crossing"] = json!(true);
    w.put("/areas/alert", by_estimate);
    told(w, "ann", true).has("emergency-alert-area-ind");
}

#[test]
fn evaluate_names_a_coarse_fix_as_the_reason() {
    let lab = Temporary::up(Options::default()).unwrap();
    let api = lab.client();
    api.expect("PUT", "/groups/yard", &json!({"group_id": "sip:yard@mcx.example"})).unwrap();
    for kind in ["emergency-alert", "ad-hoc"] {
        api.expect("PUT", &format!("/areas/{kind}"), &circle(kind)).unwrap();
    }
    let question = json!({"latitude": 50, "longitude": 4, "accuracy_m": 3000});
    let answer = api.expect("POST", "/areas/evaluate", &question).unwrap();
    assert_eq!(answer["matches"][0]["area"], "ad-hoc");
    assert_eq!(answer["others"][0]["failed"], json!(["coarse_fix"]));
}

#[test]
fn a_clock_set_back_is_followed_after_a_restart_but_a_burst_is_not() {
    let w = &mut World::real(Options::default());
    w.yard();
    w.put("/areas/a", circle("emergency-alert"));
    w.report("ann", north(0.0), &dated(Utc::now()));
    told(w, "ann", true);
    w.awaits_rows("SELECT FROM positions", 1);
    w.restart();

    for minutes in [30, 20, 10] {
        w.report("ann", north(400.0), &dated(Utc::now() - TimeDelta::minutes(minutes)));
    }
    w.is_quiet();

    // The pace of the reports is what is tested, so this pause is an input and not a wait.
    for pause in [Duration::from_secs(3), Duration::ZERO] {
        w.report("ann", north(400.0), &dated(Utc::now() - TimeDelta::weeks(1024)));
        std::thread::sleep(pause);
    }
    told(w, "ann", false);
}

/// A lab whose node is stopped, so that a test can write the rows that a node would.
fn lab_without_a_node() -> Temporary {
    let mut lab = Temporary::up(Options::default()).unwrap();
    lab.stop("node0").unwrap();
    for name in ["ann", "bob", "cy"] {
        let user = json!({"mc_id": format!("sip:{name}@mcx.example")});
        lab.client().expect("PUT", &format!("/users/{name}"), &user).unwrap();
    }
    lab
}

fn execute(lab: &Temporary, statements: &str) {
    lab.cluster.connect().unwrap().batch_execute(statements).unwrap();
}

#[test]
fn the_times_of_a_following_area_are_checked_and_survive_export_and_apply() {
    let lab = lab_without_a_node();
    let api = lab.client();
    let area = json!({"kind": "ad-hoc", "follow": {"user": "ann"}, "buffer_m": 50, "stale_after_s": 30, "lapse_after_s": 600});
    api.expect("PUT", "/areas/escort", &area).unwrap();
    let stored = api.get("/areas/escort").unwrap();
    assert_eq!((&stored["stale_after_s"], &stored["lapse_after_s"]), (&json!(30), &json!(600)));
    assert_eq!(api.get("/areas/export").unwrap()["features"][0]["properties"]["lapse_after_s"], 600);

    let file = lab.directory.join("export.yaml");
    std::fs::write(&file, lab.admin().arg("export").output().unwrap().stdout).unwrap();
    api.expect("DELETE", "/areas/escort", &Value::Null).unwrap();
    assert!(lab.admin().arg("apply").arg(file).output().unwrap().status.success());
    assert_eq!(api.get("/areas/escort").unwrap(), stored);

    let fixed =
        json!({"kind": "ad-hoc", "buffer_m": 50, "geometry": {"type": "Point", "coordinates": [4, 50]}});
    for field in ["stale_after_s", "lapse_after_s"] {
        for (base, seconds) in [(&area, 14), (&area, u32::MAX), (&fixed, 60)] {
            let mut body = base.clone();
            body[field] = json!(seconds);
            let reply = api.call("PUT", "/areas/escort", &body).unwrap();
            assert_eq!((reply.status, &reply.body["field"]), (422, &json!(field)));
        }
    }
}

#[test]
fn following_areas_are_listed_as_live_stale_or_lapsed() {
    let lab = lab_without_a_node();
    let api = lab.client();
    api.expect("PUT", "/functional-aliases/gang", &json!({"uri": "sip:gang@mcx.example"})).unwrap();
    for (id, follow, stale_after_s, lapse_after_s) in [
        ("brief", json!({"user": "ann"}), None, Some(200)),
        ("gang", json!({"functional_alias": "gang"}), None, None),
        ("patient", json!({"user": "ann"}), Some(3600), None),
        ("unplaced", json!({"user": "cy"}), None, None),
    ] {
        let area = json!({"kind": "ad-hoc", "buffer_m": 50, "follow": follow, "stale_after_s": stale_after_s, "lapse_after_s": lapse_after_s});
        api.expect("PUT", &format!("/areas/{id}"), &area).unwrap();
    }
    execute(
        &lab,
        r#"INSERT INTO anchors (id, "user", service, latitude, longitude, received_at, written_at, lost_aliases) VALUES
            ('ann/mcptt/', 'ann', 'mcptt', 50, 4, now() - interval '900 s', now(), '["gang"]'),
            ('ann/mcdata/', 'ann', 'mcdata', 51, 4, now() - interval '300 s', now(), NULL),
            ('bob/mcptt/', 'bob', 'mcptt', 52, 4, now(), now(), NULL)"#,
    );
    let listed = |query: &str| -> Value {
        let items = api.items(&format!("/followed{query}")).unwrap();
        items.iter().map(|item| json!([item["area"], item["user"], item["state"]])).collect()
    };
    let metrics = || Text(api.send("GET", "/metrics", &[], &[]).unwrap().body.as_str().unwrap().into());

    assert_eq!(
        listed(""),
        json!([["brief", "ann", "lapsed"], ["gang", "ann", "stale"], ["patient", "ann", "live"]])
    );
    assert_eq!(listed("?state=stale&user=ann"), json!([["gang", "ann", "stale"]]));
    metrics().has("\nmcx_stale_following_areas 1\n");
    let first = api.get("/followed?limit=1").unwrap();
    assert_eq!(first["items"][0]["latitude"], 51.0);
    assert!(first["items"][0]["lapses_at"].is_string());
    let second = api.get(&format!("/followed?limit=1&cursor={}", first["next"].as_str().unwrap())).unwrap();
    assert_eq!(
        (&second["items"][0]["area"], &second["items"][0]["lapses_at"]),
        (&json!("gang"), &Value::Null)
    );

    // A new holder takes the area from the user who lost the alias.
    execute(
        &lab,
        r#"INSERT INTO activations (id, "user", service, functional_alias, client_id, address, since, expires_at, written_at)
            VALUES ('bob/mcptt/gang', 'bob', 'mcptt', 'gang', 'cab', 'sip:bob@ims.example', now(), now() + interval '1 h', now())"#,
    );
    assert_eq!(listed("?area=gang"), json!([["gang", "bob", "live"]]));
    metrics().has("\nmcx_stale_following_areas 0\n");
}

#[test]
fn a_client_whose_authorisation_has_ended_is_not_listed() {
    let lab = lab_without_a_node();
    execute(
        &lab,
        r#"INSERT INTO clients (id, "user", service, address, node, seen_at, written_at, authorised)
            SELECT name || '/mcptt/' || address, name, 'mcptt', address, 'node0', now(), now(), authorised
            FROM (VALUES ('ann', 'sip:bound@ims.example', true), ('ann', 'sip:lapsed@ims.example', true),
                ('bob', 'sip:bob@ims.example', false), ('cy', 'sip:cy@ims.example', NULL)) c (name, address, authorised);
        INSERT INTO bindings (id, "user", service, client_id, address, registered, since, expires_at, written_at)
            VALUES ('ann/mcptt/cab', 'ann', 'mcptt', 'cab', 'sip:bound@ims.example', false, now(), now() + interval '1 h', now())"#,
    );
    let clients = lab.client().items("/clients").unwrap();
    let listed: Value =
        clients.iter().map(|client| json!([client["address"], client["client_ids"]])).collect();
    assert_eq!(
        listed,
        json!([["sip:bound@ims.example", ["cab"]], ["sip:bob@ims.example", []], ["sip:cy@ims.example", []]])
    );
}

/// A lab with the user ann, whose location profile has this `normal` part.
fn lab_with_ann(reporting: Value) -> Temporary {
    let lab = Temporary::up(Options::default()).unwrap();
    let user = json!({"mc_id": "sip:ann@mcx.example", "public_id": "sip:ann@ims.example", "permissions": RIGHTS, "location_profile": "cab"});
    lab.client().expect("PUT", "/location-profiles/cab", &json!({"normal": reporting})).unwrap();
    lab.client().expect("PUT", "/users/ann", &user).unwrap();
    lab.await_nodes("users: 1").unwrap();
    lab
}

/// Runs `mcx-ue` as ann to its end, and gives what it printed.
#[track_caller]
fn run_client(lab: &Temporary, arguments: &str) -> Text {
    let identity = format!(
        "--server {} --register --user sip:ann@mcx.example --public-id sip:ann@ims.example",
        lab.core
    );
    let mut command = Command::new(lab.binaries.join("mcx-ue"));
    let output = command.args(identity.split(' ')).args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    Text(String::from_utf8(output.stdout).unwrap())
}

#[test]
fn a_restarted_client_says_so_and_reports_again() {
    let lab = lab_with_ann(json!({"minimum_interval_s": 1, "period_s": 1}));
    for latitude in [50.0, 50.001] {
        let printed = run_client(&lab, &format!("listen --seconds 3 --at {latitude},4"));
        let printed = printed.has("PUBLISH service authorisation");
        assert!(printed.0.matches("MESSAGE location").count() >= 2, "{}", printed.0);
        let is_there = |position: &Value| (position["latitude"].as_f64().unwrap() - latitude).abs() < 1e-4;
        wait_until("the position", PATIENCE, || {
            Ok(lab.client().items("/positions")?.into_iter().find(is_there))
        })
        .unwrap();
    }
    let ride = lab.directory.join("ride.csv");
    std::fs::write(&ride, "timestamp,latitude,longitude\n2026-03-01T08:00:00Z,50,4\n").unwrap();
    run_client(&lab, &format!("drive {}", ride.display())).has("PUBLISH service authorisation");
    run_client(&lab, "affiliate --leave sip:yard@mcx.example").lacks("PUBLISH service authorisation");
}

#[test]
fn a_listening_client_reports_though_it_is_never_configured() {
    let lab = lab_with_ann(json!({"minimum_interval_s": 1, "period_s": 1}));
    lab.client().expect("PATCH", "/users/ann", &json!({"max_authorizations": 1})).unwrap();
    lab.client().expect("PUT", "/users/bob", &json!({"mc_id": "sip:bob@mcx.example"})).unwrap();
    // A node that has seen the second user has seen the limit too.
    lab.await_nodes("users: 2").unwrap();
    run_client(&lab, "--client-id first listen --seconds 2");

    // The first client has the only authorisation, so this one's start is refused and brings no configuration.
    let printed =
        run_client(&lab, "--client-id second listen --seconds 12 --at 50,4").lacks("reporting configuration");
    assert_eq!(printed.0.matches("MESSAGE location").count(), 2, "{}", printed.0);
}

#[test]
fn an_alert_area_whose_group_allows_no_alerts_is_counted() {
    let lab = lab_without_a_node();
    let api = lab.client();
    let metrics = || Text(api.send("GET", "/metrics", &[], &[]).unwrap().body.as_str().unwrap().into());
    let put_group = |allows: bool| {
        let group = json!({"group_id": "sip:yard@mcx.example", "emergency_alerts": allows});
        api.expect("PUT", "/groups/yard", &group).unwrap();
    };
    put_group(false);
    api.expect("PUT", "/areas/danger", &circle("emergency-alert")).unwrap();
    api.expect("PUT", "/areas/yard", &circle("group")).unwrap();
    metrics().has("\nmcx_ineffective_alert_areas 1\n");
    put_group(true);
    metrics().has("\nmcx_ineffective_alert_areas 0\n");
}
