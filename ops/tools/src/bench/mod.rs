//! The benchmark: the product beside its baselines, through real Kamailio and Postgres.
//!
//! A run fails if any notice is missing, wrong or repeated. It never fails for being slow.

mod baseline;
mod core;
mod cpu;
mod fleet;
mod latency;
mod messages;
mod meter;
mod overload;
#[cfg(feature = "geos")]
mod polygon;
mod rig;
mod soak;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;

use self::{cpu::Pace, fleet::Fleet, meter::Cost, rig::Rig};

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// CPU per report, beside the floor and the scripted alternative.
    Reports,
    /// CPU per notification, beside the transaction floor.
    Notifications,
    Latency,
    /// Alerts under three times the sustainable rate of reports.
    Overload,
    /// Ten times the clients and areas.
    Large,
    /// The corridors of --network.
    Corridors,
    /// Point in polygon, beside GEOS.
    #[cfg(feature = "geos")]
    Polygon,
}

#[derive(Debug, clap::Args)]
pub struct Options {
    /// What to measure; by default all of it.
    parts: Vec<Part>,
    /// The usual size, in thousands of clients. There is an area for every ten.
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1000))]
    thousands: u32,
    /// Reports a second where CPU is measured.
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// How long each measure takes, roughly.
    #[arg(long, default_value_t = 45, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// A GeoJSON file of railway lines.
    #[arg(long, env = "MCX_NETWORK", value_name = "FILE")]
    network: Option<PathBuf>,
    /// Kamailio's memory manager, in the baselines too, if not its default.
    #[arg(long, value_parser = ["qm", "fm", "tlsf"])]
    allocator: Option<String>,
    /// Instead, run every kind of traffic for this long, and print the node's memory each minute.
    #[arg(long, value_name = "MINUTES", conflicts_with = "parts")]
    soak: Option<u32>,
}

fn row(measure: &str, figure: impl std::fmt::Display) {
    println!("{measure:<58} {figure}");
}

fn show_memory(rig: &Rig) {
    row("Memory of the node", format_args!("{:.0} MiB", meter::memory(&rig.lab)));
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    fn rig(&self, fleet: Fleet, title: &str) -> Result<Rig> {
        println!("\n== {} clients, {title}", fleet.clients);
        let mut rig = Rig::up(fleet, self.allocator.as_deref())?;
        row("Start to serving", format_args!("{:.1?}", rig.warm_up()?));
        Ok(rig)
    }

    /// Measures reports, and sets them against those of the usual fleet if that was measured.
    fn reports(&self, rig: &mut Rig, usual: Option<[Cost; 2]>) -> Result<[Cost; 2]> {
        let costs = cpu::reports(rig, Pace::Rate(self.rate), Duration::from_secs(self.seconds.into()))?;
        if let Some(usual) = usual {
            let [product, floor] = [0, 1].map(|at| costs[at].total() / usual[at].total());
            row(
                "  Against the usual fleet",
                format_args!("{product:.2} ×, while the floor was {floor:.2} ×"),
            );
        }
        show_memory(rig);
        Ok(costs)
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (clients, duration) = (options.thousands * 1000, Duration::from_secs(options.seconds.into()));
    if let Some(minutes) = options.soak {
        return soak::run(clients, minutes, options.allocator.as_deref());
    }
    #[cfg(feature = "geos")]
    if options.wants(Part::Polygon) {
        polygon::run()?;
    }
    let mut usual = None;
    if [Part::Reports, Part::Notifications, Part::Latency, Part::Overload]
        .iter()
        .any(|&part| options.wants(part))
    {
        let rig = &mut options.rig(Fleet::on_grid(clients), "the usual fleet")?;
        if options.wants(Part::Reports) {
            usual = Some(options.reports(rig, None)?);
            let [product, _] = cpu::reports(rig, Pace::FlatOut, duration / 2)?;
            cpu::scripted(rig, product, duration)?;
        }
        if options.wants(Part::Notifications) {
            cpu::notifications(rig)?;
        }
        if options.wants(Part::Latency) {
            latency::run(rig, duration)?;
        }
        if options.wants(Part::Overload) {
            overload::run(rig, duration)?;
        }
    }
    if options.wants(Part::Large) {
        let rig = &mut options.rig(Fleet::on_grid(10 * clients), "ten times the usual")?;
        options.reports(rig, usual)?;
        latency::run(rig, duration)?;
        show_memory(rig);
    }
    match &options.network {
        _ if !options.wants(Part::Corridors) => {}
        Some(file) => {
            options
                .reports(&mut options.rig(Fleet::on_network(clients, file)?, "all in corridors")?, usual)?;
        }
        None => println!("SKIPPED: corridors, because no --network was given"),
    }
    Ok(())
}
