//! A Postgres that is stuck, slow, pooled or replaced.

use std::{collections::HashSet, fs};

use mcx_tools::{
    lab::{
        Options,
        link::Cut,
        postgres::{Cluster, hand_over, unprivileged},
        process::{free_port, output},
        system::System,
    },
    wait_until,
};
use serde_json::{Value, json};

use super::{reconfigure, yard};
use crate::{
    host::story,
    messages::*,
    world::{PATIENCE, Text, World},
};

/// What docs/postgres.md states.
const MOST_CONNECTIONS: usize = 12;
const BACKENDS: &str = "SELECT pid FROM pg_stat_activity WHERE application_name = 'mcx node0'";

/// Waits until so many of the node's server processes have ended.
fn backends_come_and_go(w: &mut World, ended: usize) {
    let (mut database, mut seen) = (w.host().lab.cluster.connect().unwrap(), HashSet::<i32>::new());
    let have_ended = || {
        let living = database.query(BACKENDS, &[])?;
        assert!(living.len() <= MOST_CONNECTIONS);
        seen.extend(living.iter().map(|row| row.get::<_, i32>(0)));
        Ok((seen.len() - living.len() >= ended).then_some(()))
    };
    wait_until("the abandoned processes to end", 2 * PATIENCE, have_ended).unwrap();
}

fn set(w: &mut World, setting: &str) {
    let mut database = w.host().lab.cluster.connect().unwrap();
    database.batch_execute(&format!("ALTER SYSTEM SET {setting}")).unwrap();
    database.batch_execute("SELECT pg_reload_conf()").unwrap();
}

#[test]
fn with_its_synchronous_standby_missing_postgres_is_left_no_abandoned_queries() {
    let w = &mut yard(Options::default());
    set(w, "synchronous_standby_names = 'missing'");
    story(w);
    backends_come_and_go(w, 4);
    set(w, "synchronous_standby_names = ''");
    w.host().lab.await_nodes("journal_bytes: 0").unwrap();
    w.awaits_rows("SELECT FROM alerts WHERE ended_at IS NOT NULL", 1);
}

#[test]
fn with_the_standby_missing_the_api_still_reads_and_refuses_an_action_behind_stuck_changes() {
    let w = &mut yard(Options::default());
    let api = &w.host().lab.client();
    let apis = "SELECT FROM pg_stat_activity WHERE application_name = 'mcx-admin' AND wait_event = 'SyncRep'";
    set(w, "synchronous_standby_names = 'missing'");
    w.awaits_rows("SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep' HAVING count(*) > 0", 1);
    std::thread::scope(|scope| {
        for number in 0..20 {
            scope.spawn(move || {
                api.call("PUT", &format!("/users/u{number}"), &json!({"mc_id": format!("sip:u{number}@x")}))
            });
        }
        w.awaits_rows("SELECT FROM audit_log WHERE path LIKE '%/users/u%'", 20);
        w.awaits_rows(apis, 1);
        assert_eq!(api.items("/alerts").unwrap().len(), 0);
        // The stuck commit holds the lock that Postgres has for notifications.
        assert_eq!(
            api.call("POST", "/alerts", &json!({"group": "yard", "originator": "ann"})).unwrap().status,
            503
        );
        set(w, "synchronous_standby_names = ''");
    });
}

#[test]
fn a_process_that_waits_for_a_lock_ends_even_if_its_cancellation_is_lost() {
    let w = &mut yard(Options { links: true, ..Options::default() });
    let mut holder = w.host().lab.cluster.connect().unwrap();
    holder.batch_execute("BEGIN; LOCK TABLE publications IN SHARE MODE").unwrap();
    w.affiliate("bob", &["yard"]);
    let waiting = format!("{BACKENDS} AND wait_event_type = 'Lock'");
    let mut database = w.host().lab.cluster.connect().unwrap();
    let pid: i32 =
        wait_until("the wait", PATIENCE, || Ok(database.query_opt(&waiting, &[])?)).unwrap().get(0);
    let lab = &mut w.host().lab;
    lab.cut_off("node0", Cut::Refuse).and_then(|()| lab.join("node0")).unwrap();
    w.awaits_rows(&format!("{BACKENDS} AND pid = {pid}"), 0);

    // The affiliation is still stuck, and an alert goes past it.
    w.signals("ann", RAISE);
    w.awaits_rows("SELECT FROM alerts", 1);
    holder.batch_execute("COMMIT").unwrap();
    w.awaits_rows("SELECT FROM publications", 1);
}

/// Publications of about 700 kB in all, which take 14 s over the slow link.
const BACKLOG: usize = 450;

/// A node that is cut off from Postgres, and has the [`BACKLOG`] to write over a slow link.
fn behind_a_slow_link() -> World {
    let mut w = yard(Options { links: true, link_speed: Some(400), ..Options::default() });
    w.host().lab.cut_off("node0", Cut::Refuse).unwrap();
    for (number, name) in ["ann", "cy", "eve"].into_iter().cycle().take(BACKLOG).enumerate() {
        w.affiliate_as(name, name, &format!("{number:0>500}"), &[]).is(200);
    }
    w
}

#[test]
fn an_operators_alert_is_confirmed_ahead_of_a_backlog() {
    let w = &mut behind_a_slow_link();
    w.host().lab.join("node0").unwrap();
    w.awaits_rows("SELECT FROM publications WHERE EXISTS (SELECT FROM live_nodes) LIMIT 1", 1);
    w.host().lab.client().expect("POST", "/alerts", &json!({"group": "yard", "originator": "ann"})).unwrap();
    let written = w.host().lab.cluster.connect().unwrap().query("SELECT FROM publications", &[]).unwrap();
    assert!(written.len() < BACKLOG, "the alert waited for the backlog");
}

#[test]
fn over_a_slow_link_alerts_arrive_first_and_then_the_whole_backlog() {
    let w = &mut behind_a_slow_link();
    for name in ["ann", "bob", "cy"] {
        w.emergency(name, "yard", RAISE).is(200);
    }
    w.host().lab.join("node0").unwrap();
    let mut database = w.host().lab.cluster.connect().unwrap();
    let beside_the_alerts = "SELECT count(*) FROM publications HAVING (SELECT count(*) FROM alerts) = 3";
    let arrived =
        wait_until("the alerts", PATIENCE, || Ok(database.query_opt(beside_the_alerts, &[])?)).unwrap();
    assert!(arrived.get::<_, i64>(0) < BACKLOG as i64 / 2);
    assert_eq!(w.host().lab.client().items("/events?type=mcx.alert.raised").unwrap().len(), 3);
    w.host().lab.await_nodes("journal_bytes: 0").unwrap();
    w.awaits_rows("SELECT FROM publications", BACKLOG);
    w.awaits_rows("SELECT FROM events WHERE type = 'alert.raised'", 3);
}

#[test]
fn a_frozen_api_keeps_no_lock_from_the_nodes() {
    let w = &mut yard(Options::default());
    w.report("cy", (50.0, 4.0), "");
    w.awaits_rows("SELECT FROM clients", 1);
    // It is frozen just when it gets the lock of the events, and then the lock of a row that nodes write.
    let locks = ["SELECT pg_advisory_xact_lock(hashtext('mcx events'), 0)", "SELECT FROM clients FOR UPDATE"];
    for (count, (lock, user)) in (1..).zip(locks.into_iter().zip(["eve", "cy"])) {
        let (api, mut holder) = (w.host().lab.client(), w.host().lab.cluster.connect().unwrap());
        holder.batch_execute(&format!("BEGIN; {lock}")).unwrap();
        let deletion =
            std::thread::spawn(move || api.call("DELETE", &format!("/users/{user}"), &Value::Null));
        w.awaits_rows(
            "SELECT FROM pg_stat_activity WHERE application_name = 'mcx-admin' AND wait_event_type = 'Lock'",
            1,
        );
        w.host().lab.freeze("api", true);
        holder.batch_execute("COMMIT").unwrap();
        w.awaits_rows("SELECT FROM pg_stat_activity WHERE application_name = 'mcx-admin' AND xact_start IS NOT NULL AND backend_xid IS NOT NULL", 0);
        w.signals("ann", RAISE);
        w.awaits_rows("SELECT FROM events WHERE type = 'alert.raised'", count);
        w.host().lab.freeze("api", false);
        deletion.join().unwrap().unwrap();
    }
}

#[test]
fn an_open_transaction_makes_no_poll_read_the_log_again_and_is_seen_when_it_commits() {
    const ENTRIES: i64 = 20_000;
    let w = &mut yard(Options::default());
    let [mut open, mut database] = [(); 2].map(|()| w.host().lab.cluster.connect().unwrap());
    open.batch_execute("BEGIN; DELETE FROM users WHERE id = 'eve'").unwrap();
    let fill = format!(
        "INSERT INTO changes (\"table\", ids, origin) SELECT 'none', '{{}}', '' FROM generate_series(1, {ENTRIES})"
    );
    database.batch_execute(&fill).unwrap();
    let mut statistics = || {
        let query = "SELECT idx_scan + seq_scan, idx_tup_fetch + seq_tup_read FROM pg_stat_user_tables WHERE relname = 'changes'";
        let row = database.query_one(query, &[]).unwrap();
        (row.get::<_, i64>(0), row.get::<_, i64>(1))
    };
    let (scans, _) = statistics();
    let after_many_polls = || {
        w.barrier();
        Ok(Some(statistics()).filter(|(now, _)| *now > scans + 60))
    };
    let (_, rows_read) = wait_until("many polls", PATIENCE, after_many_polls).unwrap();
    assert!(rows_read < 5 * ENTRIES, "{rows_read} rows were read");
    open.batch_execute("COMMIT").unwrap();
    w.host().lab.await_nodes("users: 4").unwrap();
}

/// The events that a stream of alerts gives at once to a reader who has reached `last`.
fn resume(w: &mut World, last: &str) -> Vec<Value> {
    let (api, headers) = (w.host().lab.client(), [("Last-Event-ID", last), ("Prefer", "wait=0")]);
    let stream = api.send("GET", "/api/v1/events/stream?type=mcx.alert.raised", &headers, &[]).unwrap().body;
    let lines = stream.as_str().unwrap().lines();
    lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok()).collect()
}

fn summary(events: &[Value]) -> Vec<&str> {
    events
        .iter()
        .map(|event| event["data"]["reason"].as_str().or(event["subject"].as_str()).unwrap())
        .collect()
}

#[test]
fn a_reader_is_told_when_a_promotion_has_lost_events_and_misses_none_of_the_new_ones() {
    let w = &mut yard(Options::default());
    let lab = &mut w.host().lab;
    let standby = Cluster { directory: lab.scratch.join("standby"), ..lab.cluster.clone() };
    let mut backup = lab.cluster.tool("pg_basebackup").unwrap();
    output(
        backup.args(["-R", "-c", "fast", "--no-sync", "-d", &lab.database_url, "-D"]).arg(&standby.directory),
    )
    .unwrap();
    // More than the 32 positions that Postgres skips by itself.
    for elements in [RAISE, CANCEL].repeat(30) {
        w.signals("ann", elements);
    }
    let last = resume(w, "0").pop().unwrap()["sequence"].as_str().unwrap().to_owned();

    // The standby has had none of that, and takes the primary's address.
    let lab = &mut w.host().lab;
    lab.stop("postgres").unwrap();
    lab.cluster = standby;
    lab.start("postgres").unwrap();
    lab.cluster.connect().unwrap().batch_execute("SELECT pg_promote()").unwrap();
    lab.await_ready("node0", || lab.log("node0").contains("loading everything again")).unwrap();
    lab.await_nodes("state: serving").unwrap();
    let api = lab.client();
    wait_until("the API", PATIENCE, || Ok(api.get("/me").ok())).unwrap();
    assert_eq!(summary(&resume(w, &last)), ["beyond-the-end"]);
    w.signals("bob", RAISE);
    w.barrier();
    assert_eq!(summary(&resume(w, &last)), ["database-replaced", "bob"]);
    w.awaits_rows("SELECT WHERE events_after(0) < 100", 1);
}

#[test]
fn a_reader_is_told_when_its_place_is_beyond_the_log_or_has_expired() {
    let w = &mut yard(Options::default());
    w.signals("ann", RAISE);
    assert_eq!(summary(&resume(w, "1")), ["ann"]);
    let told = resume(w, "999999");
    assert_eq!(summary(&told), ["beyond-the-end"]);
    assert_eq!(resume(w, told[0]["sequence"].as_str().unwrap()), [] as [Value; 0]);
    w.host().lab.cluster.connect().unwrap().batch_execute("DELETE FROM events WHERE position < 4").unwrap();
    assert_eq!(summary(&resume(w, "1")), ["expired", "ann"]);
    let page = w.host().lab.client().get("/events?cursor=1&limit=1").unwrap();
    assert_eq!([&page["items"][0]["type"], &page["next"]], ["mcx.log.interrupted", "3"]);
}

#[test]
fn all_works_where_the_server_refuses_to_tell_its_timeline() {
    let w = &mut yard(Options::default());
    let refuse = "ALTER FUNCTION pg_current_wal_lsn RENAME TO hidden;
        CREATE FUNCTION pg_catalog.pg_current_wal_lsn() RETURNS pg_lsn LANGUAGE plpgsql AS
        $$ BEGIN RAISE feature_not_supported; END $$";
    w.host().lab.cluster.connect().unwrap().batch_execute(refuse).unwrap();
    w.restart();
    w.user("dan", json!({}));
    story(w);
    w.awaits_rows("SELECT FROM events WHERE type = 'alert.cancelled'", 1);
    // Any new server may then be a promoted standby.
    let lab = &mut w.host().lab;
    let loads = |log: String| log.matches("loading everything again").count();
    let before = loads(lab.log("node0"));
    lab.stop("postgres").and_then(|()| lab.start("postgres")).unwrap();
    lab.await_ready("node0", || loads(lab.log("node0")) > before).unwrap();
}

#[test]
fn the_node_and_the_api_work_through_pgbouncer_in_session_mode() {
    let w = &mut yard(Options::default());
    let (lab, address) = (&mut w.host().lab, free_port().unwrap());
    let (settings, users) = (lab.scratch.join("pgbouncer.ini"), lab.scratch.join("users.txt"));
    fs::write(&users, format!("\"mcx\" \"{}\"\n", lab.cluster.password)).unwrap();
    let text = format!(
        "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
         pool_mode = session\ndefault_pool_size = 40\nauth_type = scram-sha-256\nauth_file = {}\n",
        lab.cluster.address.port(),
        address.port(),
        users.display()
    );
    fs::write(&settings, text).unwrap();
    [&settings, &users].into_iter().for_each(|file| hand_over(file).unwrap());
    let mut command = unprivileged(&System::INSTALLED.program("pgbouncer").unwrap()).unwrap();
    lab.launch("postgres-pool", command.arg(&settings)).unwrap();
    lab.await_ready("postgres-pool", || std::net::TcpStream::connect(address).is_ok()).unwrap();
    let pooled = lab.cluster.url_through(address);
    lab.database_url = pooled.clone();
    lab.stop("api").and_then(|()| lab.start("api")).unwrap();
    reconfigure(w, &[("db_url", &pooled)]);
    w.user("dan", json!({}));
    story(w);
    w.awaits_rows("SELECT FROM alerts WHERE ended_at IS NOT NULL", 1);
    Text(w.host().lab.log("postgres-pool")).has("login attempt").lacks("unsupported startup parameter");
}

#[test]
fn a_command_finds_the_database_in_the_settings_of_the_service() {
    let w = &mut yard(Options::default());
    let lab = &w.host().lab;
    let file = lab.directory.join("default");
    let export =
        || output(lab.admin().env_remove("MCX_DATABASE_URL").env("MCX_DEFAULTS_FILE", &file).arg("export"));
    Text(export().unwrap_err().to_string()).has("give --database-url").has(file.to_str().unwrap());
    fs::write(&file, format!("MCX_JSON=true\nMCX_DATABASE_URL=\"{}\"\n", lab.database_url)).unwrap();
    Text(export().unwrap()).has("mc_id: sip:ann@mcx.example");
}
