//! Several nodes on one Postgres, and the dispatcher in front of them.

use std::net::SocketAddr;

use mcx_tools::lab::{Lab, Options, kamailio::quoted, process::free_port};
use mcx_ue::Endpoint;
use mcx_wire::Response;
use serde_json::json;

use crate::{
    host::{story, with},
    messages::*,
    world::World,
};

const INSIDE: (f64, f64) = (50.0, 4.0);
const OUTSIDE: (f64, f64) = (50.01, 4.0);

fn two_nodes(parameters: &[(&str, &str)]) -> World {
    let mut w = World::real(Options { nodes: 2, ..with(parameters) });
    w.yard();
    w
}

fn via(w: &mut World, node: usize) -> String {
    format!("Via: SIP/2.0/UDP {}", w.host().lab.nodes[node].sip)
}

/// Makes `name` a client of that node.
fn settle_on(w: &mut World, node: usize, name: &str) {
    w.on(node).report(name, OUTSIDE, "");
    w.awaits_rows(&format!("SELECT FROM clients WHERE \"user\" = '{name}' AND node = 'node{node}'"), 1);
    w.barrier();
}

fn area(radius_m: u32) -> serde_json::Value {
    json!({"kind": "group", "group": "yard", "buffer_m": radius_m, "geometry": {"type": "Point", "coordinates": [4, 50]}})
}

#[test]
fn an_alert_that_races_an_affiliation_on_another_node_is_heard_once() {
    // Without bulletins, and with Postgres frozen, neither node can know of the other's request.
    let w = &mut two_nodes(&[("node_uri", "")]);
    settle_on(w, 0, "bob");
    settle_on(w, 1, "ann");
    w.host().lab.freeze("postgres", true);
    w.on(1).signals("ann", RAISE);
    w.on(0).affiliate("bob", &["yard"]);
    w.host().lab.freeze("postgres", false);
    w.hears("bob").says("alert-ind", "true").has(&via(w, 0));
    w.on(1).signals("ann", CANCEL);
    w.hears("bob").says("alert-ind", "false");
    w.is_quiet();
}

#[test]
fn without_postgres_each_node_goes_on_telling_its_own_clients() {
    let w = &mut two_nodes(&[]);
    w.on(0).affiliate("bob", &["yard"]);
    settle_on(w, 0, "cy");
    settle_on(w, 1, "ann");
    w.host().lab.stop("postgres").unwrap();
    w.on(1).signals("ann", RAISE);
    w.hears("bob").says("alert-ind", "true").has(&via(w, 0));
    w.on(0).affiliate("cy", &["yard"]);
    w.hears("cy").says("alert-ind", "true");
    w.on(1).signals("ann", CANCEL);
    for name in ["bob", "cy"] {
        w.hears(name).says("alert-ind", "false").has(&via(w, 0));
    }
    w.host().lab.start("postgres").unwrap();
    w.awaits_rows("SELECT FROM deliveries JOIN alerts a ON a.id = alert WHERE state = 'cancelled' AND ended_at IS NOT NULL", 2);
    w.is_quiet();
}

#[test]
fn a_cut_off_node_stands_in_for_one_that_cannot_know() {
    let w = &mut two_nodes(&[]);
    w.on(0).affiliate("bob", &["yard"]);
    settle_on(w, 0, "cy");
    settle_on(w, 1, "ann");
    w.host().lab.stop("postgres").unwrap();
    w.on(1).affiliate("cy", &["yard"]);
    w.signals("ann", RAISE);
    for name in ["bob", "cy"] {
        w.hears(name).has(&via(w, 0));
    }
    // With Postgres away, nothing but its silence tells that their node is dead.
    w.host().lab.kill("node0").unwrap();
    for (elements, state) in [(CANCEL, "false"), (RAISE, "true")] {
        w.signals("ann", elements);
        for name in ["bob", "cy"] {
            w.hears(name).says("alert-ind", state).has(&via(w, 1));
        }
    }
}

#[test]
fn only_a_node_may_send_a_bulletin() {
    let script = "request_route { if ($hdr(Known) != $null) { mcx_handle(\"$hdr(Known)\"); exit; } route(MCX); sl_send_reply(501, \"No\"); }";
    let w = &mut World::real(Options { script: Some(script.into()), ..Options::default() });
    let kind = "Content-Type: application/vnd.mcx.bulletin+json\r\n";
    w.send(CF, "MESSAGE", PF, kind, "[]").is(200);
    w.send(CF, "MESSAGE", PF, kind, "[{}]").is(400).has("unreadable");
    w.send("sip:ann@ims.example", "MESSAGE", PF, kind, "[]").is(501);
    w.send(CF, "MESSAGE", PF, &format!("{kind}Known: sip:ann@ims.example\r\n"), "[]").is(403);
}

#[test]
fn a_client_that_moves_between_nodes_is_told_of_each_change_once() {
    let w = &mut two_nodes(&[]);
    w.put("/areas/a", area(100));
    w.on(0).report("bob", INSIDE, "");
    w.hears("bob").says("area-ind", "true");
    w.answers_are_on_record();
    w.barrier();
    w.on(1).report("bob", INSIDE, "");
    w.awaits_rows("SELECT FROM clients WHERE node = 'node1'", 1);
    w.is_quiet();
    w.on(0).report("bob", OUTSIDE, "");
    w.hears("bob").says("area-ind", "false").has(&via(w, 0));
    w.answers_are_on_record();
    for (radius_m, inside) in [(5000, "true"), (100, "false")] {
        w.put("/areas/a", area(radius_m));
        w.hears("bob").says("area-ind", inside);
        w.is_quiet();
    }
}

#[test]
fn another_node_takes_over_what_a_dead_one_owed() {
    let w = &mut two_nodes(&[]);
    w.affiliate("bob", &["yard"]);
    w.barrier();
    w.on(1).emergency("ann", "yard", RAISE).is(200);
    w.answers("bob", 480).has(&via(w, 0));
    w.host().lab.kill("node0").unwrap();
    let other = via(w, 1);
    assert!((0..5).any(|_| w.hears("bob").says("alert-ind", "true").0.contains(&other)));
}

/// Starts a Kamailio with the shipped dispatcher configuration.
fn dispatcher(lab: &mut Lab, nodes: &[SocketAddr]) -> SocketAddr {
    let (address, list) = (free_port().unwrap(), lab.directory.join("front.list"));
    std::fs::write(&list, nodes.iter().map(|node| format!("1 sip:{node}\n")).collect::<String>()).unwrap();
    let script = [
        &lab.preamble("front", address).unwrap(),
        &format!("#!define MCX_NODES {}\nloadmodule \"textops.so\"\n", quoted(list.display())),
        include_str!("../../ops/kamailio/dispatcher.cfg"),
        "modparam(\"tm\", \"remap_503_500\", 0)\nrequest_route { route(MCX_DISPATCH); }\n",
    ];
    std::fs::write(lab.directory.join("front.cfg"), script.concat()).unwrap();
    lab.launch("front", lab.kamailio("front").unwrap().arg("-DD")).unwrap();
    lab.await_ready("front", || lab.rpc("front", &["core.uptime"]).is_ok()).unwrap();
    address
}

#[test]
fn behind_the_dispatcher_a_rolling_restart_and_a_kill_lose_nothing() {
    let w = &mut two_nodes(&[]);
    let nodes: Vec<_> = w.host().lab.nodes.iter().map(|node| node.sip).collect();
    w.host().front = Some(dispatcher(&mut w.host().lab, &nodes));
    w.subscribe("cy", "cy", "").is(200);
    w.hears("cy-watch");
    for (node, is_killed) in [("node0", false), ("node1", false), ("node0", true), ("node1", true)] {
        w.answers_are_on_record();
        w.barrier();
        let lab = &mut w.host().lab;
        if is_killed { lab.kill(node) } else { lab.stop(node) }.unwrap();
        story(w);
        w.answers_are_on_record();
        let lab = &mut w.host().lab;
        lab.start(node).unwrap();
        lab.await_ready("front", || {
            lab.rpc("front", &["dispatcher.list"]).is_ok_and(|list| !list.contains("FLAGS: I"))
        })
        .unwrap();
    }
    w.affiliate("cy", &["yard"]);
    w.hears("cy-watch").has("sip:yard@");
    w.is_quiet();
}

#[test]
fn the_dispatcher_passes_over_a_node_that_is_loading_but_not_one_that_sheds() {
    let w = &mut World::real(Options::default());
    let (asked, questions) = std::sync::mpsc::channel();
    let nodes = [0, 1].map(|_| {
        let ((node, incoming), asked) = (Endpoint::bind(([127, 0, 0, 1], 0).into()).unwrap(), asked.clone());
        std::thread::spawn(move || {
            for request in incoming {
                let Some(why) = request.packet.header("Subject") else {
                    request.reply(200);
                    continue;
                };
                let _ = asked.send(());
                request.respond(
                    &Response::new(503).with("Warning", format!("399 node \"{why}\"")).with("Retry-After", 1),
                );
            }
        });
        node
    });
    w.host().front = Some(dispatcher(&mut w.host().lab, &nodes.each_ref().map(Endpoint::address)));
    for (why, nodes_asked) in [("the node has not loaded its data", 2), ("too many location reports", 1)] {
        w.request("ann", "MESSAGE", &format!("Subject: {why}\r\n"), &[]).is(503).has("Retry-After: 1");
        assert_eq!(questions.try_iter().count(), nodes_asked, "{why}");
    }
}
