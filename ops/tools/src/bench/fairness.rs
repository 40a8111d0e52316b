//! Whether one group delays another: a very large one, or one whose members do not answer.

use std::{
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    Options,
    bystanders::{Bystanders, SMALL_GROUP, Samples},
    core::Mishap,
    fleet::Fleet,
    messages::Request,
    rig::{AlertCauses, Rig, sleep_until},
    row, show_dropped_datagrams, show_memory,
};
use crate::INTERRUPTED;

/// Small alerts that follow each large one, and the time from one to the next. The gap keeps Kamailio's
/// workers from passing the first of them on ahead of the large one.
const RIGHT_BEHIND: u32 = 5;
const RIGHT_BEHIND_GAP: Duration = Duration::from_millis(2);
/// Ends a run whose fan-outs are too short to give the samples that were asked for.
const MOST_FAN_OUTS: u32 = 20;

/// The clients that have each kind of mishap.
const CLIENTS_PER_MISHAP: u32 = 20;
/// The default `fr_timer` of `tm`.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(30);
const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
/// How much longer the silence may last, while a retry has yet to come.
const OVERTIME: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct FairnessOptions {
    /// The members of the large group in `fairness`.
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    large_members: u32,
    /// The large group is alerted until there are this many samples, or 20 times.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    fan_out_samples: u32,
    /// The members of the silent group in `fairness`.
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    silent_members: u32,
    /// How long they are silent at the least. Their first retry is due after 31 s, and the second after 63.
    #[arg(long, default_value_t = 75, value_parser = clap::value_parser!(u32).range(1..=3600))]
    silent_seconds: u32,
}

pub fn run(options: &Options) -> Result<()> {
    let sizes = &options.fairness;
    let mut fleet = Fleet::without_areas();
    let bystanders = Bystanders::add_to(&mut fleet, options.sample_rate);
    let large = LargeGroup {
        group: fleet.add_group(sizes.large_members),
        groups_behind: fleet.add_groups(RIGHT_BEHIND, SMALL_GROUP),
    };
    let silence = Silence::add_to(&mut fleet, sizes);
    let rig = &options.rig_over(options.next_hop, fleet, "one group beside another")?;
    large.run(rig, &bystanders, sizes.fan_out_samples as usize)?;
    silence.run(rig, &bystanders)?;
    show_memory(rig);
    show_dropped_datagrams(rig);
    Ok(())
}

struct LargeGroup {
    group: u32,
    groups_behind: Vec<u32>,
}

/// One alert to the large group.
struct FanOut {
    began: Instant,
    took: Duration,
    behind: Vec<SmallAlert>,
}

struct SmallAlert {
    raised_at: Instant,
    causes: AlertCauses,
}

impl LargeGroup {
    fn run(&self, rig: &Rig, bystanders: &Bystanders, wanted_samples: usize) -> Result<()> {
        let (mut fan_outs, mut all, mut behind) =
            (Samples::default(), Samples::default(), Samples::default());
        for _ in 0..MOST_FAN_OUTS {
            // Noting so many notices takes a while, which must not be part of any sample.
            let causes = rig.expect_alert(self.group, true, Instant::now());
            let (fan_out, samples) = bystanders.during(rig, || self.fan_out(rig, causes))?;
            fan_outs.add(fan_out.began, fan_out.took);
            all.add_raised_in(fan_out.began..=fan_out.began + fan_out.took, samples);
            for alert in fan_out.behind {
                let took = rig.await_alert(alert.causes)?;
                all.add(alert.raised_at, took);
                behind.add(alert.raised_at, took);
            }
            rig.settle()?;
            for &group in self.groups_behind.iter().chain([&self.group]) {
                rig.alert(group, false, Instant::now())?;
            }
            rig.settle()?;
            if all.count() >= wanted_samples {
                break;
            }
        }
        let members = rig.fleet.members(self.group).len();
        row(&format!("Alert in, to the last of {members} out"), fan_outs.summary());
        row("  A small group's alert meanwhile, to its last member", all.summary());
        row("    Those raised right behind the large one", behind.summary());
        Ok(())
    }

    fn fan_out(&self, rig: &Rig, causes: AlertCauses) -> Result<FanOut> {
        let began = Instant::now();
        rig.core.insist(&Request::alert(rig.fleet.caller(self.group), self.group, true));
        let mut behind = Vec::new();
        for &group in &self.groups_behind {
            thread::sleep(RIGHT_BEHIND_GAP);
            let raised_at = Instant::now();
            behind.push(SmallAlert { raised_at, causes: rig.start_alert(group, true, raised_at) });
        }
        rig.await_alert(causes)?;
        let last = rig.core.arrivals(causes.members).pop().context("the large group has no members")?;
        Ok(FanOut { began, took: last.at - began, behind })
    }
}

/// The time from a notice that meets this mishap until its retry is due.
fn retry_due_after(mishap: Mishap) -> Duration {
    match mishap {
        Mishap::Answers480 => FIRST_BACK_OFF,
        Mishap::StaysSilent => TRANSACTION_TIMEOUT + FIRST_BACK_OFF,
    }
}

/// A client that is alone in its group with the caller, and misses its alert the first time.
#[derive(Clone, Copy)]
struct Trial {
    group: u32,
    mishap: Mishap,
    /// From the start of the silence to its alert.
    starts_after: Duration,
}

struct StartedTrial {
    mishap: Mishap,
    causes: AlertCauses,
}

struct Silence {
    group: u32,
    duration: Duration,
    /// In the order in which they start.
    trials: Vec<Trial>,
}

impl Silence {
    fn add_to(fleet: &mut Fleet, sizes: &FairnessOptions) -> Self {
        let duration = Duration::from_secs(sizes.silent_seconds.into());
        let mut trials = Vec::new();
        for mishap in [Mishap::Answers480, Mishap::StaysSilent] {
            // Evenly spaced, so that the last retry is due as the silence is to end.
            let gap = duration.saturating_sub(retry_due_after(mishap)) / CLIENTS_PER_MISHAP;
            for count in 1..=CLIENTS_PER_MISHAP {
                trials.push(Trial { group: fleet.add_group(1), mishap, starts_after: gap * count });
            }
        }
        trials.sort_by_key(|trial| trial.starts_after);
        Self { group: fleet.add_group(sizes.silent_members), duration, trials }
    }

    fn run(&self, rig: &Rig, bystanders: &Bystanders) -> Result<()> {
        let members = rig.fleet.members(self.group);
        rig.core.lose(members.clone());
        let began = Instant::now();
        let owed = rig.start_alert(self.group, true, began);
        let (trials, samples) = bystanders.during(rig, || self.run_trials(rig, began))?;
        let ended = Instant::now();
        rig.core.lose(0..0);

        println!("While {} are silent and owed an alert, for {:.0?}", members.len(), ended - began);
        let tries: Vec<usize> = members.map(|member| rig.core.misses(member).len()).collect();
        let [first, second, third] =
            [1, 2, 3].map(|least| tries.iter().filter(|&&count| count >= least).count());
        row("  Those sent it; a first retry; a second", format_args!("{first}; {second}; {third}"));
        row("  A small group's alert meanwhile, to its last member", samples.summary());
        row("  First retry after a 480, late by", lateness(rig, &trials, Mishap::Answers480, ended)?);
        row("  First retry after no answer, late by", lateness(rig, &trials, Mishap::StaysSilent, ended)?);

        rig.await_alert(owed)?;
        row("  Once they answer again, to the last of them", format_args!("{:.1?}", ended.elapsed()));
        rig.settle()
    }

    /// Starts each trial at its time. Returns when the silence may end.
    fn run_trials(&self, rig: &Rig, began: Instant) -> Result<Vec<StartedTrial>> {
        let mut started = Vec::new();
        for &Trial { group, mishap, starts_after } in &self.trials {
            ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
            sleep_until(began + starts_after);
            rig.core.plan_mishap(rig.fleet.members(group).start, mishap);
            started.push(StartedTrial { mishap, causes: rig.start_alert(group, true, Instant::now()) });
        }
        sleep_until(began + self.duration);
        let latest_end = began + self.duration + OVERTIME;
        for trial in &started {
            while rig.core.outcome_so_far(trial.causes.members)?.is_none() && Instant::now() < latest_end {
                thread::sleep(POLL);
            }
        }
        Ok(started)
    }
}

/// Waits for the retries after one kind of mishap, and says how late they were. Early is negative.
fn lateness(rig: &Rig, trials: &[StartedTrial], mishap: Mishap, silence_ended: Instant) -> Result<String> {
    let mut late_by_s = Vec::new();
    let mut after_silence = 0;
    for trial in trials.iter().filter(|trial| trial.mishap == mishap) {
        rig.await_alert(trial.causes)?;
        let retry = rig.core.arrivals(trial.causes.members).pop().context("no retry came")?;
        let missed_at = rig.core.misses(retry.user).pop().context("a client had no mishap")?;
        late_by_s.push((retry.at - missed_at).as_secs_f64() - retry_due_after(mishap).as_secs_f64());
        after_silence += u32::from(retry.at > silence_ended);
    }
    late_by_s.sort_by(f64::total_cmp);
    let count = late_by_s.len();
    let (median, worst) = (late_by_s[(count - 1) / 2], late_by_s[count - 1]);
    let figures = format!("median {median:.3} s, worst {worst:.3} s, of {count}");
    if after_silence > 0 {
        return Ok(format!("{figures}; {after_silence} came only once the silence had ended"));
    }
    Ok(figures)
}
