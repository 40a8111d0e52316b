//! This build's module beside another one. They take turns on one fleet, since a machine's speed drifts.

use std::{path::Path, time::Duration};

use anyhow::Result;

use super::{
    cpu::{self, FIRST_NODE, Pace},
    latency, meter,
    rig::Rig,
    row,
};
use crate::lab::binaries;

const ROUNDS: usize = 3;
const GROUPS_PER_ROUND: u32 = 20;
const ALERTS_PER_ROUND: u32 = 21;
const CROSSINGS_PER_ROUND: u32 = 400;

const MEASURES: [&str; 8] = [
    "Start to serving, s",
    "CPU for a report, µs",
    "Write-ahead log for a report, bytes",
    "CPU for an alert notification, µs",
    "CPU for a cancellation, µs",
    "Alert to 1,000, median ms",
    "Report to its area notice, median ms",
    "Memory, MiB",
];

/// One figure for each of the [`MEASURES`].
fn measure(rig: &mut Rig, module: &Path, rate: u32, duration: Duration) -> Result<[f64; MEASURES.len()]> {
    rig.lab.stop(FIRST_NODE)?;
    rig.lab.use_module(FIRST_NODE, module)?;
    let start = rig.start()?;
    rig.report_all()?;
    let logged = meter::write_ahead_log(&rig.lab)?;
    let report = cpu::of_reports(rig, Pace::Rate(rate), duration)?;
    let logged = (meter::write_ahead_log(&rig.lab)? - logged) / (f64::from(rate) * duration.as_secs_f64());
    let groups: Vec<u32> = (0..rig.fleet.groups().min(GROUPS_PER_ROUND)).collect();
    let (alert, cancellation) = (cpu::fan_outs(rig, &groups, true)?, cpu::fan_outs(rig, &groups, false)?);
    let (to_members, to_notice) = rig.under_reports(latency::REPORTS_PER_S, || {
        Ok((latency::alerts(rig, ALERTS_PER_ROUND)?, latency::area_notices(rig, CROSSINGS_PER_ROUND)?))
    })?;
    rig.await_record()?;
    let milliseconds = |times: Vec<Duration>| median(times.iter().map(|time| time.as_secs_f64() * 1e3));
    Ok([
        start.as_secs_f64(),
        report.total(),
        logged,
        alert.total(),
        cancellation.total(),
        milliseconds(to_members),
        milliseconds(to_notice),
        meter::memory(&rig.lab),
    ])
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = figures.collect();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied().unwrap_or(f64::NAN)
}

pub fn run(rig: &mut Rig, other: &Path, rate: u32, duration: Duration) -> Result<()> {
    let own = binaries()?.join("libmcx.so");
    let (mut theirs, mut ours) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        theirs.push(measure(rig, other, rate, duration)?);
        ours.push(measure(rig, &own, rate, duration)?);
    }
    for (at, name) in MEASURES.iter().enumerate() {
        let [theirs, ours] =
            [&theirs, &ours].map(|rounds| rounds.iter().map(|round| round[at]).collect::<Vec<_>>());
        let ratio = median(ours.iter().copied()) / median(theirs.iter().copied());
        row(name, format_args!("the other {theirs:.1?}, this {ours:.1?}: {ratio:.2} ×"));
    }
    Ok(())
}
