//! What the engine says about itself: RPC answers and metrics.

use std::sync::atomic::Ordering::Relaxed;

use mcx_model::metrics::{Histogram, Sample};
use mcx_procedures::{Event, Query};
use mcx_wire::Response;
use serde_json::Value;

use super::Engine;

#[derive(Default)]
pub struct Tally {
    /// Requests sent that were accepted, refused and not answered.
    sent: [u64; 3],
    delivery: Histogram,
}

impl Tally {
    pub fn count_outcome(&mut self, response: &Response) {
        self.sent[usize::from(!response.is_success()) + usize::from(response.status == 408)] += 1;
    }

    pub fn count_event(&mut self, event: &Event) {
        event.latency_s.into_iter().for_each(|seconds| self.delivery.observe(seconds));
    }
}

impl Engine {
    pub(super) fn answer(&self, query: &Query) -> Value {
        let mut answer = self.server.query(query).unwrap_or_default();
        if matches!(query, Query::Status) {
            let shared = &self.module.shared;
            answer["version"] = env!("CARGO_PKG_VERSION").into();
            answer["state"] = if self.is_loaded { "serving" } else { "loading" }.into();
            answer["database"] = if self.is_database_up() { "up" } else { "down" }.into();
            answer["journal_bytes"] = self.store.gauges.journal_bytes.load(Relaxed).into();
            answer["requests_waiting"] = shared.pending.load(Relaxed).into();
            answer["reports_waiting"] = shared.reports.depth().into();
        }
        answer
    }

    fn is_database_up(&self) -> bool {
        let gauges = &self.store.gauges;
        self.is_loaded && !gauges.isolated.load(Relaxed) && gauges.is_following.load(Relaxed)
    }

    pub(super) fn samples(&self) -> Vec<Sample> {
        let status = self.answer(&Query::Status);
        let figure = |name, key: &str| Sample::new(name, status[key].as_f64().unwrap_or_default());
        let queues = [
            ("requests", "requests_waiting"),
            ("reports", "reports_waiting"),
            ("in_flight", "requests_in_flight"),
            ("reconcile", "users_to_reconcile"),
        ];
        let answered = self.module.shared.counts().map(|(outcome, count)| {
            Sample::new("mcx_requests_total", count as f64).label("outcome", outcome)
        });
        let sent = ["accepted", "refused", "unanswered"].into_iter().zip(self.tally.sent);
        let samples = [
            figure("mcx_outstanding_alerts", "outstanding_alerts"),
            figure("mcx_clients", "clients"),
            figure("mcx_journal_bytes", "journal_bytes"),
            Sample::new("mcx_database_up", self.is_database_up().into()),
            Sample::new("mcx_queue_depth", self.ledger.held() as f64).label("queue", "commit"),
        ];
        samples
            .into_iter()
            .chain(queues.map(|(queue, key)| figure("mcx_queue_depth", key).label("queue", queue)))
            .chain(answered)
            .chain(sent.map(|(outcome, count)| {
                Sample::new("mcx_sent_requests_total", count as f64).label("outcome", outcome)
            }))
            .chain(self.tally.delivery.samples("mcx_alert_delivery_seconds"))
            .map(|sample| sample.label("node", &self.module.config.settings.node))
            .collect()
    }
}
