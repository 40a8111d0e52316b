//! Many alerts at once, and one group's load beside another's. These count requests; `ops/bench` times them.

use std::collections::BTreeMap;

use serde_json::json;

use crate::{messages::*, world::World};

/// Makes a group whose members `<group>0`, `<group>1`, … are all affiliated.
fn crowd(w: &mut World, group: &str, size: usize) -> Vec<String> {
    let members: Vec<String> = (0..size).map(|number| format!("{group}{number}")).collect();
    members.iter().for_each(|name| w.user(name, json!({})));
    w.group(group, &members.iter().map(String::as_str).collect::<Vec<_>>());
    for name in &members {
        w.affiliate(name, &[group]).is(200);
    }
    members
}

fn recipient(request: &str) -> String {
    request.split([':', '@']).nth(1).unwrap().to_owned()
}

fn is_receipt(request: &str) -> bool {
    request.contains("alert-ind-rcvd")
}

#[test]
fn in_a_storm_all_hear_a_first_alert_before_any_hears_a_tenth_and_then_all_hear_all() {
    let w = &mut World::pure();
    let members = crowd(w, "storm", 30);
    w.simulation().is_behind = true;
    for name in &members {
        w.emergency(name, "storm", RAISE).is(200);
    }
    let simulation = w.simulation();
    simulation.catch_up();
    let mut heard: BTreeMap<String, usize> = BTreeMap::new();
    while let Some((number, request)) = simulation.sent.pop_front() {
        if !is_receipt(&request) {
            *heard.entry(recipient(&request)).or_default() += 1;
            assert!(heard.len() == members.len() || heard[&recipient(&request)] < 10, "{heard:?}");
        }
        simulation.answer(number, 200);
    }
    assert_eq!(heard, members.iter().map(|name| (name.clone(), members.len() - 1)).collect());
}

#[test]
fn a_silent_member_of_a_storm_holds_eight_transactions_at_most() {
    let w = &mut World::pure();
    for name in &crowd(w, "storm", 30)[1..] {
        w.emergency(name, "storm", RAISE).is(200);
    }
    let in_flight = w.simulation().sent.iter().filter(|(_, request)| recipient(request) == "storm0");
    assert_eq!(in_flight.count(), 8);
}

#[test]
fn a_small_groups_alert_does_not_wait_for_a_large_groups() {
    let w = &mut World::pure();
    crowd(w, "large", 500);
    crowd(w, "small", 2);
    w.simulation().is_behind = true;
    w.emergency("large0", "large", RAISE).is(200);
    w.emergency("small0", "small", RAISE).is(200);
    w.simulation().catch_up();
    let place = w.simulation().sent.iter().position(|(_, request)| recipient(request) == "small1");
    assert!(place.is_some_and(|place| place < 10), "it was sent as number {place:?}");
}

#[test]
fn a_refused_alert_is_retried_on_time_however_many_others_are_silent() {
    let w = &mut World::pure();
    crowd(w, "silent", 1500);
    crowd(w, "small", 2);
    w.emergency("silent0", "silent", RAISE).is(200);
    let simulation = w.simulation();
    for _ in 0..2 {
        for (number, _) in std::mem::take(&mut simulation.sent) {
            simulation.answer(number, 408);
        }
        simulation.pass(2.0);
    }
    w.emergency("small0", "small", RAISE).is(200);
    w.answers("small1", 480);
    w.simulation().pass(1.0);
    w.hears("small1").says("alert-ind", "true");
}

#[test]
fn a_storm_is_no_more_work_while_postgres_is_away() {
    let slices = |is_cut_off: bool| {
        let w = &mut World::pure();
        let members = crowd(w, "storm", 60);
        if is_cut_off {
            w.simulation().cut_off();
        }
        for name in &members {
            w.emergency(name, "storm", RAISE).is(200);
        }
        let simulation = w.simulation();
        while let Some((number, _)) = simulation.sent.pop_front() {
            simulation.answer(number, 200);
        }
        simulation.slices
    };
    let (usual, cut_off) = (slices(false), slices(true));
    assert!(cut_off < usual + usual / 4, "{cut_off} slices of work, against {usual}");
}
