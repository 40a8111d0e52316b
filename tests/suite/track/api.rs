//! Lines through the API and the command line, and how places on them are shown.

use std::{fs, process::Command};

use mcx_tools::{
    lab::{Options, Temporary, process::output},
    wait_until,
};
use serde_json::{Value, json};

use super::*;
use crate::{
    messages::{ICSI, RAISE, info, location},
    world::{PATIENCE, shared},
};

fn section(line: &str, kms: [f64; 2], places: &[Place]) -> Value {
    json!({"type": "Feature", "properties": {"no": line, "title": "Été & <Co>", "from": kms[0], "to": kms[1]}, "geometry": through(places)})
}

fn collection(features: &[Value]) -> String {
    json!({"type": "FeatureCollection", "features": features}).to_string()
}

#[test]
fn sections_in_any_order_and_direction_make_one_line_with_its_jumps_and_gaps() {
    let lab = Temporary::up(Options::default()).unwrap();
    let api = lab.client();
    let file = collection(&[
        section("A 1", [20.0, 21.0], &[(9000.0, 0.0), (10_000.0, 0.0)]),
        section("A 1", [11.0, 12.0], &[(2100.0, 0.0), (1000.0, 4.0)]),
        section("A 1", [10.0, 11.0], &[(0.0, 0.0), (1000.0, 0.0)]),
        section("A 1", [15.0, 14.0], &[(3100.0, 0.0), (2100.0, 0.0)]),
        section("B", [0.0, 1.0], &[(500.0, 0.0), (1300.0, 600.0)]),
        section("B", [1.0, 2.0], &[(0.0, 0.0)]),
    ]);
    let import = |options: &str| {
        let path = format!(
            "/api/v1/lines/import?id_property=no&name_property=title&from_km_property=from&{options}"
        );
        api.send("POST", &path, &[], file.as_bytes()).unwrap()
    };
    for (options, status, reason) in
        [("", 422, "give both"), ("to_km_property=pkf", 422, "no feature has"), ("colour=red", 400, "colour")]
    {
        let reply = import(options);
        assert_eq!(reply.status, status);
        Text(reply.body.to_string()).has(reason);
    }
    for (dry_run, replaced, stored) in [(true, 0, 0), (false, 0, 2), (false, 2, 2)] {
        let answer = import(&format!("to_km_property=to&crs=EPSG:4326&dry_run={dry_run}")).body;
        assert_eq!(
            json!([answer["ids"], answer["replaced"], answer["skipped"][0]["feature"], answer["warnings"]]),
            json!([["A-1", "B"], replaced, 6, []])
        );
        assert_eq!(api.items("/lines?q=t%C3%A9").unwrap().len(), stored);
    }
    for (km, east) in [(10.5, 500.0), (11.5, 1550.0), (14.5, 2600.0), (20.5, 9500.0)] {
        let ((latitude, longitude), found) =
            (at((east, 0.0)), api.get(&format!("/lines/A-1/locate?km={km}")).unwrap());
        assert!((found["longitude"].as_f64().unwrap() - longitude).abs() < 2e-5, "km {km}: {found}");
        let back = api.get(&format!("/lines/A-1/locate?latitude={latitude}&longitude={longitude}")).unwrap();
        assert!((back["km"].as_f64().unwrap() - km).abs() < 0.002, "{back}");
    }
    for km in ["13", "17", "22", "NaN"] {
        assert_eq!(
            api.call("GET", &format!("/lines/A-1/locate?km={km}"), &Value::Null).unwrap().status,
            422,
            "{km}"
        );
    }
    assert_eq!(api.get("/lines/A-1/neighbours").unwrap()["items"], json!(["B"]));
    let marks = api.get("/kilometre-marks?west=4.1&south=49.9&east=4.2&north=50.1").unwrap();
    assert_eq!(marks["items"].as_array().unwrap().len(), 11);
    let near = api.get("/kilometre-points?latitude=50.001&longitude=4.008").unwrap();
    assert_eq!(json!([near["items"][0]["line"], near["items"][1]["line"]]), json!(["B", "A-1"]));

    let stretch =
        json!({"kind": "ad-hoc", "buffer_m": 20, "stretch": {"line": "A-1", "from_km": 20.5, "to_km": 11.5}});
    assert_eq!(
        api.expect("PUT", "/areas/s", &stretch).unwrap()["geometry"]["coordinates"].as_array().unwrap().len(),
        2
    );
    let exported = api.get("/configuration").unwrap();
    assert_eq!(api.expect("POST", "/configuration", &exported).unwrap()["changes"], json!([]));
}

#[test]
fn shuffled_parts_keep_their_kilometres_and_a_line_that_loses_its_posts_is_warned_of() {
    let lab = Temporary::up(Options::default()).unwrap();
    let api = lab.client();
    let mut feature = section("A", [10.0, 13.0], &[]);
    let parts = [[0.0, 1000.0], [2000.0, 3000.0], [1000.0, 2000.0]]
        .map(|ends| ends.map(|east| position((east, 0.0))));
    feature["geometry"] = json!({"type": "MultiLineString", "coordinates": parts});
    let import = |options: &str| {
        let path = format!("/api/v1/lines/import?id_property=no&crs=EPSG:4326{options}");
        api.send("POST", &path, &[], collection(std::slice::from_ref(&feature)).as_bytes()).unwrap().body["warnings"].to_string()
    };
    assert_eq!(import("&from_km_property=from&to_km_property=to"), "[]");
    let found = api.get("/lines/A/locate?km=12.5").unwrap();
    assert!((found["longitude"].as_f64().unwrap() - at((2500.0, 0.0)).1).abs() < 2e-5, "{found}");
    Text(import("")).has("line A loses its kilometre posts");
}

#[test]
fn the_command_takes_net_elements_with_their_relations_and_a_deleted_line_takes_its_connections() {
    let lab = Temporary::up(Options::default()).unwrap();
    let element = |id: &str, to: Place| json!({"type": "Feature", "properties": {"id": id}, "geometry": through(&[(0.0, 0.0), to])});
    let relation = |other: &str, navigability: &str| {
        let properties = json!({"netelementA": "west", "positionOnA": 0, "netelementB": other, "positionOnB": 0, "navigability": navigability});
        json!({"type": "Feature", "properties": properties, "geometry": {"type": "Point", "coordinates": [4, 50]}})
    };
    let elements =
        [element("west", (-900.0, 0.0)), element("east", (900.0, 0.0)), element("siding", (900.0, 90.0))];
    let relations = [relation("east", "both"), relation("siding", "none"), relation("elsewhere", "both")];
    let file = lab.directory.join("topology.geojson");
    fs::write(&file, collection(&[elements, relations].concat())).unwrap();
    Text(output(lab.admin().arg("import-lines").arg(file)).unwrap())
        .has("skipped feature 6: its netelementB, elsewhere, is not among")
        .has("3 lines imported (0 replaced), 1 features skipped, 1 connections");
    let api = lab.client();
    assert_eq!(api.get("/lines/west/neighbours").unwrap()["items"], json!(["east"]));
    let wrong =
        api.call("PATCH", "/lines/west", &json!({"connections": [{"at": "end", "line": "typo"}]})).unwrap();
    assert_eq!(wrong.body["field"], "connections.line");
    api.expect("DELETE", "/lines/east", &Value::Null).unwrap();
    assert_eq!(api.get("/lines/west").unwrap()["connections"], json!([]));
}

#[test]
fn positions_alerts_events_and_evaluate_say_line_and_kilometre_and_an_estimate_says_that_it_is_one() {
    let w = &mut World::real(Options::default());
    railway(w);
    let api = w.host().lab.client();
    let is_at = |item: &Value, km: f64| {
        item["line"] == "main" && item["km"].as_f64().is_some_and(|found| (found - km).abs() < 0.01)
    };
    runs(w, "ann", (4000.0, 0.0), 90);
    w.report("cy", at((4000.0, 900.0)), &moving(90, 180));
    w.request("bob", "MESSAGE", ICSI, &[info("yard", RAISE), location(at((2500.0, 10.0)), "")]).is(200);
    w.awaits_rows("SELECT FROM positions", 3);
    assert!(
        is_at(&api.items("/alerts").unwrap()[0], 2.5)
            && is_at(&api.items("/events?type=mcx.alert.raised").unwrap()[0]["data"], 2.5)
    );
    assert!(is_at(&api.expect("POST", "/areas/evaluate", &json!({"user": "ann"})).unwrap(), 4.0));

    let estimated =
        || Ok(Some(api.get("/users/ann/location")?).filter(|position| position["estimated"] == true));
    let ann = wait_until("the estimate", PATIENCE, estimated).unwrap();
    assert!(
        ann["km"].as_f64() > Some(4.24) && ann["estimate"]["longitude"].as_f64() > ann["longitude"].as_f64(),
        "{ann}"
    );
    assert!((ann["longitude"].as_f64().unwrap() - at((4000.0, 0.0)).1).abs() < 3e-5);
    let [_, bob, cy] = &api.items("/positions").unwrap()[..] else { panic!("there are three") };
    assert!(is_at(bob, 2.5) && bob["estimated"] == false && cy.get("line").is_none());
    // Up to the junction, and both ways from there.
    assert_eq!(
        api.get("/users/ann/way-ahead").unwrap()["geometry"]["coordinates"].as_array().unwrap().len(),
        3
    );
}

#[test]
fn the_reference_rides_give_their_right_results() {
    let Some(cases) = shared("cases/rides") else { return };
    let directory = tempfile::tempdir().unwrap();
    let replay = |ride: &str, areas: &str, posts: Value, json: &[&str]| {
        let mut configuration: Value =
            serde_json::from_slice(&fs::read(cases.join(format!("{areas}.areas.json"))).unwrap()).unwrap();
        if !posts.is_null() {
            configuration["lines"]["l"]["posts"] = posts;
        }
        let file = directory.path().join("areas.json");
        fs::write(&file, configuration.to_string()).unwrap();
        let mut command = Command::new(mcx_tools::lab::binaries().unwrap().join("mcx-admin"));
        output(
            command.args(json).arg("replay").arg(cases.join(format!("{ride}.csv"))).arg("--areas").arg(file),
        )
        .unwrap()
    };
    let notices = |ride, areas, posts| {
        serde_json::from_str::<Vec<Value>>(&replay(ride, areas, posts, &["--json"])).unwrap()
    };
    let seconds = |notice: &Value| {
        let time: chrono::DateTime<chrono::Utc> = notice["time"].as_str().unwrap().parse().unwrap();
        time.timestamp() % 3600
    };
    // The train reaches the corridor 118 s after the start.
    let curve = notices("curve", "curve", Value::Null);
    assert!(curve.len() == 2 && (53..=60).contains(&seconds(&curve[0])), "{curve:?}");
    Text(replay("curve", "curve", Value::Null, &[]))
        .has("entry emergency-alert area a of group g at line l, km 1.7");
    for ride in ["tunnel-6km", "tunnel-10km"] {
        let tunnel = notices(ride, "tunnel", Value::Null);
        assert!(
            tunnel.len() == 2 && (66..=73).contains(&seconds(&tunnel[0])) && tunnel[0]["fix"] == 3,
            "{tunnel:?}"
        );
    }
    let post = |km| json!({"km": km, "latitude": 44.99993, "longitude": 5.126828});
    let jump = notices("km-jump", "km-jump", json!([post(10), post(12)]));
    assert_eq!(json!([jump[0]["fix"], jump[1]["fix"]]), json!([14, 19]));
    assert_eq!(notices("flyover", "flyover", Value::Null).len(), 0);
}
