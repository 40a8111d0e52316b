//! The ad hoc criteria that know tracks and groups.

use serde_json::json;

use super::*;
use crate::messages::{ICSI, info, location};

scenarios!(
    both:
        reach_takes_whoever_can_get_there_or_is_beside_it,
        a_stretch_or_a_group_picks_the_recipients;
    pure:
        reach_follows_a_silent_train_and_lets_go_of_one_that_has_passed,
        with_no_track_near_reach_is_a_circle
);

fn may_raise(w: &mut World) {
    w.user("ann", json!({"permissions": ["activate-adhoc-group-emergency-alert"]}));
}

/// Ann raises it at km 8 of the main line.
fn raise(w: &mut World, criteria: &str) -> Text {
    let elements = format!(
        "<adhoc-alert-ind>true</adhoc-alert-ind><call-participants-criterias>{criteria}</call-participants-criterias>"
    );
    w.request("ann", "MESSAGE", ICSI, &[info("pf", &elements), location(at((8000.0, 0.0)), "")])
}

/// Exactly these hear it.
#[track_caller]
fn stops(w: &mut World, criteria: &str, names: &[&str]) {
    w.barrier();
    raise(w, criteria).is(200);
    w.hears("ann").says("adhoc-alert-ind-rcvd", "true");
    for name in names {
        w.hears(name).says("adhoc-alert-ind", "true").has(criteria);
    }
    w.is_quiet();
}

fn reach_takes_whoever_can_get_there_or_is_beside_it(w: &mut World) {
    railway(w);
    may_raise(w);
    w.put(
        "/lines/beside",
        json!({"geometry": through(&[(0.0, 40.0), (7000.0, 40.0), (9000.0, 40.0), (9000.0, 9000.0)])}),
    );
    w.put("/lines/apart", json!({"geometry": through(&[(6000.0, 700.0), (8800.0, 700.0)])}));
    let clients = [
        ("round-the-curve", (10_600.0, 1000.0), 180, 180),
        ("on-the-next-track", (9000.0, 2000.0), 180, 180),
        ("standing", (8700.0, 0.0), 90, 0),
        ("worker", (8100.0, -150.0), 0, 0),
        ("leaving", (8500.0, 0.0), 90, 180),
        ("needs-to-reverse", (5400.0, -500.0), 0, 180),
        ("on-another-line", (7500.0, 700.0), 90, 180),
        ("far", (10_600.0, 9000.0), 180, 180),
        ("on-a-road", (8000.0, -600.0), 90, 50),
    ];
    clients.iter().for_each(|(name, ..)| w.user(name, json!({})));
    for (name, place, heading, kmh) in clients {
        w.report(name, at(place), &moving(heading, kmh));
    }
    stops(w, "reach:60", &["round-the-curve", "on-the-next-track", "standing", "worker"]);
}

fn reach_follows_a_silent_train_and_lets_go_of_one_that_has_passed(w: &mut World) {
    railway(w);
    may_raise(w);
    runs(w, "bob", (10_600.0, 20_000.0), 180);
    runs(w, "cy", (10_600.0, 25_000.0), 180);
    for _ in 0..38 {
        w.lets_pass(10.0);
    }
    stops(w, "reach:60", &["bob"]);
    w.lets_pass(55.0);
    w.is_quiet();
    w.lets_pass(15.0);
    w.hears("cy").says("adhoc-alert-ind", "true");
    w.lets_pass(3600.0);
    w.is_quiet();
    runs(w, "bob", (7000.0, 0.0), 270);
    w.hears("bob").says("adhoc-alert-ind", "false");
}

fn with_no_track_near_reach_is_a_circle(w: &mut World) {
    w.yard();
    may_raise(w);
    w.report("bob", at((8000.0, 2500.0)), "");
    w.report("cy", at((8000.0, 2900.0)), "");
    stops(w, "reach:60", &["bob"]);
}

fn a_stretch_or_a_group_picks_the_recipients(w: &mut World) {
    railway(w);
    may_raise(w);
    w.affiliate("bob", &["yard"]);
    w.report("bob", at((3000.0, 20.0)), "");
    w.report("eve", at((4500.0, 0.0)), "");
    for unusable in
        ["line:nowhere:1-2", "line:main:90-99", "line:main:2", "member:nobody", "reach:0", "reach:601"]
    {
        raise(w, unusable).is(403).has("\"187 ");
    }
    stops(w, "line:main:-1-4", &["bob"]);
    stops(w, "line:main:5-2.5, member:yard", &["bob"]);
    stops(w, "affiliated:sip:yard@mcx.example", &["bob"]);
    // Cy has never been heard from.
    stops(w, "member:yard", &["bob", "cy"]);
    w.affiliate("cy", &["yard"]);
    w.hears("cy").says("adhoc-alert-ind", "true").has("affiliated:");
    w.user("dan", json!({}));
    w.put("/groups/yard/members/dan", json!({}));
    w.hears("dan").says("adhoc-alert-ind", "true").has("member:yard");
    w.is_quiet();
}
