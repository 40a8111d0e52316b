//! What is passed on to another server, and from it.

use std::thread::scope;

use mcx_ue::Peer;
use serde_json::json;

use super::aliases::binding;
use crate::{
    messages::*,
    world::{SERVICES, Text, World},
};

const VENDOR: &str = "<v:cab xmlns:v=\"urn:vendor\" v:side=\"A\"><v:train>4711 &amp; 4712</v:train></v:cab>";

fn with_remote_yard() -> World {
    let mut w = World::real(Default::default());
    w.yard();
    w.put("/groups/yard", json!({"group_id": "sip:yard@mcx.example", "controlling_psi": PEER}));
    w
}

/// Sends a MESSAGE, and gives what `to` gets of it, which answers 200.
fn passed_on(w: &mut World, from: &str, to: &str, parts: [(&str, String); 2]) -> Text {
    let (core, node) = (w.host().core.clone(), Peer { address: w.host().lab.nodes[0].sip, tcp: false });
    let headers = format!(
        "From: <{from}>;tag=t\r\nTo: <{PF}>\r\nCall-ID: {}\r\nCSeq: 1 MESSAGE\r\nP-Asserted-Identity: <{from}>\r\n{ICSI}\
         Resource-Priority: mcpttp.14, not valid\r\nResource-Priority: wps.0\r\nContent-Type: multipart/mixed;boundary=b\r\n",
        fastrand::u64(..)
    );
    let body =
        parts.map(|(kind, text)| format!("--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n")).concat() + "--b--";
    let [headers, body] = [headers, body].map(|text| text.replace('$', w.service));
    scope(|scope| {
        let answer = scope.spawn(|| core.request(node, "MESSAGE", PF, &headers, body.as_bytes()));
        let request = w.hears(to).has("Resource-Priority: mcpttp.14, wps.0\r\n");
        Text(answer.join().unwrap().unwrap().text()).is(200);
        request
    })
}

#[test]
fn unknown_elements_and_the_priority_are_passed_on_in_both_directions() {
    let w = &mut with_remote_yard();
    let later = "<anyExt><user-requested-priority>7</user-requested-priority></anyExt>";
    let position = location((50.0, 4.0), VENDOR);
    for service in SERVICES {
        w.service = service;
        // The schemas put it between elements that this server writes itself.
        let in_sequence = if service == "mcdata" { "" } else { "<broadcast-ind>true</broadcast-ind>" };
        let alert = info("yard", &format!("{RAISE}{in_sequence}{}{VENDOR}{later}", client_id("cab")));
        let to_peer = passed_on(w, "sip:ann@ims.example", "peer", [alert, position.clone()]);
        let callers = uri("$-calling-user-id", "far") + &uri("$-calling-group-id", "far-group");
        let notification = info("bob", &format!("{callers}{RAISE}{in_sequence}{VENDOR}{later}"));
        let to_client = passed_on(w, PEER, "bob", [notification, position.clone()]);
        for request in [to_peer.says("calling-user-id", "sip:ann@mcx.example"), to_client] {
            assert_eq!(request.0.matches(VENDOR).count(), 2, "{}", request.0);
            request.has(in_sequence).has(later);
        }
    }
}

#[test]
fn a_binding_goes_to_the_server_of_its_groups() {
    let w = &mut with_remote_yard();
    w.group("depot", &["ann"]);
    w.user("ann", json!({"permissions": ["functional-alias-binding-with-group"]}));
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["ann"]}));
    let request = passed_on(w, "sip:ann@ims.example", "peer", binding(true, "driver", &["yard"]));
    request
        .says("binding-fa-uri", "sip:driver@mcx.example")
        .says("calling-user-id", "sip:ann@mcx.example")
        .has("uri=\"sip:yard@");
    w.request("ann", "MESSAGE", ICSI, &binding(true, "driver", &["yard", "depot"])).is(403);

    let [(kind, text), groups] = binding(true, "driver", &["depot"]);
    let vouched = text.replace("<anyExt>", &(uri("$-calling-user-id", "ann") + "<anyExt>"));
    w.request("peer", "MESSAGE", ICSI, &[(kind, vouched), groups]).is(200);
    w.awaits_rows("SELECT FROM alias_bindings", 1);
}

#[test]
fn a_deaffiliation_that_the_other_server_forbids_leaves_both_in_step() {
    let w = &mut with_remote_yard();
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["ann"]}));
    w.activate("ann", "driver", "").is(200);
    w.affiliate("ann", &["yard"]);
    w.hears("peer").has("Expires: 4294967295");
    w.awaits_rows("SELECT FROM affiliations WHERE status = 'affiliated'", 1);
    w.affiliate("ann", &[]);
    w.answers("peer", 403).has("Expires: 0");
    w.hears("peer").has("client=\"cab\"");
    w.awaits_rows("SELECT FROM affiliations WHERE status = 'affiliated'", 1);
}
