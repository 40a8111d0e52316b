//! Whatever requests come, each is answered once, what is sent is sound SIP with well-formed XML, and
//! what is stored can be read back.

use chrono::TimeDelta;
use mcx_procedures::{Effect, Server, Settings, TABLES, Ticket};
use mcx_wire::{
    Identities, Response, Service, Time,
    body::{Body, Parts},
    sip::Message,
    xml::Document,
};
use serde_json::{Value, json};

/// Between the requests of one input.
const SEPARATOR: &[u8] = b"\n====\n";

fn provisioned(identities: &Identities, now: Time) -> Server {
    let peer_functions = "sip:peer@x".parse().into_iter().collect();
    let node = "n".parse().expect("it is an id");
    let mut server = Server::new(
        Settings { peer_functions, max_authorizations: 2, ..Settings::new(node, identities.clone()) },
        1,
        now,
    );
    let permissions = [
        "report-location",
        "activate-emergency-alert",
        "cancel-emergency-alert",
        "cancel-group-emergency",
        "activate-adhoc-group-emergency-alert",
        "request-affiliated-groups",
        "recommend-to-affiliate-other-users",
        "request-location",
    ];
    let user = |name: &str| json!({"mc_id": format!("sip:{name}@x"), "public_id": format!("sip:{name}@x"), "permissions": permissions});
    let circle = json!({"type": "Point", "coordinates": [4, 50]});
    for (table, id, row) in [
        ("users", "a", user("a")),
        ("users", "b", user("b")),
        ("groups", "g", json!({"group_id": "sip:g@x", "open": true, "emergency_alerts": true})),
        ("functional_aliases", "f", json!({"uri": "sip:f@x", "max_activations": 1})),
        ("functional_alias_users", "f/a", json!({})),
        (
            "areas",
            "z",
            json!({"kind": "group", "group": "g", "geometry": circle, "buffer_m": 900, "approach_s": 30}),
        ),
    ] {
        let source = TABLES.iter().find(|source| source.table == table).expect("it is a table");
        server.apply((source.read)(id, Some(&row.to_string())).expect("the row is sound"), now);
    }
    server
}

fn check_message(header_block: &str, headers: usize, body: Option<&Body>) {
    let lines: Vec<_> = header_block.split_terminator("\r\n").collect();
    assert_eq!(lines.len(), headers + usize::from(body.is_some()), "{header_block:?}");
    assert!(!lines.iter().any(|line| line.contains(char::is_control)), "{header_block:?}");
    for part in body.into_iter().flat_map(|body| body.parts().expect("the body can be split").0) {
        assert!(Document::parse(part.content).is_ok(), "{body:?}");
    }
}

fn check_response(response: &Response) -> bool {
    check_message(&response.header_block(), response.headers.len(), response.body.as_ref());
    assert!(response.header("Warning").is_none_or(|warning| warning.matches('"').count() == 2));
    response.is_success()
}

/// Carries out all that is due, and gives the answers.
fn drain(server: &mut Server, now: Time) -> Vec<Response> {
    let mut answers = Vec::new();
    for _ in 0..100 {
        server.advance(now);
        let effects = server.take_effects();
        if effects.is_empty() {
            return answers;
        }
        for effect in effects {
            match effect {
                Effect::Reply(_, response) => answers.push(response),
                Effect::Send { number, request, .. } => {
                    check_message(&request.header_block(), request.headers.len(), request.body.as_ref());
                    server.handle_outcome(number, Response::ok(), now);
                }
                Effect::Store(write) => {
                    let Some((source, row)) =
                        TABLES.iter().find(|source| source.table == write.table).zip(write.row)
                    else {
                        continue;
                    };
                    assert!(
                        !write.id.contains('\0') && !row.get().replace("\\\\", "").contains("\\u0000"),
                        "Postgres takes no NUL"
                    );
                    let mut row: Value = serde_json::from_str(row.get()).expect("a row is JSON");
                    row["id"] = write.id.clone().into();
                    assert!((source.read)(&write.id, Some(&row.to_string())).is_ok(), "{row}");
                }
                Effect::Settle => server.settle(),
                Effect::Event(_) | Effect::Admit(..) => {}
            }
        }
    }
    panic!("the server does not come to rest");
}

/// Returns whether every request was accepted.
pub fn check(bytes: &[u8]) -> bool {
    let identities = Identities {
        serves_documents: true,
        participating: "sip:pf@x".parse().expect("it is a URI"),
        controlling: "sip:cf@x".parse().ok(),
    };
    let mut now = Time::default() + TimeDelta::days(20_000);
    let (mut server, mut start, mut is_accepted) = (provisioned(&identities, now), 0, true);
    for end in memchr::memmem::find_iter(bytes, SEPARATOR).chain([bytes.len()]) {
        let text = &bytes[std::mem::replace(&mut start, end + SEPARATOR.len())..end];
        let Ok(message) = Message::parse(text) else { return false };
        for part in Parts::of(&message).unwrap_or_default().0 {
            assert_eq!(Document::parse_in_full(part.content), Document::parse(part.content));
        }
        // The reference client and the relay read what peers send, too.
        let _ = (mcx_ue::Received::classify(Service::Mcptt, &message), Response::relayed(&message));
        now += TimeDelta::seconds(1);
        is_accepted &= match mcx_wire::classify(&message, &identities) {
            Ok(None) => false,
            Err((service, refusal)) => check_response(&identities.refuse(service, &refusal)),
            Ok(Some(request)) => {
                server.handle(Ticket(0), request, now);
                let answers = drain(&mut server, now);
                assert_eq!(answers.len(), 1);
                check_response(&answers[0])
            }
        };
    }
    drain(&mut server, now + TimeDelta::days(8));
    is_accepted
}
