//! Requests that are passed on: between two servers with a database each, and to a client.

use std::thread::scope;

use mcx_tools::lab::Options;
use mcx_ue::Peer;
use serde_json::json;

use crate::{
    host::with,
    messages::*,
    world::{Text, World},
};

/// Sends from `name` in the background, while `meanwhile` plays the other side.
fn relayed(
    w: &mut World,
    name: &str,
    parts: [(&str, String); 2],
    meanwhile: impl FnOnce(&mut World),
) -> Text {
    let (core, node) = (w.host().core.clone(), Peer { address: w.host().lab.nodes[0].sip, tcp: false });
    let identity = format!("<sip:{name}@ims.example>");
    let headers = format!(
        "From: {identity};tag=t\r\nTo: <{PF}>\r\nCall-ID: c\r\nCSeq: 1 MESSAGE\r\nP-Asserted-Identity: {identity}\r\nContent-Type: multipart/mixed;boundary=b\r\n"
    );
    let body = parts
        .map(|(kind, text)| format!("--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n"))
        .concat()
        .replace('$', w.service)
        + "--b--";
    scope(|scope| {
        let answer = scope.spawn(|| core.request(node, "MESSAGE", PF, &headers, body.as_bytes()));
        meanwhile(w);
        Text(answer.join().unwrap().unwrap().text())
    })
}

#[test]
fn an_authorised_user_negotiates_an_affiliation() {
    let w = &mut World::real(Options::default());
    w.yard();
    w.user("cy", json!({"permissions": ["recommend-to-affiliate-other-users"]}));
    let command = "<command-list><affiliate><group>sip:yard@mcx.example</group></affiliate></command-list>";
    let to = |name| [info(name, ""), ("application/vnd.3gpp.$-affiliation-command+xml", command.to_owned())];
    w.request("ann", "MESSAGE", "", &to("bob")).is(403);
    w.request("cy", "MESSAGE", "", &to("nobody")).is(404);
    for status in [200, 486] {
        let target = |w: &mut World| {
            drop(
                w.answers("bob", status)
                    .says("calling-user-id", "sip:cy@mcx.example")
                    .says("<group", "sip:yard@mcx.example"),
            )
        };
        relayed(w, "cy", to("bob"), target).is(status);
    }
}

#[test]
fn a_participating_function_uses_another_servers_controlling_function() {
    let mut home =
        World::real(with(&[("controlling_psi", ""), ("peer_functions", "sip:far-cf@far.example")]));
    let next_hop = format!("sip:{}", home.host().lab.nodes[0].sip);
    let identities =
        [("participating_psi", "sip:far-pf@far.example"), ("controlling_psi", "sip:far-cf@far.example")];
    let mut owner =
        World::real(with(&[&identities[..], &[("peer_functions", PF), ("next_hop", &next_hop)]].concat()));
    // The home server is its own next hop, and routes to the owner or to the clients.
    let lab = &mut home.host().lab;
    let (file, far) = (lab.directory.join("node0.cfg"), owner.host().lab.nodes[0].sip);
    let routing = format!(
        "route(MCX); $du = \"sip:{}\"; if ($rU == \"far-cf\") $du = \"sip:{far}\"; t_relay(); exit;",
        lab.core
    );
    let text = std::fs::read_to_string(&file).unwrap().replace(&format!("sip:{}", lab.core), &next_hop);
    std::fs::write(file, text.replace("route(MCX);", &routing)).unwrap();
    lab.stop("node0").and_then(|()| lab.start("node0")).unwrap();
    for name in ["ann", "bob", "eve"] {
        home.user(name, json!({}));
        owner.user(name, json!({"public_id": null}));
    }
    owner.group("yard", &["ann", "bob"]);
    let w = &mut home;
    w.put(
        "/groups/yard",
        json!({"group_id": "sip:yard@mcx.example", "controlling_psi": "sip:far-cf@far.example"}),
    );
    for service in crate::world::SERVICES {
        w.service = service;
        w.emergency("ann", "nowhere", RAISE).is(404).has("\"142 ");
        w.emergency("eve", "yard", RAISE).is(403).has("\"120 ");
        w.subscribe("bob", "bob", "").is(200);
        w.hears("bob-watch");
        w.affiliate("bob", &["yard"]);
        assert!((0..2).any(|_| w.hears("bob-watch").0.contains("\"affiliated\"")));
        for (elements, state) in [(RAISE, "true"), (CANCEL, "false")] {
            w.signals("ann", elements);
            w.hears("bob").says("alert-ind", state).has("P-Asserted-Identity: <sip:far-cf@far.example>");
        }
    }
    let affiliated: Vec<_> = owner
        .host()
        .lab
        .client()
        .items("/affiliations?service=mcdata")
        .unwrap()
        .iter()
        .map(|row| row["user"].clone())
        .collect();
    assert_eq!(affiliated, ["ann", "bob"]);
}
