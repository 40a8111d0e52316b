//! CPU for each report and each notification, beside the baselines.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::{
    baseline::{self, Baseline},
    core::Target,
    fleet::GROUP,
    meter::{self, Cost, Cpu},
    rig::{Rig, TRANSACTION_END},
    row,
};

/// The first node, and what all nodes' names start with.
pub const FIRST_NODE: &str = "node0";
pub const NODE: &str = "node";
/// The floor and the product take turns this long, since a machine's speed drifts.
const TURN: Duration = Duration::from_secs(1);
const ROUNDS: u32 = 3;
const GROUPS_PER_ROUND: u32 = 40;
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

/// Gives how many it has sent. All must get 200.
fn send_reports(rig: &Rig, pace: Pace, duration: Duration) -> Result<u64> {
    let started = Instant::now();
    match pace {
        Pace::Rate(rate) => rig.report_at(rate.into(), || started.elapsed() < duration)?,
        Pace::FlatOut => rig.report_flat_out(duration),
    }
    rig.core.await_room(1);
    let answers = rig.core.audit()?;
    ensure!(answers.shed == 0, "it could not keep up: {answers:?}");
    Ok(answers.accepted)
}

/// The cost of each report to the Kamailio called `name`, until `aftermath` after the last.
fn cost(rig: &Rig, name: &str, pace: Pace, duration: Duration, aftermath: Duration) -> Result<Cost> {
    let before = Cpu::of(&rig.lab, name);
    let count = send_reports(rig, pace, duration)?;
    thread::sleep(aftermath);
    Ok(Cpu::of(&rig.lab, name).since(before, count))
}

pub fn of_reports(rig: &Rig, pace: Pace, duration: Duration) -> Result<Cost> {
    cost(rig, NODE, pace, duration, WRITE_BEHIND)
}

fn baseline_cost(rig: &mut Rig, baseline: Baseline, pace: Pace, duration: Duration) -> Result<Cost> {
    rig.core.aim_at([Target { ordinary: baseline.start(&mut rig.lab)?, urgent: None }]);
    // The first touch of memory, and a client's first row, are not what is measured.
    let (warm_up, aftermath) = if baseline == Baseline::Scripted {
        (3 * duration, Duration::ZERO)
    } else {
        (duration, TRANSACTION_END)
    };
    cost(rig, baseline::NAME, Pace::FlatOut, warm_up, aftermath)?;
    let cost = cost(rig, baseline::NAME, pace, duration, aftermath)?;
    baseline.stop(&mut rig.lab)?;
    rig.core.aim_at(rig.targets());
    Ok(if baseline == Baseline::Scripted { cost } else { cost.without_postgres() })
}

/// The floor and the product each get reports for `duration`, by turns. All that either does meanwhile is counted, in
/// the other's turns too. Gives the cost of each, the product's first.
pub fn reports(rig: &mut Rig, pace: Pace, duration: Duration) -> Result<[Cost; 2]> {
    let floor = Target { ordinary: Baseline::Floor.start(&mut rig.lab)?, urgent: None };
    let read = |rig: &Rig| [NODE, baseline::NAME].map(|name| Cpu::of(&rig.lab, name));
    let costs = |after: [Cpu; 2], before: [Cpu; 2], counts: [u64; 2]| {
        [after[0].since(before[0], counts[0]), after[1].since(before[1], counts[1]).without_postgres()]
    };
    let (first, logged) = (read(rig), meter::write_ahead_log(&rig.lab)?);
    let (mut totals, mut ratios) = ([0, 0], Vec::new());
    for _ in 0..ROUNDS {
        let (before, mut counts) = (read(rig), [0, 0]);
        for _ in 0..(duration / ROUNDS).div_duration_f64(TURN).ceil() as u32 {
            for (at, targets) in [rig.targets(), vec![floor]].into_iter().enumerate() {
                rig.core.aim_at(targets);
                counts[at] += send_reports(rig, pace, TURN)?;
            }
        }
        let [product, floor] = costs(read(rig), before, counts);
        ratios.push(product.total() / floor.total());
        totals = [0, 1].map(|at| totals[at] + counts[at]);
    }
    let ([product, floor], logged) =
        (costs(read(rig), first, totals), meter::write_ahead_log(&rig.lab)? - logged);
    Baseline::Floor.stop(&mut rig.lab)?;
    rig.core.aim_at(rig.targets());
    rig.check_position()?;
    match pace {
        Pace::Rate(rate) => row(&format!("The floor, at {rate}/s"), floor),
        Pace::FlatOut => row("The floor, flat out", floor),
    }
    row(
        "  A report",
        format_args!("{}; in the thirds {ratios:.2?}; of {}", against(product, floor), totals[0]),
    );
    row("  Postgres's write-ahead log for each", format_args!("{:.0} bytes", logged / totals[0] as f64));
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
    let groups: Vec<u32> = (0..(rig.fleet.clients / GROUP).min(GROUPS_PER_ROUND)).collect();
    let round = |_| {
        let floor = baseline_cost(rig, Baseline::TransactionFloor, Pace::FlatOut, TRANSACTION_BURST)?;
        Ok((floor, fan_outs(rig, &groups, true)?, fan_outs(rig, &groups, false)?))
    };
    let costs: (Vec<_>, Vec<_>, Vec<_>) = (0..ROUNDS).map(round).collect::<Result<_>>()?;
    let [floor, alert, cancellation] = [costs.0, costs.1, costs.2].map(Cost::median);
    let recorded = "SELECT count(*) FROM deliveries WHERE delivered_at IS NOT NULL AND state = 'cancelled'";
    let recorded: i64 = rig.lab.cluster.connect()?.query_one(recorded, &[])?.get(0);
    ensure!(
        recorded == groups.len() as i64 * i64::from(ROUNDS * GROUP),
        "{recorded} deliveries are on record"
    );
    let events = "SELECT sum(coalesce(bundled, 1)) FROM events WHERE type = 'alert.delivered'";
    let events: i64 = rig.lab.cluster.connect()?.query_one(events, &[])?.get(0);
    ensure!(events == recorded, "{events} deliveries are in the event log");
    row("The transaction floor, flat out", floor);
    row("  An alert notification, with its record", against(alert, floor));
    row("  A cancellation, with its record", against(cancellation, floor));
    Ok(())
}
