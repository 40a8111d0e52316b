//! Counts the API's own requests, by status and by duration.

use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
};

use mcx_model::metrics::{Histogram, Sample};

#[derive(Default)]
pub struct Traffic(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    by_status: BTreeMap<u16, u64>,
    durations: Histogram,
}

impl Traffic {
    pub fn observe(&self, status: u16, seconds: f64) {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *counts.by_status.entry(status).or_default() += 1;
        counts.durations.observe(seconds);
    }

    pub fn samples(&self) -> Vec<Sample> {
        let counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let by_status = counts.by_status.iter().map(|(status, count)| {
            Sample::new("mcx_api_requests_total", *count as f64).label("status", status)
        });
        by_status.chain(counts.durations.samples("mcx_api_request_seconds")).collect()
    }
}
