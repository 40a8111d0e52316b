//! The figures of `crate::track`, and what matching adds to the cost of a report.

use std::{path::Path, time::Duration};

use anyhow::{Result, ensure};
use serde_json::json;

use super::{
    cpu::{self, Pace},
    meter::Cost,
    rig::Rig,
    row,
};
use crate::{
    lab::{Options, Temporary},
    track::{
        self, BRUSSELS, FRANCE, FRENCH_OPTIONS, Lines,
        approach::{Bench, Conditions},
        logs, percentile, posts, reach,
    },
};

const STRETCHES: usize = 1000;
const TRAINS: usize = 4000;
const INCIDENTS: usize = 1000;
const ROUNDS: usize = 5;

fn imported(geodata: &Path, file: &str, options: &str) -> Result<Lines> {
    let lab = Temporary::up(Options::default())?;
    track::import(&lab.client(), &geodata.join(file), options)?;
    track::stored_lines(&lab.client())
}

pub fn accuracy(geodata: &Path, seed: u64) -> Result<()> {
    rides(&imported(geodata, BRUSSELS, "")?, geodata)?;
    let france = imported(geodata, FRANCE, FRENCH_OPTIONS)?;
    kilometre_points(&france, geodata)?;
    warnings(&france, geodata, seed)?;

    println!("\n== reach:120, {INCIDENTS} incidents among {TRAINS} trains");
    let found = reach::measure(&france, geodata, TRAINS, INCIDENTS, seed)?;
    row("Trains in danger", format_args!("{}, of which {} were missed", found.in_danger, found.missed));
    row("Stopped by reach", found.stopped);
    let fewer = 100.0 * (1.0 - found.stopped as f64 / found.stopped_by_radius as f64);
    row(
        &format!("Stopped by radius:{:.0}, the least that misses nobody", found.radius_m.ceil()),
        format_args!("{}: reach stops {fewer:.0}% fewer", found.stopped_by_radius),
    );
    ensure!(found.missed == 0, "reach has missed a train");
    Ok(())
}

fn rides(tracks: &Lines, geodata: &Path) -> Result<()> {
    println!("\n== Rides on {} tracks around Brussels Airport", tracks.len());
    for (log, found) in logs::agreement(tracks, geodata)? {
        let (kept, first) = (100.0 * found.kept, 100.0 * found.first);
        row(
            &format!("Log {log}, {} fixes: the reference track is", found.fixes),
            format_args!("kept for {kept:.1}%, first for {first:.1}%; {:.1} tracks kept", found.candidates),
        );
    }
    let corridor = logs::corridor(tracks)?;
    for log in ["28876", "29083", "28586"] {
        let [with, without] =
            [tracks, &Lines::new()].map(|lines| logs::entries_and_exits(lines, &corridor, geodata, log));
        row(
            &format!("Log {log}: entries and exits of the corridor"),
            format_args!("{:?}; with no tracks {:?}", with?, without?),
        );
    }
    Ok(())
}

fn kilometre_points(france: &Lines, geodata: &Path) -> Result<()> {
    println!("\n== Kilometre points on {} French lines", france.len());
    let errors = posts::measure(france, geodata)?;
    for (name, errors) in [
        ("From a post's place to its km", errors.of_km),
        ("From a post's km to its place", errors.of_place),
        ("  where the file has that km at two places", errors.of_contradicted_place),
        ("  for posts that were left out", errors.left_out),
    ] {
        let [median, most, worst] = [50, 95, 100].map(|percent| percentile(&errors, percent));
        let beyond = errors.iter().filter(|metres| **metres > 25.0).count();
        row(
            name,
            format_args!(
                "median {median:.0} m, p95 {most:.0} m, worst {worst:.0} m; {beyond} of {} over 25 m",
                errors.len()
            ),
        );
    }
    Ok(())
}

fn warnings(france: &Lines, geodata: &Path, seed: u64) -> Result<()> {
    println!("\n== approach_s 60, {STRETCHES} stretches for each row");
    let mut bench = Bench::new(france, geodata)?;
    for (has_tunnels, place) in [(false, "Open line"), (true, "In tunnels")] {
        for (reports_motion, speed) in [(true, "reported"), (false, "derived")] {
            for period_s in [2.0, 10.0] {
                let found = bench
                    .run(Conditions { stretches: STRETCHES, period_s, has_tunnels, reports_motion }, seed)?;
                let [least, median, most] = [0, 50, 100].map(|percent| percentile(&found.lead_s, percent));
                row(
                    &format!("{place}, speed {speed}, every {period_s} s, {} lines", found.lines.len()),
                    format_args!(
                        "{:.1}% in time; {least:.0} to {most:.0} s, median {median:.0}; {} missed, {} unsteady",
                        100.0 * found.in_time(),
                        found.missed,
                        found.unsteady
                    ),
                );
            }
        }
    }
    Ok(())
}

/// The same trains and areas take turns with the lines stored and with none.
pub fn cost(rig: &mut Rig, geodata: &Path, rate: u32, duration: Duration) -> Result<()> {
    let (api, mut costs) = (rig.lab.client(), [Vec::new(), Vec::new()]);
    for round in 0..2 * ROUNDS {
        let lines = match round % 2 {
            0 => rig.lab.cluster.connect()?.batch_execute("DELETE FROM lines").map(|()| json!(0))?,
            _ => track::import(&api, &geodata.join(FRANCE), FRENCH_OPTIONS)?["imported"].take(),
        };
        rig.await_status(&[&format!("lines: {lines}"), "users_to_reconcile: 0"])?;
        rig.report_all()?;
        costs[round % 2].push(cpu::of_reports(rig, Pace::Rate(rate), duration / 5)?);
    }
    let [without, with] = costs.map(Cost::median);
    row(&format!("A report with no lines, at {rate}/s"), without);
    row("  With the French network", cpu::against(with, without));
    Ok(())
}
