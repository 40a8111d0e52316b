//! Every kind of traffic at once, for long enough to show whether memory grows.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

use super::{
    fleet::{Fleet, GROUP, PER_AREA},
    latency::REPORTS_PER_S,
    messages::{Request, Topic},
    meter,
    rig::{Rig, offer},
};
use crate::lab::Options;

const CROSSINGS_PER_S: f64 = 50.0;
/// Of the first clients, whose second device joins and leaves by turns.
const AFFILIATING: u32 = 1000;

pub fn run(clients: u32, minutes: u32, setup: Options) -> Result<()> {
    anyhow::ensure!(clients >= 3 * GROUP, "a soak needs at least {} clients", 3 * GROUP);
    let mut rig = Rig::up(Fleet::on_grid(clients), setup)?;
    rig.warm_up()?;
    // The last group is out of coverage throughout, and is owed an alert that changes every minute.
    let (rig, absent) = (&rig, rig.fleet.groups() - 1);
    rig.core.lose(clients - GROUP..clients);
    let crossers = u64::from((clients - GROUP) / PER_AREA).min(1000);
    let (mut crossings, mut alerts) = (0, 0);
    println!("minute   MiB  requests  shed");
    for minute in 1..=minutes {
        let end = Instant::now() + Duration::from_secs(60);
        rig.core.expect(Instant::now(), Topic::Receipt, true, [rig.fleet.caller(absent)]);
        rig.core.insist(&Request::alert(rig.fleet.caller(absent), absent, true));
        rig.under_reports(REPORTS_PER_S, || {
            thread::scope(|scope| {
                let moving = scope.spawn(|| {
                    offer(CROSSINGS_PER_S, |_, intended| {
                        rig.cross(crossings, crossers, intended);
                        let (user, join) = (
                            crossings as u32 % AFFILIATING,
                            (crossings as u32 / AFFILIATING).is_multiple_of(2),
                        );
                        rig.core.insist(&Request::affiliation(user, 0, join));
                        crossings += 1;
                        Ok(intended < end)
                    })
                });
                offer(0.5, |_, intended| {
                    // The first group is left out: a device that joins it is due to hear an alert again.
                    let group = 1 + alerts % (absent - 1);
                    [true, false]
                        .into_iter()
                        .try_for_each(|raise| rig.alert(group, raise, intended).map(drop))?;
                    rig.edit(alerts % 50, intended)?;
                    alerts += 1;
                    Ok(intended < end)
                })?;
                moving.join().ok().context("the crossings panicked")?
            })
        })?;
        let answers = rig.core.audit()?;
        println!("{minute:6} {:5.0} {:9} {:5}", meter::memory(&rig.lab), answers.accepted, answers.shed);
    }
    println!(
        "{alerts} alerts to {GROUP} members, as many area edits, {crossings} crossings and as many affiliations: every notice was right."
    );
    Ok(())
}
