//! Location reports and area notifications.

use geo::{Contains, Distance, Geodesic};
use mcx_geofence::{Geometry, Point, Shape};
use serde_json::{Value, json};

use crate::{
    messages::*,
    world::{SERVICES, Text, World},
};

scenarios!(
    both:
        both_notices_carry_what_the_text_lists,
        every_hemisphere_with_holes_and_parts,
        a_notice_is_recorded_only_on_its_200,
        edits_reach_a_stopped_client,
        criteria_pick_who_is_told,
        emergency_states_are_criteria,
        an_area_follows_a_user,
        an_area_follows_an_alias,
        positions_are_configured_and_requested,
        jitter_at_the_edge_is_one_entry,
        exits_go_first_and_one_group_is_one_area,
        fast_trains_are_told_on_approach_and_on_crossing;
    pure:
        a_following_area_lapses_so_long_after_its_users_last_report,
        bad_fixes_change_nothing,
        silence_leaves_doubt,
        dwell_and_validity_need_no_report,
        motion_is_derived_and_accuracy_widens_the_margin
);

/// So many metres north of 50° N, 4° E.
fn north(metres: f64) -> (f64, f64) {
    (50.0 + metres / 111_229.0, 4.0)
}

fn circle(group: &str, metres: f64, radius_m: u32, more: Value) -> Value {
    let mut area = json!({"kind": "group", "group": group, "buffer_m": radius_m, "geometry": {"type": "Point", "coordinates": [4.0, north(metres).0]}});
    area.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap());
    area
}

#[track_caller]
fn told(w: &mut World, name: &str, inside: bool) -> Text {
    w.hears(name).says("area-ind", &inside.to_string())
}

fn both_notices_carry_what_the_text_lists(w: &mut World) {
    w.yard();
    w.user("cy", json!({"permissions": []}));
    w.put("/areas/a", circle("yard", 0.0, 100, json!({})));
    w.put("/areas/b", circle("yard", 1000.0, 100, json!({"kind": "emergency-alert"})));
    for service in SERVICES {
        w.service = service;
        w.request("cy", "MESSAGE", "", &[location(north(0.0), "")]).is(403);
        w.report("eve", north(0.0), "");
        for (metres, indicator) in [(0.0, "group-geo-area-ind"), (1000.0, "emergency-alert-area-ind")] {
            for (offset, inside) in [(0.0, "true"), (300.0, "false")] {
                w.report("ann", north(metres + offset), "");
                let icsi = format!("urn:urn-7:3gpp-service.ims.icsi.{service}");
                w.hears("ann")
                    .has("MESSAGE sip:ann@ims.example SIP/2.0")
                    .has(&format!("Accept-Contact: *;+g.3gpp.{service};require;explicit\r\n"))
                    .has(&ICSI.replace('$', service))
                    .has("P-Asserted-Identity: <sip:pf@mcx.example>\r\n")
                    .has(&format!("P-Asserted-Service: {icsi}\r\nP-Asserted-Service-Id: {icsi}\r\n"))
                    .has(&format!("Content-Type: application/vnd.3gpp.{service}-info+xml\r\n"))
                    .says(&format!("{service}-request-uri"), "sip:ann@mcx.example")
                    .says("associated-group-id", "sip:yard@mcx.example")
                    .says(indicator, inside);
            }
        }
        w.is_quiet();
    }
    w.service = "mcptt";
    w.user("bob", json!({"compatibility": ["plain-associated-group-id"]}));
    w.report("bob", north(0.0), "");
    w.hears("bob").has("<associated-group-id>sip:yard@mcx.example<");
}

fn every_hemisphere_with_holes_and_parts(w: &mut World) {
    let places = [
        ("ne", 48.8584, 2.2945),
        ("nw", 40.6892, -74.0445),
        ("se", -33.8568, 151.2153),
        ("sw", -22.9519, -43.2105),
    ];
    let ring = |y: f64, x: f64, r: f64| {
        json!([[x - r, y - r], [x + r, y - r], [x + r, y + r], [x - r, y + r], [x - r, y - r]])
    };
    let parts = places.map(|(_, y, x)| json!([ring(y, x, 0.01), ring(y, x, 0.002)]));
    w.put("/groups/all", json!({"group_id": "sip:all@mcx.example", "open": true}));
    w.put(
        "/areas/four",
        json!({"kind": "group", "group": "all", "geometry": {"type": "MultiPolygon", "coordinates": parts}}),
    );
    for (name, y, x) in places {
        w.user(name, json!({}));
        w.report(name, (y, x), "");
        w.is_quiet();
        w.report(name, (y + 0.005, x), "");
        told(w, name, true);
        w.report(name, (y, x), "");
        told(w, name, false);
    }
}

fn a_notice_is_recorded_only_on_its_200(w: &mut World) {
    w.yard();
    w.put("/areas/a", circle("yard", 0.0, 100, json!({})));
    w.report("ann", north(0.0), "");
    w.answers("ann", 480);
    w.report("ann", north(0.0), "");
    told(w, "ann", true);
    w.restart();
    w.report("ann", north(10.0), "");
    w.is_quiet();
    w.report("ann", north(500.0), "");
    told(w, "ann", false);
}

fn edits_reach_a_stopped_client(w: &mut World) {
    w.yard();
    w.report("ann", north(200.0), "");
    for (radius, inside) in [(300, true), (100, false), (300, true)] {
        w.put("/areas/a", circle("yard", 0.0, radius, json!({})));
        told(w, "ann", inside);
    }
    w.delete("/groups/yard/members/ann");
    told(w, "ann", false);
    w.put("/groups/yard/members/ann", json!(null));
    told(w, "ann", true);
    w.delete("/areas/a");
    told(w, "ann", false);
    w.is_quiet();
}

fn criteria_pick_who_is_told(w: &mut World) {
    w.yard();
    w.put("/functional-aliases/d", json!({"uri": "sip:driver.1@mcx.example", "users": ["ann", "bob"]}));
    let criteria = json!({"functional_aliases": ["sip:driver.*@mcx.example"], "speed_kmh": {"min": 30}, "heading_deg": {"from": 315, "to": 45}});
    w.put("/areas/a", circle("yard", 0.0, 500, json!({"criteria": criteria})));
    w.activate("bob", "driver.1", "").is(200);
    w.report("bob", north(0.0), &moving(180, 100));
    w.report("bob", north(0.0), &moving(10, 20));
    w.report("ann", north(0.0), &moving(350, 100));
    w.is_quiet();
    w.activate("ann", "driver.1", "").is(200);
    told(w, "ann", true);
    w.report("ann", north(50.0), &moving(180, 0));
    w.is_quiet();
    w.delete("/functional-aliases/d");
    told(w, "ann", false);
}

fn an_area_follows_a_user(w: &mut World) {
    w.yard();
    w.put(
        "/areas/a",
        json!({"kind": "emergency-alert", "group": "yard", "follow": {"user": "ann"}, "buffer_m": 2000}),
    );
    w.report("bob", north(3000.0), "");
    for (metres, inside) in [(1500.0, true), (0.0, false)] {
        w.report("ann", north(metres), "");
        told(w, "bob", inside);
    }
    w.is_quiet();
}

fn a_following_area_lapses_so_long_after_its_users_last_report(w: &mut World) {
    w.yard();
    let area = json!({"kind": "group", "group": "yard", "follow": {"user": "eve"}, "buffer_m": 500, "lapse_after_s": 60});
    w.put("/areas/a", area);
    w.report("bob", north(0.0), "");
    w.report("eve", north(0.0), "");
    told(w, "bob", true);
    w.simulation().pass(50.0);
    w.report("eve", north(0.0), "");
    w.simulation().pass(59.0);
    w.is_quiet();
    w.simulation().pass(2.0);
    told(w, "bob", false);
    w.report("eve", north(0.0), "");
    told(w, "bob", true);
}

fn an_area_follows_an_alias(w: &mut World) {
    w.yard();
    w.put("/functional-aliases/gang", json!({"uri": "sip:gang@mcx.example", "users": ["ann"]}));
    w.put(
        "/areas/a",
        json!({"kind": "emergency-alert", "follow": {"functional_alias": "gang"}, "buffer_m": 500}),
    );
    w.report("ann", north(0.0), "");
    w.report("bob", north(300.0), "");
    w.is_quiet();
    w.activate("ann", "gang", "").is(200);
    told(w, "bob", true);
    w.put("/functional-aliases/gang", json!({"uri": "sip:gang@mcx.example", "services": ["mcdata"]}));
    told(w, "bob", false);
}

fn emergency_states_are_criteria(w: &mut World) {
    w.yard();
    w.group("depot", &["cy"]);
    w.put("/areas/own", circle("yard", 0.0, 100, json!({"criteria": {"in_emergency": true}})));
    w.put("/areas/groups", circle("yard", 1000.0, 100, json!({"criteria": {"group_in_emergency": true}})));
    w.put("/areas/data", circle("depot", 0.0, 100, json!({"services": ["mcdata"]})));
    for (name, metres) in [("ann", 0.0), ("cy", 0.0), ("bob", 1000.0)] {
        w.report(name, north(metres), "");
    }
    w.is_quiet();
    for (elements, inside) in [(RAISE, true), (CANCEL, false)] {
        w.signals("ann", elements);
        told(w, "ann", inside);
        told(w, "bob", inside);
    }
    w.is_quiet();
}

fn positions_are_configured_and_requested(w: &mut World) {
    w.yard();
    w.user("cy", json!({"permissions": ["request-location"]}));
    w.report("ann", north(0.0), "");
    for seconds in [7, 9] {
        w.put(
            "/location-profiles/fast",
            json!({"normal": {"minimum_interval_s": seconds, "period_s": seconds}}),
        );
        w.user("ann", json!({"location_profile": "fast"}));
        w.hears("ann").has("<GeographicalCoordinate/>").says("minimumIntervalLength", &seconds.to_string());
    }
    let ask = |target: &str| {
        let list = format!(
            "<resource-lists><list><entry uri=\"sip:{target}@mcx.example\"/></list></resource-lists>"
        );
        [
            (LOCATION, "<location-info><Request RequestId=\"q1\"/></location-info>".to_owned()),
            ("application/resource-lists+xml", list),
        ]
    };
    w.request("cy", "MESSAGE", "", &ask("ann")[..1]).is(403).has("\"192 ");
    w.request("bob", "MESSAGE", "", &ask("ann")).is(403).has("\"193 ");
    w.request("cy", "MESSAGE", "", &ask("ann")).is(200);
    w.hears("cy").has("ReportID=\"q1\"").says("reporting-uri", "sip:ann@mcx.example");
    w.request("cy", "MESSAGE", "", &ask("bob")).is(200);
    let poll = w.hears("bob").0;
    let id = poll.split_once("RequestId=").unwrap().1.split('/').next().unwrap();
    w.request(
        "bob",
        "MESSAGE",
        "",
        &[(LOCATION, location(north(0.0), "").1.replace("<Report ", &format!("<Report ReportID={id} ")))],
    )
    .is(200);
    w.hears("cy").has("ReportID=\"q1\"").says("reporting-uri", "sip:bob@mcx.example");
}

fn jitter_at_the_edge_is_one_entry(w: &mut World) {
    w.yard();
    w.put("/areas/a", circle("yard", 0.0, 50, json!({})));
    (0..20).for_each(|step| w.report("ann", north([48.0, 52.0][step % 2]), ""));
    told(w, "ann", true);
    w.is_quiet();
}

fn exits_go_first_and_one_group_is_one_area(w: &mut World) {
    w.yard();
    w.group("depot", &["ann"]);
    for (id, group, metres) in [("a", "yard", 0.0), ("b", "yard", 500.0), ("c", "depot", 1000.0)] {
        w.put(&format!("/areas/{id}"), circle(group, metres, 100, json!({})));
    }
    w.report("ann", north(0.0), "");
    told(w, "ann", true);
    w.report("ann", north(500.0), "");
    w.is_quiet();
    w.report("ann", north(1000.0), "");
    told(w, "ann", false).has("sip:yard@");
    told(w, "ann", true).has("sip:depot@");
}

fn bad_fixes_change_nothing(w: &mut World) {
    w.yard();
    w.put("/areas/a", circle("yard", 0.0, 100, json!({})));
    let at = |time: &str| format!("<locTimestamp>{time}Z</locTimestamp>");
    w.simulation().pass(600.0);
    w.report("ann", north(0.0), &at("2026-03-01T08:05:00"));
    told(w, "ann", true);
    w.report("ann", north(200.0), &at("2026-03-01T08:04:00"));
    w.report("ann", north(9000.0), &at("2026-03-01T08:05:01"));
    w.request(
        "ann",
        "MESSAGE",
        "",
        &[(LOCATION, "<location-info><Report><CurrentLocation/></Report></location-info>".into())],
    )
    .is(200);
    w.report("ann", north(10.0), &at("2036-03-01T08:05:02"));
    w.report("ann", north(10.0), &at("2026-03-01T08:05:03"));
    w.report("ann", north(9000.0), &at("2026-03-01T08:05:04"));
    w.is_quiet();
    w.report("ann", north(9050.0), &at("2026-03-01T08:05:05"));
    told(w, "ann", false);
}

fn motion_is_derived_and_accuracy_widens_the_margin(w: &mut World) {
    w.yard();
    let criteria = json!({"speed_kmh": {"min": 100, "max": 160}, "heading_deg": {"from": 315, "to": 45}});
    w.put("/areas/a", circle("yard", 0.0, 100, json!({"criteria": criteria})));
    for (name, from) in [("ann", -400.0), ("bob", 400.0), ("cy", -200.0)] {
        w.report(name, north(from), "");
        w.simulation().pass(10.0);
        w.report(name, north(0.0), "");
    }
    told(w, "ann", true);
    // Code 30 is 164 m.
    w.report("ann", north(250.0), "<horizontalaccuracy>30</horizontalaccuracy>");
    w.is_quiet();
    w.report("ann", north(250.0), "");
    told(w, "ann", false);
}

fn silence_leaves_doubt(w: &mut World) {
    w.yard();
    w.put("/areas/a", circle("yard", 0.0, 100, json!({})));
    for (name, status) in [("ann", 480), ("bob", 408)] {
        w.report(name, north(0.0), "");
        w.answers(name, status);
        w.simulation().pass(1.0);
        w.report(name, north(500.0), "");
        w.answers(name, status).says("area-ind", "true");
    }
    // A refusal shows that the entry was not taken; silence does not.
    told(w, "bob", false);
    w.simulation().pass(100.0);
    w.is_quiet();
}

fn fast_trains_are_told_on_approach_and_on_crossing(w: &mut World) {
    w.yard();
    w.put("/areas/a", circle("yard", 5000.0, 50, json!({"approach_s": 30})));
    w.report("ann", north(0.0), &moving(0, 500));
    w.is_quiet();
    w.report("ann", north(1000.0), &moving(0, 500));
    told(w, "ann", true);
    w.delete("/areas/a");
    told(w, "ann", false);
    w.put("/areas/b", circle("yard", 1500.0, 50, json!({"crossing": true})));
    w.report("ann", north(2000.0), "");
    for inside in [true, false] {
        told(w, "ann", inside);
    }
}

fn dwell_and_validity_need_no_report(w: &mut World) {
    w.yard();
    w.report("ann", north(2000.0), "");
    w.put(
        "/areas/c",
        circle("yard", 2000.0, 50, json!({"dwell_s": 10, "valid_until": "2026-03-01T08:01:00Z"})),
    );
    for (seconds, inside) in [(9.0, true), (48.0, false)] {
        w.simulation().pass(seconds);
        w.is_quiet();
        w.simulation().pass(2.0);
        told(w, "ann", inside);
    }
}

/// Against the `geo` crate's own containment and geodesics, at all latitudes and across the antimeridian.
#[test]
fn shapes_agree_with_an_independent_method() {
    let mut rng = fastrand::Rng::with_seed(7);
    let wrap = |x: f64| (x + 180.0).rem_euclid(360.0) - 180.0;
    for round in 0..60 {
        let (x, y, corners) = (
            if round % 3 == 0 { 179.9 } else { rng.f64() * 340.0 - 170.0 },
            rng.f64() * 160.0 - 80.0,
            rng.usize(3..400),
        );
        let mut ring: Vec<_> = (0..corners)
            .map(|at| (at as f64 / corners as f64 * std::f64::consts::TAU, 0.2 + rng.f64()))
            .map(|(angle, r)| (x + r * angle.cos(), y + r * angle.sin()))
            .collect();
        ring.push(ring[0]);
        let ours = Shape::new(
            &Geometry::Polygon { coordinates: vec![ring.iter().map(|&(x, y)| vec![wrap(x), y]).collect()] },
            0.0,
        )
        .unwrap();
        let (theirs, circle) =
            (geo::Polygon::new(ring.into(), Vec::new()), Shape::around([Point::new(x, y)], 1000.0).unwrap());
        for _ in 0..200 {
            let (px, py) = (x + rng.f64() * 3.0 - 1.5, y + rng.f64() * 3.0 - 1.5);
            assert_eq!(
                ours.contains(Point::new(wrap(px), py)),
                theirs.contains(&geo::Point::new(px, py)),
                "{px} {py}"
            );
            let near = Point::new(wrap(x + (px - x) / 10.0), y + (py - y) / 10.0);
            let metres =
                Geodesic.distance(geo::Point::new(x, y), geo::Point::new(near.longitude, near.latitude));
            assert!((circle.distance_m(near, 50_000.0).unwrap() - (metres - 1000.0).max(0.0)).abs() < 0.05);
        }
    }
}
