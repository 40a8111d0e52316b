//! CPU for each report and each notification, beside the baselines.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::{
    baseline::{self, Baseline},
    fleet::GROUP,
    meter::{Cost, Cpu},
    rig::{Rig, TRANSACTION_END},
    row,
};

pub const NODE: &str = "node0";
/// Positions are written behind, and that is part of their cost.
const WRITE_BEHIND: Duration = Duration::from_millis(1200);

/// Any longer, and the transactions would fill the lab's shared memory.
const TRANSACTION_BURST: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub enum Pace {
    /// So many reports a second, at random moments.
    Rate(u32),
    FlatOut,
}

pub fn against(cost: Cost, base: Cost) -> String {
    format!("{cost}: {:.2} × that", cost.total() / base.total())
}

/// The cost of each report to the Kamailio called `name`, until `aftermath` after the last. All must get 200.
fn cost(rig: &Rig, name: &str, pace: Pace, duration: Duration, aftermath: Duration) -> Result<Cost> {
    let (before, started) = (Cpu::of(&rig.lab, name), Instant::now());
    match pace {
        Pace::Rate(rate) => rig.report_at(rate.into(), || started.elapsed() < duration)?,
        Pace::FlatOut => rig.report_flat_out(duration),
    }
    rig.core.await_room(1);
    thread::sleep(aftermath);
    let (after, answers) = (Cpu::of(&rig.lab, name), rig.core.audit()?);
    ensure!(answers.shed == 0, "{name} could not keep up: {answers:?}");
    Ok(after.since(before, answers.accepted))
}

pub fn of_reports(rig: &Rig, pace: Pace, duration: Duration) -> Result<Cost> {
    cost(rig, NODE, pace, duration, WRITE_BEHIND)
}

/// The node stands still meanwhile.
fn baseline_cost(rig: &mut Rig, baseline: Baseline, pace: Pace, duration: Duration) -> Result<Cost> {
    rig.lab.freeze(NODE, true);
    rig.core.aim_at(baseline.start(&mut rig.lab)?);
    // The first touch of memory, and a client's first row, are not what is measured.
    let (warm_up, aftermath) = match baseline {
        Baseline::Floor => (Duration::ZERO, Duration::ZERO),
        Baseline::TransactionFloor => (duration, TRANSACTION_END),
        Baseline::Scripted => (3 * duration, Duration::ZERO),
    };
    cost(rig, baseline::NAME, Pace::FlatOut, warm_up.max(Duration::from_millis(100)), aftermath)?;
    let cost = cost(rig, baseline::NAME, pace, duration, aftermath)?;
    baseline.stop(&mut rig.lab)?;
    rig.lab.freeze(NODE, false);
    rig.core.aim_at(rig.lab.nodes[0].sip);
    rig.lab.await_nodes("database: up")?;
    Ok(if baseline == Baseline::Scripted { cost } else { cost.without_postgres() })
}

/// The floor and the product take turns, since a machine's speed drifts. Gives the median of each, the
/// product's first.
pub fn reports(rig: &mut Rig, pace: Pace, duration: Duration) -> Result<[Cost; 2]> {
    let round = |_| {
        Ok((baseline_cost(rig, Baseline::Floor, pace, duration / 15)?, of_reports(rig, pace, duration / 5)?))
    };
    let (floors, products): (Vec<_>, Vec<_>) = (0..5).map(round).collect::<Result<_>>()?;
    rig.check_position()?;
    let mut ratios: Vec<_> =
        products.iter().zip(&floors).map(|(product, floor)| product.total() / floor.total()).collect();
    ratios.sort_by(f64::total_cmp);
    let [product, floor] = [products, floors].map(Cost::median);
    match pace {
        Pace::Rate(rate) => row(&format!("The floor, at {rate}/s"), floor),
        Pace::FlatOut => row("The floor, flat out", floor),
    }
    row(
        "  A report",
        format_args!("{}; in the rounds {:.2} to {:.2}", against(product, floor), ratios[0], ratios[4]),
    );
    Ok([product, floor])
}

/// `product` is the cost of a report, flat out.
pub fn scripted(rig: &mut Rig, product: Cost, duration: Duration) -> Result<()> {
    let scripted = baseline_cost(rig, Baseline::Scripted, Pace::FlatOut, duration / 10)?;
    row("The scripted alternative, flat out", scripted);
    row("  A report", against(product, scripted));
    Ok(())
}

/// Raises or cancels an alert on one group after the other. Gives the cost of each notice, with its record.
pub fn fan_outs(rig: &Rig, groups: &[u32], raise: bool) -> Result<Cost> {
    let before = Cpu::of(&rig.lab, NODE);
    let mut notices = 0;
    for &group in groups {
        rig.alert(group, raise, Instant::now())?;
        notices += rig.fleet.members(group).len() as u64;
    }
    rig.settle()?;
    Ok(Cpu::of(&rig.lab, NODE).since(before, notices))
}

pub fn notifications(rig: &mut Rig) -> Result<()> {
    let groups: Vec<u32> = (0..rig.fleet.groups().min(100)).collect();
    let round = |_| {
        let floor = baseline_cost(rig, Baseline::TransactionFloor, Pace::FlatOut, TRANSACTION_BURST)?;
        Ok((floor, fan_outs(rig, &groups, true)?, fan_outs(rig, &groups, false)?))
    };
    let costs: (Vec<_>, Vec<_>, Vec<_>) = (0..3).map(round).collect::<Result<_>>()?;
    let [floor, alert, cancellation] = [costs.0, costs.1, costs.2].map(Cost::median);
    let recorded = "SELECT count(*) FROM deliveries WHERE delivered_at IS NOT NULL AND state = 'cancelled'";
    let recorded: i64 = rig.lab.cluster.connect()?.query_one(recorded, &[])?.get(0);
    ensure!(recorded == 3 * groups.len() as i64 * i64::from(GROUP), "{recorded} deliveries are on record");
    row("The transaction floor, flat out", floor);
    row("  An alert notification, with its record", against(alert, floor));
    row("  A cancellation, with its record", against(cancellation, floor));
    Ok(())
}
