//! Small groups that raise and cancel alerts steadily, to show how much other work delays them.
//!
//! A group can only raise its next alert once the last is cancelled. A single one would thus take the
//! fewest samples just when the node is slowest, so many take turns.

use std::{
    collections::VecDeque,
    ops::RangeInclusive,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

use super::{
    fleet::Fleet,
    meter::percentiles,
    rig::{AlertCauses, Rig, offer},
};

/// The members of a small group, besides its caller.
pub const SMALL_GROUP: u32 = 2;
/// There are enough groups to keep the rate while an alert and its cancellation take this long together.
const SLOWEST_TURN_S: u32 = 10;

pub struct Bystanders {
    groups: Vec<u32>,
    alerts_per_s: u32,
}

struct Sample {
    raised_at: Instant,
    /// To the last member.
    took: Duration,
}

#[derive(Default)]
pub struct Samples {
    taken: Vec<Sample>,
    /// When an alert was due, but every group was still busy with its last.
    skipped: Vec<Instant>,
}

impl Samples {
    pub fn add(&mut self, raised_at: Instant, took: Duration) {
        self.taken.push(Sample { raised_at, took });
    }

    /// Adds those of `other` that were raised in `period`, however late they arrived.
    pub fn add_raised_in(&mut self, period: RangeInclusive<Instant>, other: Self) {
        self.taken.extend(other.taken.into_iter().filter(|sample| period.contains(&sample.raised_at)));
        self.skipped.extend(other.skipped.into_iter().filter(|due| period.contains(due)));
    }

    pub fn count(&self) -> usize {
        self.taken.len()
    }

    pub fn summary(&self) -> String {
        let figures = percentiles(self.taken.iter().map(|sample| sample.took).collect());
        match self.skipped.len() {
            0 => figures,
            skipped => format!("{figures}; {skipped} more were not raised, as every group still waited"),
        }
    }
}

impl Bystanders {
    pub fn add_to(fleet: &mut Fleet, alerts_per_s: u32) -> Self {
        Self { groups: fleet.add_groups(alerts_per_s * SLOWEST_TURN_S, SMALL_GROUP), alerts_per_s }
    }

    /// Takes samples while `work` runs. Every alert has been cancelled when this returns.
    pub fn during<T>(&self, rig: &Rig, work: impl FnOnce() -> Result<T>) -> Result<(T, Samples)> {
        let is_done = AtomicBool::new(false);
        let mut turns = Turns {
            rig,
            idle: self.groups.iter().copied().collect(),
            busy: Vec::new(),
            samples: Samples::default(),
        };
        let outcome = thread::scope(|scope| {
            let sampling = scope.spawn(|| {
                offer(self.alerts_per_s.into(), |_, _| {
                    turns.advance()?;
                    turns.raise();
                    Ok(!is_done.load(Relaxed))
                })
            });
            let outcome = work();
            is_done.store(true, Relaxed);
            sampling.join().ok().context("the small groups panicked")?.and(outcome)
        })?;
        Ok((outcome, turns.finish()?))
    }
}

/// A group that waits for the notices of its alert, or of the cancellation.
struct Turn {
    group: u32,
    raised_at: Instant,
    is_cancelling: bool,
    causes: AlertCauses,
}

struct Turns<'rig> {
    rig: &'rig Rig,
    idle: VecDeque<u32>,
    busy: Vec<Turn>,
    samples: Samples,
}

impl Turns<'_> {
    fn raise(&mut self) {
        // Timed from now, not from when it was due: a late wake-up of this thread is not the node's doing.
        let now = Instant::now();
        let Some(group) = self.idle.pop_front() else {
            self.samples.skipped.push(now);
            return;
        };
        let causes = self.rig.start_alert(group, true, now);
        self.busy.push(Turn { group, raised_at: now, is_cancelling: false, causes });
    }

    /// Cancels the alerts that have arrived, and frees the groups whose cancellation has.
    fn advance(&mut self) -> Result<()> {
        for turn in std::mem::take(&mut self.busy) {
            let members = self.rig.core.outcome_so_far(turn.causes.members)?;
            let receipt = self.rig.core.outcome_so_far(turn.causes.receipt)?;
            let (Some(took), Some(_)) = (members, receipt) else {
                self.busy.push(turn);
                continue;
            };
            if turn.is_cancelling {
                self.idle.push_back(turn.group);
                continue;
            }
            self.samples.add(turn.raised_at, took);
            let causes = self.rig.start_alert(turn.group, false, Instant::now());
            self.busy.push(Turn { is_cancelling: true, causes, ..turn });
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Samples> {
        while let Some(turn) = self.busy.first() {
            self.rig.await_alert(turn.causes)?;
            self.advance()?;
        }
        Ok(self.samples)
    }
}
