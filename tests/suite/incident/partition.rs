//! One node alone loses Postgres, while the nodes still reach each other.

use mcx_tools::{lab::link::Cut, wait_until};
use serde_json::{Value, json};

use super::{
    CONNECTED, CUT_OFF, FAR_AWAY, INSIDE, OUTSIDE, OUTSTANDING_ALERTS, cut_off, join,
    radio::{ANN, BOB, needs_authorisation, yard_with_tokens},
    two_nodes,
};
use crate::{
    messages::*,
    notices::Notice,
    world::{PATIENCE, World},
};

/// Ann raises an alert on that node and cancels it. Bob hears of both from `bobs_node`.
#[track_caller]
fn bob_hears_an_alert_and_its_end(w: &mut World, anns_node: usize, bobs_node: usize) {
    let via = w.via(bobs_node);
    w.on(anns_node).emergency("ann", "yard", RAISE).is(200);
    w.is_told("bob", Notice::Alert).has(&via);
    w.emergency("ann", "yard", CANCEL).is(200);
    w.is_told("bob", Notice::Cancellation).has(&via);
}

#[test]
fn a_cut_off_node_keeps_its_clients() {
    let w = &mut yard_with_tokens(two_nodes());
    w.settle("bob", CUT_OFF, OUTSIDE);
    w.affiliate("bob", &["yard"]);
    cut_off(w, Cut::Refuse);
    bob_hears_an_alert_and_its_end(w, CONNECTED, CUT_OFF);
}

#[test]
fn a_new_affiliate_of_a_cut_off_node_hears_the_alerts_of_another() {
    let w = &mut yard_with_tokens(two_nodes());
    cut_off(w, Cut::Refuse);
    w.on(CUT_OFF).affiliate("bob", &["yard"]);
    bob_hears_an_alert_and_its_end(w, CONNECTED, CUT_OFF);
}

#[test]
fn a_node_whose_link_swallows_all_stays_in_the_cluster_too() {
    let w = &mut yard_with_tokens(two_nodes());
    cut_off(w, Cut::Swallow);
    w.on(CUT_OFF).affiliate("bob", &["yard"]);
    bob_hears_an_alert_and_its_end(w, CONNECTED, CUT_OFF);
}

#[test]
fn the_alerts_of_a_cut_off_node_reach_a_new_affiliate_of_another() {
    let w = &mut yard_with_tokens(two_nodes());
    cut_off(w, Cut::Refuse);
    w.on(CONNECTED).affiliate("bob", &["yard"]);
    bob_hears_an_alert_and_its_end(w, CUT_OFF, CONNECTED);
}

#[test]
fn the_clients_of_a_cut_off_node_hear_an_ad_hoc_alert() {
    let w = &mut yard_with_tokens(two_nodes());
    let rights = ["activate-adhoc-group-emergency-alert"];
    w.user("ann", json!({"permissions": rights}));
    w.settle("bob", CUT_OFF, FAR_AWAY);
    cut_off(w, Cut::Refuse);
    // Only Bob's own node knows that he has come near.
    w.on(CUT_OFF).report("bob", OUTSIDE, "");
    w.on(CONNECTED).report("cy", OUTSIDE, "");
    let elements = "<anyExt><adhoc-alert-ind>true</adhoc-alert-ind>\
        <call-participants-criterias>radius:2000</call-participants-criterias></anyExt>";
    w.request("ann", "MESSAGE", ICSI, &[info("pf", elements), location(INSIDE, "")]).is(200);
    w.is_told("cy", Notice::AdhocAlert);
    w.is_told("bob", Notice::AdhocAlert);
}

/// Bob is a client of `home`, but his affiliation goes to `other`. The alert is raised at `home`.
fn an_affiliation_crosses(other: usize, home: usize) {
    let w = &mut yard_with_tokens(two_nodes());
    w.settle("bob", home, OUTSIDE);
    cut_off(w, Cut::Refuse);
    w.on(other).affiliate("bob", &["yard"]);
    bob_hears_an_alert_and_its_end(w, home, home);
}

#[test]
fn an_affiliation_crosses_from_a_cut_off_node() {
    an_affiliation_crosses(CUT_OFF, CONNECTED);
}

#[test]
fn an_affiliation_crosses_to_a_cut_off_node() {
    an_affiliation_crosses(CONNECTED, CUT_OFF);
}

/// Bob's radio authorises on one node, and the other then takes its alert.
fn an_authorisation_crosses(from: usize, to: usize) {
    let w = &mut yard_with_tokens(two_nodes());
    needs_authorisation(w, "bob");
    cut_off(w, Cut::Refuse);
    BOB.authorises(w.on(from));
    w.on(to);
    wait_until("the other node to know the radio", PATIENCE, || {
        Ok(BOB.sends(w, RAISE).0.starts_with("SIP/2.0 200 ").then_some(()))
    })
    .unwrap();
}

#[test]
fn an_authorisation_crosses_from_a_cut_off_node() {
    an_authorisation_crosses(CUT_OFF, CONNECTED);
}

#[test]
fn an_authorisation_crosses_to_a_cut_off_node() {
    an_authorisation_crosses(CONNECTED, CUT_OFF);
}

/// Ann raises an alert on the connected node, which Bob hears there, and cancels it on the other.
fn ann_cancels_on_the_cut_off_node(w: &mut World) {
    w.settle("ann", CONNECTED, OUTSIDE);
    w.settle("bob", CONNECTED, OUTSIDE);
    w.affiliate("bob", &["yard"]);
    cut_off(w, Cut::Refuse);
    ANN.raises_an_alert(w.on(CONNECTED));
    w.is_told("bob", Notice::Alert);
    ANN.sends(w.on(CUT_OFF), CANCEL).is(200);
}

#[test]
fn a_cancellation_on_a_cut_off_node_takes_effect_while_it_is_cut_off() {
    let w = &mut yard_with_tokens(two_nodes());
    ann_cancels_on_the_cut_off_node(w);
    w.is_told("bob", Notice::Cancellation);
    join(w);
    w.awaits_rows(OUTSTANDING_ALERTS, 0);
}

#[test]
fn a_cancellation_on_a_node_that_knows_no_such_alert_ends_it_once_postgres_is_back() {
    // Without `node_uri` the nodes cannot tell each other anything.
    let mut options = two_nodes();
    options.parameters.push(("node_uri".into(), String::new()));
    let w = &mut yard_with_tokens(options);
    ann_cancels_on_the_cut_off_node(w);
    join(w);
    w.awaits_rows(OUTSTANDING_ALERTS, 0);
    w.is_told("bob", Notice::Cancellation);
}

#[test]
fn no_action_of_the_api_falls_to_a_cut_off_node() {
    let w = &mut yard_with_tokens(two_nodes());
    w.settle("bob", CUT_OFF, OUTSIDE);
    w.affiliate("bob", &["yard"]);
    cut_off(w, Cut::Refuse);
    let api = w.host().lab.client();
    // Each action falls to a node by its random id, so there must be many.
    for _ in 0..6 {
        let alert = api.expect("POST", "/alerts", &json!({"group": "yard", "originator": "ann"})).unwrap();
        w.is_told("bob", Notice::Alert);
        let path = format!("/alerts/{}/cancel", alert["id"].as_str().unwrap());
        api.expect("POST", &path, &Value::Null).unwrap();
        w.is_told("bob", Notice::Cancellation);
    }
}

/// Another node may have sent an all-clear since, for an earlier alert of the same user.
#[test]
fn after_a_crash_the_alerts_delivered_before_the_outage_was_noticed_are_sent_again() {
    let w = &mut World::pure();
    w.yard();
    w.affiliate("bob", &["yard"]);
    let mut alerts = |originator: &str| {
        w.simulation().pass(10.0);
        w.emergency(originator, "yard", RAISE).is(200);
        let simulation = w.simulation();
        while let Some((number, _)) = simulation.sent.pop_front() {
            simulation.answer(number, 200);
        }
        simulation.now
    };
    alerts("cy");
    let outage = alerts("ann");
    w.simulation().restart_with_journal(outage);
    let to_bob = w.simulation().sent.iter().filter(|(_, request)| request.starts_with("MESSAGE sip:bob@"));
    let from_ann: Vec<bool> = to_bob.map(|(_, request)| request.contains("sip:ann@mcx.example")).collect();
    assert_eq!(from_ann, [true]);
}
