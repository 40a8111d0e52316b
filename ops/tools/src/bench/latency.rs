//! Latency under a steady stream of reports, from when a request was meant to be sent.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    fleet::PER_AREA,
    meter::percentiles,
    rig::{Rig, offer},
    row,
};

pub const REPORTS_PER_S: f64 = 5000.0;

/// Evenly spaced, so that one is over before the next is due.
fn series(
    duration: Duration,
    per_second: u32,
    act: impl Fn(u32, Instant) -> Result<Duration>,
) -> Result<Vec<Duration>> {
    let started = Instant::now();
    let each = |count: u32| {
        let intended = started + Duration::from_secs(count.into()) / per_second;
        thread::sleep(intended.saturating_duration_since(Instant::now()));
        act(count, intended)
    };
    (0..duration.as_secs() as u32 * per_second).map(each).collect()
}

/// A hundred crossings a second, until `is_done` and all crossers are back outside.
fn crossings(rig: &Rig, crossers: u64, is_done: impl Fn() -> bool) -> Result<Vec<Duration>> {
    let mut causes = Vec::new();
    offer(100.0, |count, intended| {
        // A client's next crossing means nothing before it has heard of the last.
        count.checked_sub(crossers).map(|last| rig.core.outcome(causes[last as usize])).transpose()?;
        causes.push(rig.cross(count, crossers, intended));
        Ok(!((count + 1).is_multiple_of(2 * crossers) && is_done()))
    })?;
    causes.into_iter().map(|cause| rig.core.outcome(cause)).collect()
}

/// From each alert to its last notification, twice a second.
pub fn alerts(rig: &Rig, duration: Duration) -> Result<Vec<Duration>> {
    series(duration, 2, |count, intended| {
        let group = count % rig.fleet.groups();
        let took = rig.alert(group, true, intended)?;
        rig.alert(group, false, Instant::now()).map(|_| took)
    })
}

fn crossers(rig: &Rig, duration: Duration) -> u64 {
    (15 * duration.as_secs()).min((rig.fleet.clients / PER_AREA).into())
}

/// From each report that crosses an edge to its notice.
pub fn area_notices(rig: &Rig, duration: Duration) -> Result<Vec<Duration>> {
    crossings(rig, crossers(rig, duration), || true)
}

pub fn run(rig: &Rig, duration: Duration) -> Result<()> {
    rig.under_reports(REPORTS_PER_S, || {
        row("Alert in, to the last of 1,000 notifications out", percentiles(alerts(rig, duration)?));
        row("Report in, to its area notice out", percentiles(area_notices(rig, duration)?));
        thread::scope(|scope| {
            let edits = scope.spawn(|| rig.edit_everywhere());
            let meanwhile = crossings(rig, crossers(rig, duration).min(100), || edits.is_finished())?;
            row("  While an area over all clients is written and deleted", percentiles(meanwhile));
            edits.join().ok().context("the edit panicked")?
        })?;
        let edits =
            series(duration / 2 + Duration::from_secs(1), 5, |count, intended| rig.edit(count, intended))?;
        row("Area written by REST, to its first notice out", percentiles(edits));
        Ok(())
    })?;
    let answers = rig.core.audit()?;
    ensure!(answers.shed == 0, "reports were shed meanwhile: {answers:?}");
    Ok(())
}
