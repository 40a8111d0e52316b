//! A node's figures, and the Prometheus text format. The node serves them itself, and stores them
//! with its heartbeat for `mcx-admin` to serve too.

use std::{collections::BTreeMap, fmt::Write};

use serde::{Deserialize, Serialize};

/// Each family's name, type and help.
const FAMILIES: &[(&str, &str, &str)] = &[
    ("mcx_node_up", "gauge", "Whether the node's heartbeat is current."),
    ("mcx_requests_total", "counter", "SIP requests answered, by outcome."),
    ("mcx_sent_requests_total", "counter", "SIP requests sent, by outcome."),
    ("mcx_next_hop_up", "gauge", "Whether a next hop answers."),
    ("mcx_next_hops_up", "gauge", "How many next hops answer."),
    ("mcx_next_hop_resolved", "gauge", "Whether DNS answers for a next hop's name."),
    ("mcx_alert_delivery_seconds", "histogram", "From a client being due to hear an alert, to its 200."),
    ("mcx_queue_depth", "gauge", "What is waiting, by queue."),
    ("mcx_outstanding_alerts", "gauge", "Alerts that have not been cancelled."),
    ("mcx_clients", "gauge", "Clients that have been heard from."),
    ("mcx_stale_following_areas", "gauge", "Areas in force around a user who has gone silent."),
    ("mcx_ineffective_alert_areas", "gauge", "Alert areas whose group does not allow emergency alerts."),
    ("mcx_readiness_findings", "gauge", "What would fail in an emergency, by check and severity."),
    ("mcx_self_test_heard", "gauge", "Whether the node's last test message was answered with 2xx."),
    ("mcx_journal_bytes", "gauge", "Changes in the local journal that Postgres does not have yet."),
    ("mcx_database_up", "gauge", "Whether the node's writes reach Postgres."),
    ("mcx_clock_skew_seconds", "gauge", "How far the node's clock is ahead of Postgres's."),
    ("mcx_api_database_up", "gauge", "Whether the API reaches Postgres."),
    ("mcx_api_requests_total", "counter", "HTTP requests answered, by status."),
    ("mcx_api_request_seconds", "histogram", "The time taken to answer an HTTP request."),
    ("mcx_webhook_backlog", "gauge", "Events that a webhook has yet to be offered."),
    ("mcx_webhook_failures", "gauge", "A webhook's consecutive failures."),
];

const BUCKETS_S: [f64; 12] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.3, 0.5, 1.0, 2.5, 10.0, 60.0, 300.0];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub name: String,
    pub labels: BTreeMap<String, String>,
    pub value: f64,
}

impl Sample {
    pub fn new(name: &str, value: f64) -> Self {
        Self { name: name.to_owned(), labels: BTreeMap::new(), value }
    }

    /// `value` must need no escaping, as an [`Id`](crate::Id) does not.
    pub fn label(mut self, name: &str, value: impl ToString) -> Self {
        self.labels.insert(name.to_owned(), value.to_string());
        self
    }
}

#[derive(Debug, Default)]
pub struct Histogram {
    counts: [u64; BUCKETS_S.len() + 1],
    sum: f64,
}

impl Histogram {
    pub fn observe(&mut self, seconds: f64) {
        self.counts[BUCKETS_S.partition_point(|&bound| bound < seconds)] += 1;
        self.sum += seconds;
    }

    pub fn samples(&self, name: &str) -> Vec<Sample> {
        let bounds = BUCKETS_S.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut total = 0;
        let bucket = |(bound, count)| {
            total += count;
            Sample::new(&format!("{name}_bucket"), total as f64).label("le", bound)
        };
        let mut samples: Vec<_> = bounds.zip(self.counts).map(bucket).collect();
        samples.extend([
            Sample::new(&format!("{name}_sum"), self.sum),
            Sample::new(&format!("{name}_count"), total as f64),
        ]);
        samples
    }
}

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(samples: &[Sample]) -> String {
    let mut text = String::new();
    for (family, kind, help) in FAMILIES {
        let is_member = |sample: &&Sample| {
            matches!(sample.name.strip_prefix(family), Some("" | "_bucket" | "_sum" | "_count"))
        };
        for (index, Sample { name, labels, value }) in samples.iter().filter(is_member).enumerate() {
            if index == 0 {
                let _ = writeln!(text, "# HELP {family} {help}\n# TYPE {family} {kind}");
            }
            let labels: Vec<_> = labels.iter().map(|(name, value)| format!("{name}=\"{value}\"")).collect();
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            let _ = writeln!(text, "{name}{labels} {value}");
        }
    }
    text
}
