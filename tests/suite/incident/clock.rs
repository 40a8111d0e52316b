//! A node's wall clock is an hour ahead for two seconds, and is then put right.

use std::{thread, time::Duration};

use chrono::{TimeDelta, Utc};
use mcx_tools::{
    lab::{Lab, Options},
    wait_until,
};
use serde_json::json;

use super::{
    FAR_AWAY, INSIDE, OUTSTANDING_ALERTS, area,
    radio::{AN_HOUR_S, ANN, BOB, needs_authorisation, yard_with_tokens},
};
use crate::{
    messages::*,
    notices::Notice,
    world::{PATIENCE, World},
};

const WRONG_FOR: Duration = Duration::from_secs(2);
/// Long enough that what waits in the journal counts as late, and may have been overtaken.
const OUTAGE: Duration = Duration::from_secs(2);

fn yard_with_a_clock() -> World {
    yard_with_tokens(Options { clocks: true, ..Options::default() })
}

/// Kamailio works out its uptime from the wall clock, which shows whether a step has reached it.
fn is_an_hour_ahead(lab: &Lab) -> bool {
    let answer = lab.rpc("node0", &["core.uptime"]).unwrap();
    let uptime_s = answer.lines().find_map(|line| line.trim().strip_prefix("uptime: ")).unwrap();
    uptime_s.parse::<u32>().unwrap() >= AN_HOUR_S
}

fn the_clock_jumps_and_comes_back(w: &mut World) {
    w.host().lab.set_clock("node0", AN_HOUR_S.into()).unwrap();
    assert!(is_an_hour_ahead(&w.host().lab));
    // Something happens meanwhile, so that the node is sure to look at its clock.
    wait_until("a report to be taken", PATIENCE, || {
        let answer = w.request("eve", "MESSAGE", "", &[location(FAR_AWAY, "")]);
        Ok(answer.0.starts_with("SIP/2.0 200 ").then_some(()))
    })
    .unwrap();
    thread::sleep(WRONG_FOR);
    w.host().lab.set_clock("node0", 0).unwrap();
    assert!(!is_an_hour_ahead(&w.host().lab));
}

#[test]
fn an_alert_is_taken_right_after_a_clock_step() {
    let w = &mut yard_with_a_clock();
    w.affiliate("bob", &["yard"]);
    w.host().lab.set_clock("node0", AN_HOUR_S.into()).unwrap();
    ANN.raises_an_alert(w);
    w.is_told("bob", Notice::Alert);
}

#[test]
fn a_valid_area_still_applies_after_a_clock_step() {
    let w = &mut yard_with_a_clock();
    let mut works = area("group");
    works["valid_until"] = json!(Utc::now() + TimeDelta::minutes(30));
    w.put("/areas/works", works);
    the_clock_jumps_and_comes_back(w);
    w.report("bob", INSIDE, "");
    w.is_told("bob", Notice::Entry);
}

#[test]
fn an_authorisation_of_an_hour_outlasts_a_clock_step() {
    let w = &mut yard_with_a_clock();
    needs_authorisation(w, "bob");
    BOB.joins_the_yard(w);
    the_clock_jumps_and_comes_back(w);
    BOB.sends(w, CANCEL).is(200);
    ANN.raises_an_alert(w);
    w.is_told("bob", Notice::Alert);
}

#[test]
fn the_api_can_raise_an_alert_after_a_clock_step() {
    let w = &mut yard_with_a_clock();
    w.affiliate("bob", &["yard"]);
    the_clock_jumps_and_comes_back(w);
    w.host().lab.client().expect("POST", "/alerts", &json!({"group": "yard", "originator": "ann"})).unwrap();
    w.is_told("bob", Notice::Alert);
}

#[test]
fn a_journalled_cancellation_holds_after_a_clock_step() {
    let w = &mut yard_with_a_clock();
    w.affiliate("bob", &["yard"]);
    the_clock_jumps_and_comes_back(w);
    ANN.raises_an_alert(w);
    w.is_told("bob", Notice::Alert);
    // A new process knows only the true time, whatever the last one wrote.
    w.restart();

    w.host().lab.stop("postgres").unwrap();
    ANN.sends(w, CANCEL).is(200);
    w.is_told("bob", Notice::Cancellation);
    let lab = &mut w.host().lab;
    lab.kill("node0").unwrap();
    thread::sleep(OUTAGE);
    lab.start("postgres").unwrap();
    lab.start("node0").unwrap();
    lab.await_nodes("journal_bytes: 0").unwrap();
    w.awaits_rows(OUTSTANDING_ALERTS, 0);
    assert!(!w.told_so_far("bob").contains(&Notice::Alert), "Bob heard the alert after its end");
}
