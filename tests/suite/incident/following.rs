//! An area that follows a user keeps moving while Postgres is away, and stays when its user goes silent.

use mcx_tools::lab::{Options, link::Cut};
use serde_json::json;

use super::{
    CONNECTED, CUT_OFF, INSIDE, OUTSIDE, cut_off,
    radio::{ANN, FIRST_REGISTRATION, needs_authorisation, yard_with_tokens},
    two_nodes,
};
use crate::{notices::Notice, world::World};

/// An area follows Ann, who is 1.1 km from Bob.
fn ann_is_followed(anns_node: usize, bobs_node: usize) -> World {
    let mut w = World::real(two_nodes());
    w.yard();
    let area =
        json!({"kind": "emergency-alert", "group": "yard", "follow": {"user": "ann"}, "buffer_m": 500});
    w.put("/areas/around-ann", area);
    w.settle("ann", anns_node, OUTSIDE);
    w.settle("bob", bobs_node, INSIDE);
    w.is_quiet();
    w
}

/// Bob does not report again: only the area moves. His own node tells him.
#[track_caller]
fn ann_passes_bob(w: &mut World, anns_node: usize, bobs_node: usize) {
    let via = w.via(bobs_node);
    w.on(anns_node).report("ann", INSIDE, "");
    w.is_told("bob", Notice::Entry).has(&via);
    w.report("ann", OUTSIDE, "");
    w.is_told("bob", Notice::Exit).has(&via);
}

#[test]
fn a_following_area_moves_on_the_other_node_while_postgres_is_stopped() {
    let w = &mut ann_is_followed(0, 1);
    w.host().lab.stop("postgres").unwrap();
    ann_passes_bob(w, 0, 1);
}

#[test]
fn a_following_area_moves_on_a_cut_off_node() {
    let w = &mut ann_is_followed(CONNECTED, CUT_OFF);
    cut_off(w, Cut::Refuse);
    ann_passes_bob(w, CONNECTED, CUT_OFF);
}

#[test]
fn an_area_follows_the_client_of_a_cut_off_node() {
    let w = &mut ann_is_followed(CUT_OFF, CONNECTED);
    cut_off(w, Cut::Refuse);
    ann_passes_bob(w, CUT_OFF, CONNECTED);
}

#[test]
fn an_area_stays_with_the_holder_of_an_alias_who_is_lost_until_it_lapses() {
    let w = &mut yard_with_tokens(Options::default());
    needs_authorisation(w, "ann");
    w.put("/functional-aliases/train", json!({"uri": "sip:train@mcx.example", "users": ["ann"]}));
    let area = json!({"kind": "emergency-alert", "group": "yard", "follow": {"functional_alias": "train"},
        "buffer_m": 500, "lapse_after_s": 15});
    w.put("/areas/around-the-train", area);
    ANN.registers(w, FIRST_REGISTRATION);
    w.activate("ann", "train", "").is(200);
    w.report("ann", INSIDE, "");
    w.awaits_rows("SELECT FROM anchors", 1);
    ANN.is_deregistered(w);
    w.awaits_rows("SELECT FROM activations", 0);
    w.report("bob", INSIDE, "");
    w.is_told("bob", Notice::Entry);
    w.is_told("bob", Notice::Exit);
}
