//! Evidence other than a client's own fixes: its serving cell, and positions from the ground.

use mcx_tools::{lab::Options, wait_until};
use serde_json::{Value, json};

use super::*;
use crate::{
    messages::{LOCATION, location},
    world::PATIENCE,
};

scenarios!(both: an_area_of_cells_is_entered_and_left_by_the_serving_cell_alone);

/// MCC 208, MNC 10.
fn lte(cell: u32) -> String {
    format!("<CurrentServingEcgi type=\"Normal\"><Ecgi>208010{cell:028b}</Ecgi></CurrentServingEcgi>")
}

fn nr(cell: u64) -> String {
    format!(
        "<anyExt><CurrentServingNcgi type=\"Normal\"><anyExt><Ncgi>208010{cell:036b}</Ncgi></anyExt></CurrentServingNcgi></anyExt>"
    )
}

#[track_caller]
fn reports_cell(w: &mut World, name: &str, cell: &str) {
    let report =
        format!("<Report ReportType=\"NonEmergency\"><CurrentLocation>{cell}</CurrentLocation></Report>");
    let body = format!("<location-info xmlns=\"urn:3gpp:ns:$LocationInfo:1.0\">{report}</location-info>");
    w.request(name, "MESSAGE", "", &[(LOCATION, body)]).is(200);
}

fn an_area_of_cells_is_entered_and_left_by_the_serving_cell_alone(w: &mut World) {
    w.yard();
    let cells = |cells: &[&str]| json!({"kind": "group", "group": "yard", "cells": cells});
    reports_cell(w, "ann", &lte(7));
    w.barrier();
    w.put("/areas/tunnel", cells(&["lte:208-10-7", "nr:208-10-68000000000"]));
    told(w, "ann", true);
    reports_cell(w, "ann", &nr(68_000_000_000));
    reports_cell(w, "ann", "<CurrentServingEcgi>000</CurrentServingEcgi>");
    w.report("ann", at((0.0, 0.0)), "");
    w.is_quiet();

    // The cell changes, and the fix does not.
    for (cell, inside) in [(8, false), (7, true), (9, false)] {
        let (kind, report) = location(at((0.0, 0.0)), "");
        let report = report.replace("<CurrentLocation>", &format!("<CurrentLocation>{}", lte(cell)));
        w.request("ann", "MESSAGE", "", &[(kind, report)]).is(200);
        told(w, "ann", inside);
    }
    w.restart();
    w.put("/areas/tunnel", cells(&[&format!("208010{:028b}", 9)]));
    told(w, "ann", true);

    w.put("/location-profiles/default", json!({"normal": {"minimum_interval_s": 5, "serving_cell": true}}));
    w.hears("ann").has("<ServingEcgi/>").has("<ServingNcgi/>").has("<AnyCellChange ");
}

#[test]
fn a_position_from_the_ground_is_judged_and_shown_as_a_fix_is_on_whichever_node() {
    let w = &mut World::real(Options { nodes: 2, ..Options::default() });
    railway(w);
    danger(w, (7000.0, 0.0), json!({}));
    w.settle("bob", 1, at((0.0, 20_000.0)));
    w.user("remote", json!({"public_id": null}));
    let api = w.host().lab.client();
    let token =
        api.expect("POST", "/tokens", &json!({"id": "d", "role": "dispatcher"})).unwrap()["token"].take();
    let dispatcher = mcx_tools::Api::new(&api.url, token.as_str().unwrap());
    let put =
        |user: &str, body: Value| dispatcher.call("PUT", &format!("/users/{user}/location"), &body).unwrap();

    // Ann has never been heard from, and Bob was 20 km away a moment ago.
    for name in ["ann", "bob"] {
        assert_eq!(put(name, json!({"line": "main", "km": 7})).status, 200);
        told(w, name, true);
        let is_there = |position: &Value| position["km"] == 7.0 && position["line"] == "main";
        let shown = || {
            Ok(Some(api.call("GET", &format!("/users/{name}/location"), &Value::Null)?.body).filter(is_there))
        };
        wait_until("the position", PATIENCE, shown).unwrap();
    }
    for (user, body, status, reason) in [
        ("ann", json!({"line": "main", "km": 99}), 422, "runs from km 0 to km 40.3"),
        ("ann", json!({"line": "none", "km": 1}), 422, "there is no line none"),
        ("ann", json!({"km": 1, "latitude": 50}), 422, "give either"),
        ("ann", json!({"latitude": 0, "longitude": 0}), 422, "0,0"),
        ("ann", json!({"latitude": 50, "longitude": 4, "time": "2020-01-01T00:00:00Z"}), 422, "10 minutes"),
        ("remote", json!({"line": "main", "km": 1}), 409, "no public_id"),
        ("nobody", json!({"line": "main", "km": 1}), 404, "no user"),
    ] {
        let reply = put(user, body);
        assert_eq!(reply.status, status);
        Text(reply.body.to_string()).has(reason);
    }

    let items = json!([
        {"user": "ann", "latitude": 51, "longitude": 4},
        {"user": "nobody", "line": "main", "km": 1},
        {"user": "cy", "line": "main", "km": 9, "speed_kmh": 180, "towards": "lower-km"},
        {"user": "eve", "line": "main", "km": -1},
    ]);
    let outcome = dispatcher.expect("POST", "/positions", &json!({"items": items})).unwrap();
    assert_eq!(
        json!([outcome["accepted"], outcome["skipped"][0]["item"], outcome["skipped"][1]["item"]]),
        json!([2, 2, 4])
    );
    told(w, "ann", false);
    told(w, "cy", true);
    w.is_quiet();
}
