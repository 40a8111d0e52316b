//! One node under faults: Postgres away, a full journal, copies of requests, silent clients and floods.

use std::net::UdpSocket;

use mcx_tools::{
    lab::{Options, process::Process},
    wait_until,
};
use serde_json::json;

use crate::{
    host::{story, with},
    messages::*,
    world::{PATIENCE, Text, World, receive},
};

scenarios!(both: a_request_that_comes_again_after_a_crash_takes_effect_once, a_crash_in_mid_fan_out_repeats_only_what_was_unanswered;
    pure: silent_clients_hold_nobody_up_and_their_retries_are_bounded);

fn a_request_that_comes_again_after_a_crash_takes_effect_once(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    let headers = format!(
        "From: <sip:ann@ims.example>;tag=t\r\nTo: <{PF}>\r\nCall-ID: once\r\nCSeq: 1 MESSAGE\r\n{ICSI}"
    );
    w.request("ann", "MESSAGE", &headers, &[info("yard", RAISE)]).is(200);
    w.hears("ann");
    w.hears("bob");
    w.signals("ann", CANCEL);
    w.hears("bob");
    w.restart();
    w.request("ann", "MESSAGE", &headers, &[info("yard", RAISE)]).is(200);
    w.is_quiet();
}

fn a_crash_in_mid_fan_out_repeats_only_what_was_unanswered(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    w.affiliate("cy", &["yard"]);
    w.signals("ann", RAISE);
    w.hears("bob");
    w.answers("cy", 480);
    w.restart();
    w.report("cy", (50.0, 4.0), "");
    w.hears("cy").says("alert-ind", "true");
    w.is_quiet();
}

fn silent_clients_hold_nobody_up_and_their_retries_are_bounded(w: &mut World) {
    let names: Vec<_> = (0..1500).map(|number| format!("u{number}")).collect();
    names.iter().for_each(|name| w.user(name, json!({})));
    w.yard();
    w.group("yard", &names.iter().map(String::as_str).chain(["ann", "bob"]).collect::<Vec<_>>());
    names.iter().for_each(|name| drop(w.affiliate(name, &["yard"])));
    w.signals("ann", RAISE);
    assert_eq!(w.simulation().sent.drain(..).count(), 1500);
    // A first retry costs no more than the first attempt did, and so is not held back.
    for in_flight in [1500, 1000, 1000, 1000, 1000] {
        // All time out, and are then due again.
        w.simulation().pass(46.0);
        w.simulation().pass(31.0);
        assert_eq!(w.simulation().sent.drain(..).count(), in_flight);
    }
    w.affiliate("bob", &["yard"]);
    w.hears("bob").says("alert-ind", "true");
}

#[test]
fn copies_of_a_datagram_take_effect_once() {
    let w = &mut World::real(Options::default());
    w.yard();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let (kind, body) = pidf("PresInfo", "bob", "cab", "<a:affiliation group=\"sip:yard@mcx.example\"/>", "");
    let (via, body) = (socket.local_addr().unwrap(), body.replace('$', "mcptt"));
    let request = format!(
        "PUBLISH {PF} SIP/2.0\r\nVia: SIP/2.0/UDP {via};branch=z9hG4bKonce\r\nFrom: <sip:bob@ims.example>;tag=t\r\nTo: <{PF}>\r\n\
         Call-ID: once\r\nCSeq: 1 PUBLISH\r\nP-Asserted-Identity: <sip:bob@ims.example>\r\nEvent: presence\r\n{FOREVER}\
         Content-Type: {kind}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut tags = Vec::new();
    for copies in [5, 1] {
        (0..copies).for_each(|_| drop(socket.send_to(request.as_bytes(), w.host().lab.nodes[0].sip)));
        tags.push(receive(&socket).is(200).header("SIP-ETag"));
    }
    assert_eq!(tags[0], tags[1]);
    w.barrier();
    w.awaits_rows("SELECT FROM publications WHERE version = 1", 1);
}

#[test]
fn alerts_go_on_without_postgres_and_survive_a_kill_meanwhile() {
    let w = &mut World::real(Options::default());
    w.yard();
    w.host().lab.stop("postgres").unwrap();
    story(w);
    w.signals("cy", RAISE);
    let lab = &mut w.host().lab;
    lab.kill("node0").and_then(|()| lab.start("node0")).unwrap();
    w.emergency("ann", "yard", RAISE).is(503).has("Retry-After");
    w.request("ann", "MESSAGE", "", &[("text/plain", "hello".into())]).is(501);
    let lab = &mut w.host().lab;
    lab.start("postgres").and_then(|()| lab.start("node0")).unwrap();
    let alerts = wait_until("the API", PATIENCE, || Ok(lab.client().items("/alerts").ok())).unwrap();
    assert_eq!(
        alerts.iter().map(|alert| [&alert["originator"], &alert["group"]]).collect::<Vec<_>>(),
        [["cy", "yard"]]
    );
}

#[test]
fn everything_goes_on_while_postgres_is_frozen_or_cut_off() {
    let w = &mut World::real(Options::default());
    w.yard();
    w.put("/areas/a", json!({"kind": "emergency-alert", "buffer_m": 99, "geometry": {"type": "Point", "coordinates": [4, 50]}}));
    w.host().lab.freeze("postgres", true);
    w.report("cy", (50.0, 4.0), "");
    w.hears("cy").says("area-ind", "true");
    w.signals("ann", RAISE);
    w.affiliate("bob", &["yard"]);
    w.hears("bob").says("alert-ind", "true");
    w.host().lab.freeze("postgres", false);
    w.host().lab.cluster.cut_nodes_off().unwrap();
    w.signals("ann", CANCEL);
    w.hears("bob").says("alert-ind", "false");
    w.awaits_rows("SELECT FROM deliveries WHERE state = 'cancelled' UNION ALL SELECT FROM positions", 2);
    w.host().lab.await_nodes("journal_bytes: 0").unwrap();
    w.is_quiet();
}

#[test]
fn with_a_full_journal_alerts_are_heard_but_not_acknowledged() {
    let w = &mut World::real(with(&[("journal_size_mb", "1")]));
    w.yard();
    w.affiliate("bob", &["yard"]);
    w.host().lab.stop("postgres").unwrap();
    let client = |number: usize| format!("{number:0>500}");
    // Each stays within the burst that one identity is allowed.
    let names = ["ann", "cy", "eve"].into_iter().cycle().take(1400).enumerate();
    let refused = names
        .map(|(number, name)| (number, w.affiliate_as(name, name, &client(number), &[])))
        .find(|(_, answer)| !answer.0.contains(" 200 "));
    let (accepted, refusal) = refused.expect("the journal never filled up");
    refusal.is(503).has("nor the journal").has("Retry-After");
    w.emergency("ann", "yard", RAISE).is(503);
    w.hears("bob").says("alert-ind", "true");
    w.hears("ann");
    let lab = &mut w.host().lab;
    lab.start("postgres").and_then(|()| lab.await_nodes("journal_bytes: 0")).unwrap();
    w.awaits_rows(&format!("SELECT FROM publications WHERE scope = '{}'", client(accepted - 1)), 1);
    w.awaits_rows("SELECT FROM deliveries WHERE state = 'delivered'", 1);
    w.signals("ann", CANCEL);
    w.hears("bob").says("alert-ind", "false");
}

#[test]
fn a_commit_is_durable_whatever_the_servers_default() {
    let w = &mut World::real(Options::default());
    w.yard();
    let spy = "ALTER DATABASE postgres SET synchronous_commit = off; ALTER DATABASE postgres SET default_transaction_isolation = serializable;
        CREATE TABLE seen (settings text);
        CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen VALUES (current_setting('synchronous_commit') || ' ' || current_setting('transaction_isolation')); RETURN NULL;
        END $$;
        CREATE TRIGGER spy AFTER INSERT ON alerts EXECUTE FUNCTION spy()";
    w.host().lab.cluster.connect().unwrap().batch_execute(spy).unwrap();
    w.restart();
    w.signals("ann", RAISE);
    w.awaits_rows("SELECT FROM seen WHERE settings = 'on read committed'", 1);
}

#[test]
fn past_positions_go_when_their_time_is_up_and_a_wrong_password_is_not_logged() {
    let w = &mut World::real(with(&[("position_history_hours", "2")]));
    w.yard();
    for (count, latitude) in [(1, 50.0), (2, 50.001)] {
        w.report("ann", (latitude, 4.0), "");
        w.awaits_rows("SELECT FROM position_history", count);
    }
    let age = "UPDATE position_history SET received_at = received_at - interval '121 minutes' WHERE latitude < 50.0005";
    w.host().lab.cluster.connect().unwrap().batch_execute(age).unwrap();
    w.restart();
    w.awaits_rows("SELECT FROM position_history", 1);
    w.awaits_rows("SELECT FROM position_history WHERE latitude > 50.0005", 1);

    let lab = &mut w.host().lab;
    lab.cluster.connect().unwrap().batch_execute("ALTER ROLE mcx PASSWORD 'another'").unwrap();
    lab.stop("node0").and_then(|()| lab.start_without_waiting("node0")).unwrap();
    lab.await_ready("node0", || lab.log("node0").contains("password authentication failed")).unwrap();
    Text(lab.log("node0")).lacks(&lab.cluster.password);
}

#[test]
fn a_flood_of_alerts_is_refused_and_others_get_through() {
    let w = &mut World::real(Options::default());
    w.yard();
    let (core, node) =
        (w.host().core.clone(), mcx_ue::Peer { address: w.host().lab.nodes[0].sip, tcp: true });
    let ((done, answers), body) = (std::sync::mpsc::channel(), info("yard", RAISE).1.replace('$', "mcptt"));
    for number in 0..5000 {
        let dialog = format!(
            "From: <sip:eve@ims.example>;tag=t\r\nTo: <{PF}>\r\nCall-ID: {number}\r\nCSeq: 1 MESSAGE\r\n"
        );
        let headers =
            format!("{dialog}P-Asserted-Identity: <sip:eve@ims.example>\r\n{ICSI}Content-Type: {INFO}\r\n");
        let done = done.clone();
        core.send(node, "MESSAGE", PF, &headers.replace('$', "mcptt"), body.as_bytes(), move |answer| {
            drop(done.send(answer))
        });
    }
    story(w);
    let refused =
        answers.iter().take(5000).flatten().find(|answer| answer.status() == 500).expect("none was refused");
    Text(refused.text()).has("Retry-After");
}

/// Ann and so many others in the yard, who are affiliated.
fn crowd(w: &mut World, count: usize) -> Vec<String> {
    let names: Vec<_> = (0..count).map(|number| format!("u{number}")).collect();
    let user = |name: &String| {
        (
            name.clone(),
            json!({"mc_id": format!("sip:{name}@mcx.example"), "public_id": format!("sip:{name}@ims.example")}),
        )
    };
    let users: serde_json::Value = names.iter().map(user).collect();
    w.host().lab.client().expect("POST", "/configuration", &json!({"users": users})).unwrap();
    w.user("ann", json!({}));
    w.group("yard", &names.iter().map(String::as_str).chain(["ann"]).collect::<Vec<_>>());
    names.iter().for_each(|name| drop(w.affiliate(name, &["yard"])));
    names
}

#[test]
fn a_fan_out_does_not_overflow_the_write_queue_to_a_next_hop_on_tcp() {
    let script = "tcp_conn_wq_max=32768\nrequest_route { route(MCX); }";
    let w = &mut World::real(Options { script: Some(script.into()), ..Options::default() });
    let names = crowd(w, 100);
    w.host().lab.use_tcp_to_core("node0").unwrap();
    w.restart();
    w.signals("ann", RAISE);
    names.iter().for_each(|name| drop(w.hears(name).has("Via: SIP/2.0/TCP")));
    Text(w.host().lab.log("node0")).has("tcp_conn_wq_max is 32768").lacks("write queue full");
}

#[test]
fn a_fan_out_leaves_the_host_some_of_its_shared_memory() {
    let w = &mut World::real(Options::default());
    let names = crowd(w, 1500);
    w.host().lab.options.kamailio_arguments = vec!["-m".into(), "12".into()];
    w.restart();
    w.emergency("ann", "yard", RAISE).is(200);
    let lab = &w.host().lab;
    lab.await_ready("node0", || lab.log("node0").contains("short of shared memory")).unwrap();
    w.affiliate(&names[0], &["yard"]);
    Text(w.host().lab.log("node0")).lacks("ERROR");
}

#[test]
fn while_the_engine_is_behind_a_flood_of_reports_is_shed_and_nothing_else() {
    let w = &mut World::real(Options::default());
    w.yard();
    w.put("/areas/a", json!({"kind": "emergency-alert", "buffer_m": 99, "geometry": {"type": "Point", "coordinates": [4, 50]}}));
    let lab = &w.host().lab;
    let processes = lab.rpc("node0", &["core.ps"]).unwrap();
    let engine = processes.split_once("mcx engine").unwrap().0.split_whitespace().last().unwrap();
    let engine = Process::of(engine.parse().unwrap()).unwrap();
    let mut flood = || {
        engine.freeze(true);
        let shed = (0..10_000)
            .map(|_| w.request("eve", "MESSAGE", "", &[location((51.0, 4.0), "")]))
            .find(|answer| !answer.0.contains(" 200 "));
        let other = w.request("cy", "MESSAGE", "", &[location((50.0, 4.0), "")]);
        engine.freeze(false);
        w.host().lab.await_nodes("reports_waiting: 0").unwrap();
        // On a busy machine the flood may take so long that the workers give the engine up.
        (!other.0.contains("has not loaded")).then_some((shed, other))
    };
    let (shed, other) = (0..5).find_map(|_| flood()).expect("every flood was too slow");
    other.is(200);
    shed.expect("none was shed").is(503).has("too many location reports").has("Retry-After");
    w.hears("cy").says("area-ind", "true");
    story(w);
}

const BACK_TO_THE_FIRST_SCHEMA: &str = "DELETE FROM seaql_migrations WHERE version > '0004';
    DROP TABLE position_batches; DROP INDEX positions_latitude_idx, positions_received_at_idx; DROP FUNCTION position_key, take_positions_of_bundle CASCADE;
    ALTER TABLE events DROP bundled, DROP bundle;
    DROP TABLE document_settings, alias_bindings; DROP INDEX users_dedicated_alert_group_idx;
    ALTER TABLE users DROP mcdata_id, DROP mcdata_id_key, DROP mcvideo_id, DROP mcvideo_id_key;
    ALTER TABLE groups DROP alert_services, DROP disabled, DROP members_may_subscribe, DROP forbidden_deaffiliation_aliases, DROP forbidden_deaffiliation_if_last_aliases;
    ALTER TABLE activations DROP by_area;
    ALTER TABLE subscriptions DROP documents;
    ALTER TABLE group_states DROP in_peril;
    DROP FUNCTION missed_of, keep_areas, keep_areas_of_new_alerts, alerts_in, incident_of, keep_alert_columns, keep_delivery_columns CASCADE;
    DROP TABLE alert_rules, alert_amendments, alert_merges, alert_actions, alert_reviews, alert_misses, area_versions, alert_areas, incident_positions;
    ALTER TABLE tokens DROP \"user\", DROP organizations;
    ALTER TABLE audit_log DROP changes;
    DROP TABLE ground_positions, area_sources, deletions, withdrawals, doubts, event_histories;
    DROP FUNCTION history, events_after;
    ALTER TABLE webhooks DROP gone_at, DROP previous_secret, DROP previous_secret_until;
    ALTER TABLE nodes DROP uri, DROP pulse, DROP pulse_at;
    ALTER TABLE areas DROP stale_after_s, DROP lapse_after_s, DROP cells, DROP functional_alias;
    ALTER TABLE lines DROP name, DROP posts, DROP connections;
    DROP TRIGGER log_insert ON lines; DROP TRIGGER log_update ON lines; DROP TRIGGER log_delete ON lines;
    ALTER TABLE anchors DROP lost_aliases, DROP other_devices;
    ALTER TABLE clients DROP authorised, DROP taken_at, DROP taken_from, DROP cell;
    ALTER TABLE bindings DROP registration, DROP started, DROP handset;
    ALTER TABLE alerts DROP client_id, DROP first_alert, DROP scope, DROP rules, DROP raised_by;
    ALTER TABLE deliveries DROP arrived, DROP first_due_at, DROP cancellation_due_at, DROP is_adhoc;
    ALTER TABLE publications DROP fingerprints, DROP settings;
    ALTER TABLE affiliations DROP joined;
    ALTER TABLE area_states DROP started;
    ALTER TABLE notices DROP own_alert";

/// A line of a journal as the first release wrote it.
const FIRST_JOURNAL: &str = r#"{"at":"2026-03-01T08:15:00Z","writes":[{"table":"alerts","id":"64bf1e2a1a0c00000000002a","row":{"service":"mcptt","group":"yard","group_uri":"sip:yard@mcx.example","originator":"cy","originator_uri":"sip:cy@mcx.example","address":"sip:cy@ims.example","organization":"Nord \"Süd\"","functional_alias":null,"location":{"emergency":true,"id":null,"trigger":null,"reporting_uri":null,"serving_ecgi":null,"functional_alias":null,"fix":{"latitude":50.0,"longitude":4.0,"altitude_m":12,"accuracy_m":null,"speed_kmh":null,"heading_deg":null,"time":null}},"criteria":null,"additional_information":null,"fingerprint":"00000000000000ff","node":"node0","raised_at":"2026-03-01T08:15:00.000001Z","ended_at":null,"cancellation":null}}]}"#;

#[test]
fn the_schema_and_the_journal_of_the_first_release_open() {
    let w = &mut World::real(Options::default());
    w.yard();
    w.affiliate("bob", &["yard"]);
    let lab = &mut w.host().lab;
    lab.stop("node0").and_then(|()| lab.stop("api")).unwrap();
    lab.cluster.connect().unwrap().batch_execute(BACK_TO_THE_FIRST_SCHEMA).unwrap();
    std::fs::write(lab.directory.join("node0.journal"), format!("{FIRST_JOURNAL}\n")).unwrap();
    lab.start_without_waiting("node0").unwrap();
    lab.await_ready("node0", || lab.log("node0").contains("run mcx-admin migrate")).unwrap();
    lab.start("api").unwrap();
    w.hears("bob")
        .says("calling-user-id", "sip:cy@mcx.example")
        .says("mc-org", "Nord &quot;Süd&quot;")
        .says("altitude", "12");
}
