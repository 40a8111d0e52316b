//! Latency under a steady stream of reports, from when a request was meant to be sent.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    fleet::{GROUP, PER_AREA},
    meter::percentiles,
    rig::{Rig, offer},
    row,
};

pub const REPORTS_PER_S: f64 = 5000.0;
const CROSSINGS_PER_S: f64 = 100.0;

/// Evenly spaced, and one at a time. A sample that is due before the last is over counts from the end of that one.
fn series(
    samples: u32,
    per_second: u32,
    act: impl Fn(u32, Instant) -> Result<Duration>,
) -> Result<Vec<Duration>> {
    let started = Instant::now();
    let each = |count: u32| {
        let intended = Instant::now().max(started + Duration::from_secs(count.into()) / per_second);
        thread::sleep(intended.saturating_duration_since(Instant::now()));
        act(count, intended)
    };
    (0..samples).map(each).collect()
}

/// Crossings, until `is_done` and all crossers are back outside.
fn crossings(rig: &Rig, crossers: u64, is_done: impl Fn() -> bool) -> Result<Vec<Duration>> {
    let mut causes = Vec::new();
    offer(CROSSINGS_PER_S, |count, intended| {
        // A client's next crossing means nothing before it has heard of the last.
        count.checked_sub(crossers).map(|last| rig.core.outcome(causes[last as usize])).transpose()?;
        causes.push(rig.cross(count, crossers, intended));
        Ok(!((count + 1).is_multiple_of(2 * crossers) && is_done()))
    })?;
    causes.into_iter().map(|cause| rig.core.outcome(cause)).collect()
}

/// From each alert to its last notification, up to three times a second.
pub fn alerts(rig: &Rig, samples: u32) -> Result<Vec<Duration>> {
    series(samples, 3, |count, intended| {
        let group = count % (rig.fleet.clients / GROUP);
        let took = rig.alert(group, true, intended)?;
        rig.alert(group, false, Instant::now()).map(|_| took)
    })
}

/// Each enters its area once, and leaves it.
fn crossers(rig: &Rig, samples: u32) -> u64 {
    samples.div_ceil(2).min(rig.fleet.clients / PER_AREA).into()
}

/// From each report that crosses an edge to its notice.
pub fn area_notices(rig: &Rig, samples: u32) -> Result<Vec<Duration>> {
    crossings(rig, crossers(rig, samples), || true)
}

pub fn run(rig: &Rig, samples: u32) -> Result<()> {
    rig.under_reports(REPORTS_PER_S, || {
        row("Alert in, to the last of 1,000 notifications out", percentiles(alerts(rig, samples)?));
        row("Report in, to its area notice out", percentiles(area_notices(rig, samples)?));
        thread::scope(|scope| {
            let until = Instant::now() + Duration::from_secs_f64(f64::from(samples) / CROSSINGS_PER_S);
            let edits = scope.spawn(move || {
                while Instant::now() < until {
                    rig.edit_everywhere()?;
                }
                anyhow::Ok(())
            });
            let meanwhile = crossings(rig, crossers(rig, samples).min(100), || edits.is_finished())?;
            row("  While an area over all clients is written and deleted", percentiles(meanwhile));
            edits.join().ok().context("the edit panicked")?
        })?;
        let edits = series(samples, 15, |count, intended| rig.edit(count, intended))?;
        row("Area written by REST, to its first notice out", percentiles(edits));
        Ok(())
    })?;
    let answers = rig.core.audit()?;
    ensure!(answers.shed == 0, "reports were shed meanwhile: {answers:?}");
    Ok(())
}
