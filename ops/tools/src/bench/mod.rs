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
mod identities;
mod latency;
mod markups;
mod messages;
mod meter;
mod nodes;
mod overload;
#[cfg(feature = "geos")]
mod polygon;
mod provisioning;
mod rails;
mod rig;
mod soak;
mod storm;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;

use self::{bystanders::Bystanders, cpu::Pace, fleet::Fleet, meter::Cost, rig::Rig};
use crate::lab;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// CPU per report, beside the floor.
    Reports,
    /// The same beside the scripted alternative.
    Scripted,
    /// CPU per notification, beside the transaction floor.
    Notifications,
    Latency,
    /// Alerts under three times the sustainable rate of reports.
    Overload,
    /// Ten times the clients and areas.
    Large,
    /// Fifty times, which needs about 16 GiB of memory and 30 GB of disk. It runs only if it is named.
    Huge,
    /// 1, 2 and 4 nodes on one Postgres, and one of them leaving and joining.
    Nodes,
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
    /// How many samples each latency gets.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    samples: u32,
    /// A GeoJSON file of railway lines.
    #[arg(long, env = "MCX_NETWORK", value_name = "FILE")]
    network: Option<PathBuf>,
    /// The directory of the reference lines, tunnels and rides.
    #[arg(long, env = "MCX_GEODATA", value_name = "DIRECTORY")]
    geodata: Option<PathBuf>,
    /// For the made-up rides of `track`.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Kamailio's memory manager, in the baselines too.
    #[arg(long, value_parser = ["qm", "fm", "tlsf"], default_value = "tlsf")]
    allocator: String,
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
    /// Alerts a second on the small groups whose latency `storm`, `fairness` and `nodes` measure.
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..=200))]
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
    for (whose, address) in [("benchmark's", rig.core.address), ("node's", rig.lab.nodes[0].sip)] {
        if let Some(dropped) = meter::dropped_datagrams(address) {
            row(&format!("Datagrams dropped at the {whose} socket"), dropped);
        }
    }
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        (self.parts.is_empty() && part != Part::Huge) || self.parts.contains(&part)
    }

    fn setup(&self) -> lab::Options {
        let kamailio_arguments = vec!["-x".into(), self.allocator.clone()];
        // An earlier release may not have the urgent socket.
        lab::Options { kamailio_arguments, urgent_sockets: self.compare.is_none(), ..lab::Options::default() }
    }

    fn rig(&self, fleet: Fleet, title: &str) -> Result<Rig> {
        self.rig_over(Transport::Udp, fleet, title)
    }

    fn rig_over(&self, next_hop: Transport, fleet: Fleet, title: &str) -> Result<Rig> {
        println!("\n== {} clients, {title}", fleet.clients);
        let mut rig = Rig::up(fleet, self.setup())?;
        if next_hop == Transport::Tcp {
            rig.lab.use_tcp_to_core(cpu::FIRST_NODE)?;
        }
        row("Start to serving", format_args!("{:.1?}", rig.warm_up()?));
        Ok(rig)
    }

    /// A fleet of so many times the usual size. In a huge one, each report that is measured is its client's first since the start.
    fn larger(&self, times: u32, usual: Option<[Cost; 2]>) -> Result<()> {
        let fleet = Fleet::on_grid(times * self.thousands * 1000);
        println!("\n== {} clients, {times} times the usual", fleet.clients);
        let rig = &mut Rig::up(fleet, self.setup())?;
        let took = if times > 10 { rig.start_at_rest()? } else { rig.warm_up()? };
        row("Start to serving", format_args!("{took:.1?}"));
        self.reports(rig, usual, self.seconds.div_ceil(3))?;
        nodes::costs_of_alerts(rig)?;
        let times =
            rig.under_reports(latency::REPORTS_PER_S, || latency::alerts(rig, self.samples.div_ceil(30)))?;
        row("Alert in, to the last of 1,000 notifications out", meter::percentiles(times));
        show_memory(rig);
        Ok(())
    }

    fn on_nodes(&self, count: u8) -> Result<()> {
        let mut fleet = Fleet::on_grid(self.thousands * 1000);
        let bystanders = Bystanders::add_to(&mut fleet, self.sample_rate);
        println!("\n== {} clients on {count} nodes", fleet.clients);
        let rig = &mut Rig::up(fleet, lab::Options { nodes: count, ..self.setup() })?;
        rig.warm_up()?;
        self.reports(rig, None, self.seconds.div_ceil(5))?;
        nodes::costs_of_alerts(rig)?;
        if count > 1 { nodes::leave_and_join(rig, &bystanders) } else { Ok(()) }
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
    fn reports(&self, rig: &mut Rig, usual: Option<[Cost; 2]>, seconds: u32) -> Result<[Cost; 2]> {
        let costs = cpu::reports(rig, Pace::Rate(self.rate), Duration::from_secs(seconds.into()))?;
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
        return soak::run(clients, minutes, options.setup());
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
    if [Part::Reports, Part::Scripted, Part::Notifications, Part::Latency, Part::Overload]
        .iter()
        .any(|&part| options.wants(part))
    {
        let rig = &mut options.rig(Fleet::on_grid(clients), "the usual fleet")?;
        if options.wants(Part::Reports) {
            usual = Some(options.reports(rig, None, options.seconds)?);
            cpu::reports(rig, Pace::FlatOut, duration / 3)?;
        }
        if options.wants(Part::Scripted) {
            let product = cpu::of_reports(rig, Pace::FlatOut, duration / 10)?;
            cpu::scripted(rig, product, duration)?;
        }
        if options.wants(Part::Notifications) {
            cpu::notifications(rig)?;
        }
        if options.wants(Part::Latency) {
            latency::run(rig, options.samples)?;
        }
        if options.wants(Part::Overload) {
            overload::run(rig, options.samples.div_ceil(20))?;
        }
    }
    if options.wants(Part::Storm) {
        storm::run(options)?;
    }
    if options.wants(Part::Fairness) {
        fairness::run(options)?;
    }
    for (part, times) in [(Part::Large, 10), (Part::Huge, 50)] {
        if options.wants(part) {
            options.larger(times, usual)?;
        }
    }
    if options.wants(Part::Nodes) {
        [1, 2, 4].into_iter().try_for_each(|count| options.on_nodes(count))?;
    }
    match &options.geodata {
        _ if !options.wants(Part::Track) && !options.wants(Part::Matching) => {}
        Some(geodata) => options.on_rails(geodata, duration)?,
        None => println!("SKIPPED: track and matching, because no --geodata was given"),
    }
    match &options.network {
        _ if !options.wants(Part::Corridors) => {}
        Some(file) => {
            options.reports(
                &mut options.rig(Fleet::on_network(clients, file)?, "all in corridors")?,
                usual,
                options.seconds,
            )?;
        }
        None => println!("SKIPPED: corridors, because no --network was given"),
    }
    Ok(())
}
