//! A rolling upgrade: a node of the previous release beside one of today's, on today's schema.

use std::{fs, path::PathBuf};

use mcx_tools::lab::Options;
use serde_json::json;

use crate::{messages::*, notices::Notice, world::World};

const INSIDE: (f64, f64) = (50.0, 4.0);
const OUTSIDE: (f64, f64) = (50.01, 4.0);

#[derive(Clone, Copy)]
struct Client {
    name: &'static str,
    node: usize,
}

const ON_TODAYS: Client = Client { name: "ann", node: 0 };
const ON_PREVIOUS: Client = Client { name: "bob", node: 1 };
const PREVIOUS_NODE: &str = "node1";

fn previous_module() -> PathBuf {
    let directory = std::env::var_os("MCX_PREVIOUS_RELEASE")
        .expect("set MCX_PREVIOUS_RELEASE to a directory that has a previous release's libmcx.so");
    PathBuf::from(directory)
        .join("libmcx.so")
        .canonicalize()
        .expect("there is no libmcx.so in MCX_PREVIOUS_RELEASE")
}

fn runs_previous_module(w: &mut World, node: usize) -> bool {
    let pid = w.host().lab.nodes[node].pid.unwrap();
    fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().contains(previous_module().to_str().unwrap())
}

/// Ann and Bob are each the client of one node, and stand outside the yard's area.
fn mixed_cluster() -> World {
    let modules = vec![(PREVIOUS_NODE.to_owned(), previous_module().display().to_string())];
    let mut w = World::real(Options { nodes: 2, modules, ..Options::default() });
    assert!(runs_previous_module(&mut w, ON_PREVIOUS.node) && !runs_previous_module(&mut w, ON_TODAYS.node));
    w.yard();
    let geometry = json!({"type": "Point", "coordinates": [4, 50]});
    w.put("/areas/yard", json!({"kind": "group", "group": "yard", "buffer_m": 100, "geometry": geometry}));
    for client in [ON_TODAYS, ON_PREVIOUS] {
        w.settle(client.name, client.node, OUTSIDE);
    }
    w
}

/// Each affiliates on the node that is not its own, so that the affiliation has to cross.
fn both_affiliate(w: &mut World) {
    w.on(ON_PREVIOUS.node).affiliate(ON_TODAYS.name, &["yard"]);
    w.on(ON_TODAYS.node).affiliate(ON_PREVIOUS.name, &["yard"]);
    w.barrier();
}

#[track_caller]
fn raises(w: &mut World, from: Client, to: Client) {
    w.on(from.node).emergency(from.name, "yard", RAISE).is(200);
    w.is_told(from.name, Notice::AlertReceipt);
    let via = w.via(to.node);
    w.is_told(to.name, Notice::Alert).has(&via);
}

#[track_caller]
fn cancels(w: &mut World, from: Client, to: Client) {
    w.on(from.node).emergency(from.name, "yard", CANCEL).is(200);
    w.is_told(from.name, Notice::CancellationReceipt);
    let via = w.via(to.node);
    w.is_told(to.name, Notice::Cancellation).has(&via);
}

#[track_caller]
fn alerts_cross_both_ways(w: &mut World) {
    for (from, to) in [(ON_TODAYS, ON_PREVIOUS), (ON_PREVIOUS, ON_TODAYS)] {
        raises(w, from, to);
        cancels(w, from, to);
    }
}

#[test]
#[ignore = "needs MCX_PREVIOUS_RELEASE: see docs/contributing.md"]
fn affiliations_alerts_and_cancellations_cross_between_releases() {
    let w = &mut mixed_cluster();
    both_affiliate(w);
    alerts_cross_both_ways(w);
    w.awaits_rows("SELECT FROM alerts WHERE ended_at IS NOT NULL", 2);
    w.no_doubts_remain();
    w.is_quiet();
}

#[test]
#[ignore = "needs MCX_PREVIOUS_RELEASE: see docs/contributing.md"]
fn a_client_that_enters_an_area_on_one_release_leaves_it_on_the_other() {
    let w = &mut mixed_cluster();
    for (client, other) in [(ON_TODAYS, ON_PREVIOUS), (ON_PREVIOUS, ON_TODAYS)] {
        w.on(client.node).report(client.name, INSIDE, "");
        w.is_told(client.name, Notice::Entry);
        w.answers_are_on_record();
        w.barrier();
        w.on(other.node).report(client.name, OUTSIDE, "");
        let via = w.via(other.node);
        w.is_told(client.name, Notice::Exit).has(&via);
    }
}

#[test]
#[ignore = "needs MCX_PREVIOUS_RELEASE: see docs/contributing.md"]
fn both_releases_serve_together_while_postgres_is_stopped() {
    let w = &mut mixed_cluster();
    w.host().lab.stop("postgres").unwrap();
    for client in [ON_TODAYS, ON_PREVIOUS] {
        // On its own node: the previous release passes no affiliation on without Postgres.
        w.on(client.node).affiliate(client.name, &["yard"]);
        w.report(client.name, INSIDE, "");
        w.is_told(client.name, Notice::Entry);
        w.report(client.name, OUTSIDE, "");
        w.is_told(client.name, Notice::Exit);
    }
    alerts_cross_both_ways(w);

    let lab = &mut w.host().lab;
    lab.start("postgres").unwrap();
    lab.await_nodes("journal_bytes: 0").unwrap();
    w.awaits_rows("SELECT FROM alerts WHERE ended_at IS NOT NULL", 2);
    w.awaits_rows("SELECT FROM affiliations", 2);
    w.no_doubts_remain();
    for client in [ON_TODAYS, ON_PREVIOUS] {
        let told = w.told_so_far(client.name);
        assert!(!told.contains(&Notice::Alert), "{} heard an alert after its end", client.name);
    }
}

#[test]
#[ignore = "needs MCX_PREVIOUS_RELEASE: see docs/contributing.md"]
fn alerts_outlast_the_upgrade_of_the_last_node() {
    let w = &mut mixed_cluster();
    both_affiliate(w);
    raises(w, ON_TODAYS, ON_PREVIOUS);
    raises(w, ON_PREVIOUS, ON_TODAYS);
    w.answers_are_on_record();

    let lab = &mut w.host().lab;
    lab.stop(PREVIOUS_NODE).unwrap();
    lab.use_module(PREVIOUS_NODE, &lab.binaries.join("libmcx.so")).unwrap();
    lab.start(PREVIOUS_NODE).unwrap();
    assert!(!runs_previous_module(w, ON_PREVIOUS.node));
    w.settle(ON_PREVIOUS.name, ON_PREVIOUS.node, OUTSIDE);

    cancels(w, ON_TODAYS, ON_PREVIOUS);
    cancels(w, ON_PREVIOUS, ON_TODAYS);
    w.awaits_rows("SELECT FROM alerts WHERE ended_at IS NULL", 0);
}

#[test]
#[ignore = "needs MCX_PREVIOUS_RELEASE: see docs/contributing.md"]
fn positions_go_into_rows_while_a_node_runs_that_knows_no_batches() {
    let w = &mut mixed_cluster();
    w.awaits_rows("SELECT FROM positions", 2);
    w.on(ON_TODAYS.node).report(ON_TODAYS.name, (50.02, 4.0), "");
    w.awaits_rows("SELECT FROM positions WHERE latitude > 50.015", 1);
}
