//! Positions and events that are stored many to a row, and the socket for what is urgent.

use std::process::Command;

use mcx_tools::{
    lab::{Options, Temporary},
    wait_until,
};
use serde_json::{Value, json};

use crate::{
    messages::*,
    world::{PATIENCE, World},
};

const FIRST: (f64, f64) = (50.0, 4.0);
const LATER: (f64, f64) = (50.1, 4.0);

/// Bob's row says `FIRST`, and a batch `LATER`. Gives when the first position came.
fn moves(w: &mut World) -> String {
    w.yard();
    w.report("cy", FIRST, "");
    w.report("bob", FIRST, "");
    w.awaits_rows("SELECT FROM positions", 2);
    let first = w.host().lab.client().get("/users/bob/location").unwrap();
    w.report("bob", LATER, &moving(90, 120));
    w.awaits_rows("SELECT FROM position_batches", 1);
    w.awaits_rows("SELECT FROM positions WHERE latitude < 50.01", 2);
    first["received_at"].as_str().unwrap().to_owned()
}

fn is_at_later(position: &Value) -> bool {
    (position["latitude"].as_f64().unwrap() - LATER.0).abs() < 1e-4 && position["speed_kmh"] == 120.0
}

#[test]
fn a_position_in_a_batch_is_shown_found_and_loaded() {
    let w = &mut World::real(Options::default());
    let since = moves(w);
    let api = w.host().lab.client();
    assert!(is_at_later(&api.get("/users/bob/location").unwrap()));
    assert_eq!(Vec::from_iter(api.items("/positions").unwrap().iter().map(is_at_later)), [true, false]);
    let recent = api.items(&format!("/positions?since={since}")).unwrap();
    assert!(matches!(&recent[..], [only] if is_at_later(only)), "{recent:?}");
    assert_eq!(api.items("/positions?since=9999-12-31").unwrap().len(), 0);
    assert_eq!(api.call("GET", "/positions?since=yesterday", &Value::Null).unwrap().status, 400);

    // Only the batch says that he is near an alert that is not for him.
    w.group("depot", &["ann"]);
    w.request("ann", "MESSAGE", ICSI, &[info("depot", RAISE), location(LATER, "")]).is(200);
    w.hears("ann");
    w.awaits_rows("SELECT FROM alert_misses WHERE \"user\" = 'bob' AND reason = 'not-a-member'", 1);

    w.restart();
    w.group("north", &["bob"]);
    let geometry = json!({"type": "Point", "coordinates": [LATER.1, LATER.0]});
    w.put("/areas/north", json!({"kind": "group", "group": "north", "buffer_m": 100, "geometry": geometry}));
    w.hears("bob").says("group-geo-area-ind", "true");
}

#[test]
fn an_old_batch_goes_into_the_rows_and_brings_no_deleted_user_back() {
    let w = &mut World::real(Options::default());
    moves(w);
    w.report("cy", LATER, "");
    let api = w.host().lab.client();
    let has_moved = || Ok((api.get("/users/cy/location")?["latitude"].as_f64() > Some(50.01)).then_some(()));
    wait_until("cy's position", PATIENCE, has_moved).unwrap();
    w.delete("/users/cy");
    assert_eq!(api.items("/positions").unwrap().len(), 1);
    let age = "UPDATE position_batches SET written_at = now() - interval '11 minutes'";
    w.host().lab.cluster.connect().unwrap().batch_execute(age).unwrap();
    w.restart();
    w.awaits_rows("SELECT FROM position_batches", 0);
    w.awaits_rows("SELECT FROM positions WHERE \"user\" = 'bob' AND latitude > 50.09 AND speed_kmh = 120", 1);
    w.awaits_rows("SELECT FROM positions", 1);
}

#[test]
fn a_bundle_is_read_as_its_events() {
    let lab = Temporary::up(Options::default()).unwrap();
    let item = |user: &str| json!([user, {"type": "alert.delivered", "time": format!("2026-03-01T08:15:00.{}Z", user.len()), "data": {"user": user, "alert": "a1"}}]);
    let insert = "INSERT INTO events (id, type, time, data, bundled, bundle) VALUES
        ('u', 'alert.delivered', '2026-03-01T08:15:00.1Z', '{}', 4, $1::text::json), ('end', 'alert.cancelled', '2026-03-01T08:16:00Z', '{}', NULL, NULL)";
    let mut database = lab.cluster.connect().unwrap();
    database.batch_execute("TRUNCATE events RESTART IDENTITY").unwrap();
    database.execute(insert, &[&json!(["u", "uu", "uuu", "uuuu"].map(item)).to_string()]).unwrap();
    let read = |query: &str| {
        let events = lab.client().items(&format!("/events?{query}")).unwrap();
        let each = events.iter().map(|event| {
            format!(
                "{}:{}",
                event["sequence"].as_str().unwrap().trim_start_matches('0'),
                event["id"].as_str().unwrap()
            )
        });
        each.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(read("type=mcx"), "1:u 2:uu 3:uuu 4:uuuu 5:end");
    assert_eq!(read("user=uu"), "2:uu");
    assert_eq!(read("alert=a1&order=newest"), "4:uuuu 3:uuu 2:uu 1:u");
    assert_eq!(read("since=2026-03-01T08:15:00.1Z&until=2026-03-01T08:15:00.3Z"), "2:uu 3:uuu");
    for (order, second_page) in [("oldest", ["uuu", "uuuu"]), ("newest", ["uuu", "uu"])] {
        let page = |more: &str| lab.client().get(&format!("/events?order={order}&limit=2{more}")).unwrap();
        let next = page(&format!("&cursor={}", page("")["next"].as_str().unwrap()));
        assert_eq!([0, 1].map(|at| next["items"][at]["id"].clone()), second_page.map(Value::from));
    }
}

#[test]
fn alerts_and_their_answers_go_by_the_urgent_socket() {
    let w = &mut World::real(Options { urgent_sockets: true, ..Options::default() });
    w.yard();
    let urgent = w.host().lab.nodes[0].urgent.unwrap();
    w.signals("ann", RAISE).has(&format!("Via: SIP/2.0/UDP {urgent};"));

    let script =
        r#"request_route { xlog("L_ERR", "$rm came to $Rp\n"); route(MCX); send_reply("200", "OK"); }"#;
    let lab =
        Temporary::up(Options { urgent_sockets: true, script: Some(script.into()), ..Options::default() })
            .unwrap();
    let ann =
        json!({"mc_id": "sip:ann@x", "public_id": "sip:ann@x", "permissions": ["activate-emergency-alert"]});
    let yard = json!({"group_id": "sip:yard@x", "open": true, "emergency_alerts": true});
    lab.client()
        .expect("POST", "/configuration", &json!({"users": {"ann": ann}, "groups": {"yard": yard}}))
        .unwrap();
    lab.await_nodes("groups: 1").unwrap();
    let does = |act: &str| {
        let mut client = Command::new(lab.binaries.join("mcx-ue"));
        let output = client
            .args(["--server", &lab.core.to_string(), "--user", "sip:ann@x", "--register", act, "sip:yard@x"])
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    does("affiliate");
    does("alert");
    let (log, node) = (lab.log("node0"), &lab.nodes[0]);
    assert!(log.contains(&format!("PUBLISH came to {}", node.sip.port())), "{log}");
    assert!(log.contains(&format!("MESSAGE came to {}", node.urgent.unwrap().port())), "{log}");

    // Where the urgent socket does not answer, the ordinary one is used.
    let deaf = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    // Set 3 is there so that the core still knows the node's own requests.
    let list =
        format!("1 sip:{}\n2 sip:{}\n3 sip:{}\n", node.sip, deaf.local_addr().unwrap(), node.urgent.unwrap());
    std::fs::write(lab.directory.join("dispatcher.list"), list).unwrap();
    let reload = || {
        Ok((!lab.rpc("core", &["dispatcher.reload"]).unwrap_or("error".into()).contains("error"))
            .then_some(()))
    };
    wait_until("the reload, which is refused just after a start", PATIENCE, reload).unwrap();
    // The first finds that out, and the second knows it.
    does("alert");
    does("alert");
    assert!(lab.log("node0").contains(&format!("MESSAGE came to {}", node.sip.port())));
}
