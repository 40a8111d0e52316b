//! Several nodes on one Postgres: what they cost together, and how long an alert waits while one leaves or joins.

use std::{thread, time::Duration};

use anyhow::Result;
use nix::sys::signal::Signal;

use super::{bystanders::Bystanders, cpu, fleet::GROUP, latency::REPORTS_PER_S, rig::Rig, row};

const GROUPS: u32 = 20;
/// How long samples are taken after a change, for what follows from it.
const AFTERMATH: Duration = Duration::from_secs(5);

/// The members of each group are spread over all nodes.
pub fn costs_of_alerts(rig: &Rig) -> Result<()> {
    let groups: Vec<u32> = (0..GROUPS.min(rig.fleet.clients / GROUP)).collect();
    row("An alert notification, with its record", cpu::fan_outs(rig, &groups, true)?);
    row("A cancellation, with its record", cpu::fan_outs(rig, &groups, false)?);
    Ok(())
}

/// The last node is taken out of the core's list and stopped, as for an upgrade. Then it is started and put back.
pub fn leave_and_join(rig: &mut Rig, bystanders: &Bystanders) -> Result<()> {
    let (all, last) = (rig.targets(), format!("node{}", rig.lab.nodes.len() - 1));
    // A notice that is in flight when its node stops is sent again.
    let repeats = rig.core.count_repeats();
    let during = |rig: &Rig, label: &str, change: &dyn Fn() -> Result<()>| {
        let aftermath = || change().map(|()| thread::sleep(AFTERMATH));
        let ((), samples) = rig.under_reports(REPORTS_PER_S, || bystanders.during(rig, aftermath))?;
        row(label, samples.summary());
        rig.core.audit().map(drop)
    };
    during(rig, "An alert to a small group", &|| Ok(()))?;
    during(rig, "  While a node leaves", &|| {
        rig.core.aim_at(all[..all.len() - 1].iter().chain(&all[..1]).copied());
        thread::sleep(Duration::from_millis(200));
        rig.lab.processes[&last].stop(Signal::SIGTERM).map(drop)
    })?;
    rig.lab.start_without_waiting(&last)?;
    during(rig, "  While it joins again", &|| {
        rig.lab.await_nodes("state: serving")?;
        rig.core.aim_at(all.clone());
        Ok(())
    })?;
    row("  Notices repeated", rig.core.count_repeats() - repeats);
    Ok(())
}
