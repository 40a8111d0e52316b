//! The benchmark: the product beside its baselines, through real Kamailio and Postgres.
//!
//! A run fails if any notice is missing, wrong or repeated. It never fails for being slow.

mod baseline;
mod bystanders;
mod compare;
mod core;
mod cpu;
mod fairness;
mod fleet;
mod latency;
mod messages;
mod meter;
mod overload;
#[cfg(feature = "geos")]
mod polygon;
mod rails;
mod rig;
mod soak;
mod storm;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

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
    /// Warnings, kilometre points, matching and reach, on the real lines and rides of --geodata.
    Track,
    /// What those lines add to the CPU of a report.
    Matching,
    /// All members of one group raise an alert.
    Storm,
    /// A small group's alerts and retries, beside a very large group and beside a silent one.
    Fairness,
    /// Point in polygon, beside GEOS.
    #[cfg(feature = "geos")]
    Polygon,
}

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Transport {
    Tcp,
    Udp,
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
    /// The directory of the reference lines, tunnels and rides.
    #[arg(long, env = "MCX_GEODATA", value_name = "DIRECTORY")]
    geodata: Option<PathBuf>,
    /// For the made-up rides of `track`.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Kamailio's memory manager, in the baselines too, if not its default.
    #[arg(long, value_parser = ["qm", "fm", "tlsf"])]
    allocator: Option<String>,
    /// Instead, run every kind of traffic for this long, and print the node's memory each minute.
    #[arg(long, value_name = "MINUTES", conflicts_with = "parts")]
    soak: Option<u32>,
    /// Instead, measure this build's module and this other libmcx.so by turns.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["parts", "soak"])]
    compare: Option<PathBuf>,
    /// How notices leave the node in `storm` and `fairness`. Over UDP, a burst may overflow the benchmark's
    /// own socket, and the retransmissions then count as the node's latency.
    #[arg(long, value_enum, default_value_t = Transport::Tcp)]
    next_hop: Transport,
    /// Alerts a second on the small groups whose latency `storm` and `fairness` measure.
    #[arg(long, default_value_t = 25, value_parser = clap::value_parser!(u32).range(1..=200))]
    sample_rate: u32,
    #[command(flatten)]
    storm: storm::StormOptions,
    #[command(flatten)]
    fairness: fairness::FairnessOptions,
}

fn row(measure: &str, figure: impl std::fmt::Display) {
    println!("{measure:<58} {figure}");
}

fn show_memory(rig: &Rig) {
    row("Memory of the node", format_args!("{:.0} MiB", meter::memory(&rig.lab)));
}

/// A dropped datagram waits half a second for its retransmission, which shows in the latencies.
fn show_dropped_datagrams(rig: &Rig) {
    for (whose, address) in [("benchmark's", rig.core.address), ("node's", rig.core.target())] {
        if let Some(dropped) = meter::dropped_datagrams(address) {
            row(&format!("Datagrams dropped at the {whose} socket"), dropped);
        }
    }
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    fn rig(&self, fleet: Fleet, title: &str) -> Result<Rig> {
        self.rig_over(Transport::Udp, fleet, title)
    }

    fn rig_over(&self, next_hop: Transport, fleet: Fleet, title: &str) -> Result<Rig> {
        println!("\n== {} clients, {title}", fleet.clients);
        let mut rig = Rig::up(fleet, self.allocator.as_deref())?;
        if next_hop == Transport::Tcp {
            rig.lab.use_tcp_to_core(cpu::NODE)?;
        }
        row("Start to serving", format_args!("{:.1?}", rig.warm_up()?));
        Ok(rig)
    }

    fn on_rails(&self, geodata: &Path, duration: Duration) -> Result<()> {
        if self.wants(Part::Track) {
            rails::accuracy(geodata, self.seed)?;
        }
        if self.wants(Part::Matching) {
            let fleet = Fleet::of_trains(self.thousands * 1000, &geodata.join(crate::track::FRANCE))?;
            rails::cost(&mut self.rig(fleet, "all of them trains")?, geodata, self.rate, duration)?;
        }
        Ok(())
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
    if let Some(other) = &options.compare {
        let rig = &mut options.rig(Fleet::on_grid(clients), "the usual fleet")?;
        return compare::run(rig, other, options.rate, duration / 5);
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
    if options.wants(Part::Storm) {
        storm::run(options)?;
    }
    if options.wants(Part::Fairness) {
        fairness::run(options)?;
    }
    if options.wants(Part::Large) {
        let rig = &mut options.rig(Fleet::on_grid(10 * clients), "ten times the usual")?;
        options.reports(rig, usual)?;
        latency::run(rig, duration)?;
        show_memory(rig);
    }
    match &options.geodata {
        _ if !options.wants(Part::Track) && !options.wants(Part::Matching) => {}
        Some(geodata) => options.on_rails(geodata, duration)?,
        None => println!("SKIPPED: track and matching, because no --geodata was given"),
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
