//! An alert storm: every member of one group raises an alert, and so hears those of all the others.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{
    Options,
    bystanders::{Bystanders, Samples},
    core::Arrival,
    cpu::{self, NODE},
    fleet::Fleet,
    messages::{Request, Topic, scene},
    meter::{Cost, Cpu},
    rig::{AlertCauses, Rig, sleep_until},
    row, show_dropped_datagrams, show_memory,
};
use crate::wait_until;

const SPREAD: Duration = Duration::from_secs(2);
/// A storm is fair if every member hears one alert before any member hears this many.
const TENTH: usize = 10;
/// A member does not hear its own alert, so a smaller group has no tenth.
const FEWEST_MEMBERS: i64 = TENTH as i64 + 1;
const AREA_PATH: &str = "/areas/storm";
const AREA_RADIUS_M: u32 = 500;
/// The node does not believe a single fix that is far from the last.
const FIXES_TO_CONFIRM_A_JUMP: u32 = 2;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Onset {
    /// The alerts are evenly spread over 2 s.
    Spread,
    /// They are sent back to back.
    AtOnce,
    /// An emergency-alert area is drawn over the group, and each member alerts when it is told.
    Area,
}

#[derive(Debug, clap::Args)]
pub struct StormOptions {
    /// The members of the group in `storm`.
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(FEWEST_MEMBERS..=2000))]
    storm_members: u32,
    /// How the storms begin. There is one for each.
    #[arg(long, value_enum, value_delimiter = ',', default_value = "spread,at-once,area")]
    storm_onsets: Vec<Onset>,
    /// The single alerts that a storm's CPU is set against, each to a group of its own of the same size.
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=1000))]
    single_alerts: u32,
}

pub fn run(options: &Options) -> Result<()> {
    let StormOptions { storm_members, ref storm_onsets, single_alerts } = options.storm;
    let mut fleet = Fleet::without_areas();
    // A group's caller is a member too.
    let group = fleet.add_group(storm_members - 1);
    let single_groups = fleet.add_groups(single_alerts, storm_members - 1);
    let bystanders = Bystanders::add_to(&mut fleet, options.sample_rate);
    let members = fleet.members(group).chain([fleet.caller(group)]).collect();
    let rig = &options.rig_over(options.next_hop, fleet, &format!("a storm among {storm_members}"))?;
    let storm = Storm { rig, group, members, bystanders };

    // The first touch of memory is not what is measured.
    cpu::fan_outs(rig, &single_groups, true)?;
    cpu::fan_outs(rig, &single_groups, false)?;
    for &onset in storm_onsets {
        // Measured anew for each storm, since a machine's speed drifts.
        let single_alert = cpu::fan_outs(rig, &single_groups, true)?;
        let single_cancellation = cpu::fan_outs(rig, &single_groups, false)?;

        let alerts = storm.raise(onset)?;
        match onset {
            Onset::Spread => println!("All alert within {SPREAD:?}"),
            Onset::AtOnce => println!("All alert at once"),
            Onset::Area => println!("All alert because an area is drawn over them"),
        }
        alerts.show(single_alert);
        alerts.show_fairness()?;

        let cancellations = storm.cancel(onset)?;
        println!("Then all cancel");
        cancellations.show(single_cancellation);
    }
    show_memory(rig);
    show_dropped_datagrams(rig);
    Ok(())
}

struct Storm<'rig> {
    rig: &'rig Rig,
    group: u32,
    members: Vec<u32>,
    bystanders: Bystanders,
}

impl Storm<'_> {
    fn raise(&self, onset: Onset) -> Result<Wave> {
        match onset {
            Onset::Spread => self.measure(true, || self.send_all(true, SPREAD)),
            Onset::AtOnce => self.measure(true, || self.send_all(true, Duration::ZERO)),
            Onset::Area => {
                self.gather_at_scene()?;
                self.measure(true, || self.draw_area_and_alert())
            }
        }
    }

    fn cancel(&self, onset: Onset) -> Result<Wave> {
        if onset == Onset::Area {
            self.delete_area()?;
        }
        let spread = if onset == Onset::Spread { SPREAD } else { Duration::ZERO };
        self.measure(false, || self.send_all(false, spread))
    }

    /// `set_off` has every member raise its alert, or cancel it.
    fn measure(&self, raise: bool, set_off: impl FnOnce() -> Result<()>) -> Result<Wave> {
        let rig = self.rig;
        let causes: Vec<_> = self.members.iter().map(|&member| self.expect_from(member, raise)).collect();
        let cpu_before = Cpu::of(&rig.lab, NODE);
        let (began, all_samples) = self.bystanders.during(rig, || {
            let began = Instant::now();
            set_off()?;
            for &cause in &causes {
                rig.await_alert(cause)?;
            }
            Ok(began)
        })?;
        let mut arrivals: Vec<_> = causes.iter().flat_map(|cause| rig.core.arrivals(cause.members)).collect();
        rig.settle()?;
        let cost = Cpu::of(&rig.lab, NODE).since(cpu_before, arrivals.len() as u64);

        arrivals.sort_by_key(|arrival| arrival.at);
        let ended = arrivals.last().context("the storm had no notices")?.at;
        let mut samples = Samples::default();
        samples.add_raised_in(began..=ended, all_samples);
        Ok(Wave { began, ended, arrivals, cost, samples })
    }

    fn expect_from(&self, from: u32, raise: bool) -> AlertCauses {
        let others = self.members.iter().copied().filter(|&member| member != from);
        AlertCauses {
            members: self.rig.core.expect(Instant::now(), Topic::Alert { from }, raise, others),
            receipt: self.rig.core.expect(Instant::now(), Topic::Receipt, raise, [from]),
        }
    }

    fn send_all(&self, raise: bool, spread: Duration) -> Result<()> {
        let (began, gap) = (Instant::now(), spread / self.members.len() as u32);
        for (count, &member) in (0..).zip(&self.members) {
            sleep_until(began + gap * count);
            self.rig.core.insist(&Request::alert(member, self.group, raise));
        }
        Ok(())
    }

    /// The members' alerts will give the same place, so nobody leaves the area by raising one.
    fn gather_at_scene(&self) -> Result<()> {
        for _ in 0..FIXES_TO_CONFIRM_A_JUMP {
            for &member in &self.members {
                self.rig.core.insist(&Request::report(member, scene()));
            }
            self.rig.settle()?;
        }
        Ok(())
    }

    fn draw_area_and_alert(&self) -> Result<()> {
        let core = &self.rig.core;
        let area = json!({
            "kind": "emergency-alert",
            "group": super::identities::group_id(self.group),
            "geometry": {"type": "Point", "coordinates": [scene().longitude, scene().latitude]},
            "buffer_m": AREA_RADIUS_M,
        });
        let entries = core.expect(Instant::now(), Topic::Area, true, self.members.iter().copied());
        self.rig.lab.client().expect("PUT", AREA_PATH, &area)?;
        let mut alerted = 0;
        wait_until("the area's notices", core.patience(), || {
            let all_are_told = core.outcome_so_far(entries)?.is_some();
            for arrival in &core.arrivals(entries)[alerted..] {
                core.insist(&Request::alert(arrival.user, self.group, true));
                alerted += 1;
            }
            Ok(all_are_told.then_some(()))
        })
    }

    fn delete_area(&self) -> Result<()> {
        let exits = self.rig.core.expect(Instant::now(), Topic::Area, false, self.members.iter().copied());
        self.rig.lab.client().expect("DELETE", AREA_PATH, &Value::Null)?;
        self.rig.core.outcome(exits)?;
        self.rig.settle()
    }
}

/// What came of all the alerts of a storm, or of all their cancellations.
struct Wave {
    began: Instant,
    ended: Instant,
    /// Oldest first.
    arrivals: Vec<Arrival>,
    cost: Cost,
    samples: Samples,
}

impl Wave {
    fn show(&self, single: Cost) {
        let took = self.ended - self.began;
        row(&format!("  To the last of {} notices", self.arrivals.len()), format_args!("{took:.2?}"));
        row("  CPU per notice, one at a time", single);
        row("    In the storm", cpu::against(self.cost, single));
        row("  A small group's alert meanwhile, to its last member", self.samples.summary());
    }

    fn show_fairness(&self) -> Result<()> {
        let order = Order::of(&self.arrivals).context("no member heard ten alerts")?;
        let (last_first, first_tenth) = (order.last_first - self.began, order.first_tenth - self.began);
        row("  The last member hears its first alert", format_args!("{last_first:.1?}"));
        row("  The first member hears its tenth", format_args!("{first_tenth:.1?}"));
        row("  Every first came before any tenth", if last_first < first_tenth { "yes" } else { "NO" });
        Ok(())
    }
}

/// The two moments that say whether a storm was fair.
#[derive(Debug, PartialEq)]
struct Order {
    /// When the last member heard its first alert.
    last_first: Instant,
    /// When any member first heard its tenth.
    first_tenth: Instant,
}

impl Order {
    /// `arrivals` are oldest first.
    fn of(arrivals: &[Arrival]) -> Option<Self> {
        let mut heard_by: HashMap<u32, usize> = HashMap::new();
        let (mut last_first, mut first_tenth) = (None, None);
        for arrival in arrivals {
            let heard = heard_by.entry(arrival.user).or_default();
            *heard += 1;
            if *heard == 1 {
                last_first = Some(arrival.at);
            }
            if *heard == TENTH && first_tenth.is_none() {
                first_tenth = Some(arrival.at);
            }
        }
        Some(Self { last_first: last_first?, first_tenth: first_tenth? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn taking_turns_is_fair_and_serving_one_member_after_the_other_is_not() {
        let began = Instant::now();
        let at = |second: u32| began + Duration::from_secs(second.into());
        let order = |user_at: fn(u32) -> u32| {
            let arrival = |second| Arrival { user: user_at(second), at: at(second) };
            Order::of(&(0..30).map(arrival).collect::<Vec<_>>())
        };
        assert_eq!(order(|second| second % 3), Some(Order { last_first: at(2), first_tenth: at(27) }));
        assert_eq!(order(|second| second / 10), Some(Order { last_first: at(20), first_tenth: at(9) }));
    }
}
