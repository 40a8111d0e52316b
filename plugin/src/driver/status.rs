//! What the node says about itself: RPC answers and metrics.

use std::sync::atomic::Ordering::Relaxed;

use mcx_engine::Engine;
use mcx_model::metrics::Sample;
use mcx_procedures::Query;
use serde_json::Value;

use super::kamailio::Kamailio;

pub fn answer(engine: &Engine, host: &Kamailio, query: &Query) -> Value {
    let mut answer = engine.query(query).unwrap_or_default();
    if matches!(query, Query::Status) {
        let (shared, health) = (&host.module.shared, engine.health(host.module.uptime()));
        answer["version"] = env!("CARGO_PKG_VERSION").into();
        answer["state"] = if health.is_serving { "serving" } else { "loading" }.into();
        answer["database"] = if is_database_up(engine, host) { "up" } else { "down" }.into();
        answer["next_hops_up"] = host.sender.count_up().into();
        answer["journal_bytes"] = host.postgres.gauges.journal_bytes.load(Relaxed).into();
        answer["requests_waiting"] = shared.pending.load(Relaxed).into();
        answer["reports_waiting"] = shared.reports.depth().into();
    }
    answer
}

fn is_database_up(engine: &Engine, host: &Kamailio) -> bool {
    engine.health(host.module.uptime()).has_postgres && host.postgres.gauges.is_following.load(Relaxed)
}

pub fn samples(engine: &Engine, host: &Kamailio) -> Vec<Sample> {
    let (status, health, tally) =
        (answer(engine, host, &Query::Status), engine.health(host.module.uptime()), &host.tally);
    let figure = |name, key: &str| Sample::new(name, status[key].as_f64().unwrap_or_default());
    let mut samples = vec![
        figure("mcx_outstanding_alerts", "outstanding_alerts"),
        figure("mcx_clients", "clients"),
        figure("mcx_journal_bytes", "journal_bytes"),
        Sample::new("mcx_database_up", is_database_up(engine, host).into()),
        Sample::new("mcx_clock_skew_seconds", health.clock_skew_s),
        Sample::new("mcx_queue_depth", health.effects_held as f64).label("queue", "commit"),
    ];
    for (queue, key) in [
        ("requests", "requests_waiting"),
        ("reports", "reports_waiting"),
        ("in_flight", "requests_in_flight"),
        ("reconcile", "users_to_reconcile"),
    ] {
        samples.push(figure("mcx_queue_depth", key).label("queue", queue));
    }
    for (outcome, count) in host.module.shared.counts() {
        samples.push(Sample::new("mcx_requests_total", count as f64).label("outcome", outcome));
    }
    for (outcome, count) in
        [("accepted", tally.accepted), ("refused", tally.refused), ("unanswered", tally.unanswered)]
    {
        samples.push(Sample::new("mcx_sent_requests_total", count as f64).label("outcome", outcome));
    }
    if let Some(outcome @ ("heard" | "unheard")) = status["self_test"].as_str() {
        samples.push(Sample::new("mcx_self_test_heard", (outcome == "heard").into()));
    }
    samples.extend(host.sender.samples());
    samples.extend(tally.delivery.samples("mcx_alert_delivery_seconds"));
    samples.into_iter().map(|sample| sample.label("node", &host.module.config.settings.node)).collect()
}
