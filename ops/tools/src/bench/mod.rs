//! The benchmark: the product beside its baselines, through real Kamailio and Postgres.
//!
//! A run fails if any notice is missing, wrong or repeated. It never fails for being slow.

mod baseline;
mod core;
mod fleet;
mod messages;
mod meter;
mod overload;
#[cfg(feature = "geos")]
mod polygon;
mod rig;
mod soak;

use std::{
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use self::{
    baseline::Baseline,
    fleet::{Fleet, GROUP, PER_AREA},
    meter::{Cost, Cpu, percentiles},
    rig::{Rig, offer},
};

/// The reports under which latency is measured.
const BACKGROUND_PER_S: f64 = 5000.0;
/// `tm` frees a transaction 5 s after its end, and that is part of its cost.
const AFTERMATH: Duration = Duration::from_secs(6);

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// CPU per report, beside the floor and the scripted alternative.
    Reports,
    /// CPU per notification, beside the transaction floor.
    Notifications,
    Latency,
    /// Alerts under three times the sustainable rate of reports.
    Overload,
    /// Ten times the clients and areas: CPU, memory and start-up.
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
    /// How long the product's reports and each latency are measured for.
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// A GeoJSON file of railway lines.
    #[arg(long, env = "MCX_NETWORK", value_name = "FILE")]
    network: Option<PathBuf>,
    /// Instead, run every kind of traffic for this long, and print the node's memory each minute.
    #[arg(long, value_name = "MINUTES", conflicts_with = "parts")]
    soak: Option<u32>,
}

fn row(measure: &str, figure: impl std::fmt::Display) {
    println!("{measure:<58} {figure}");
}

fn against(cost: Cost, name: &str, base: Cost) -> String {
    format!("{cost}: {:.2} × {name}", cost.total() / base.total())
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    fn duration(&self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }

    /// The cost of each report that `traffic` sends to the Kamailio called `name`. All must get 200.
    fn cost(rig: &Rig, name: &str, traffic: impl FnOnce() -> Result<()>) -> Result<Cost> {
        let before = Cpu::of(&rig.lab, name);
        traffic()?;
        rig.core.await_room(1);
        let (after, answers) = (Cpu::of(&rig.lab, name), rig.core.audit()?);
        ensure!(answers.shed == 0, "{name} could not keep up: {answers:?}");
        Ok(after.since(before, answers.accepted))
    }

    fn cost_at_rate(&self, rig: &Rig, name: &str, rate: u32, duration: Duration) -> Result<Cost> {
        let started = Instant::now();
        Self::cost(rig, name, || rig.report_at(rate.into(), || started.elapsed() < duration))
    }

    /// The median of three runs.
    fn cost_flat_out(&self, rig: &Rig, name: &str, pause: Duration) -> Result<Cost> {
        let traffic = || {
            rig.report_flat_out(self.duration() / 30);
            thread::sleep(pause);
            Ok(())
        };
        (0..3).map(|_| Self::cost(rig, name, traffic)).collect::<Result<_>>().map(Cost::median)
    }

    fn with_baseline(
        rig: &mut Rig,
        baseline: Baseline,
        measure: impl FnOnce(&Rig) -> Result<Cost>,
    ) -> Result<Cost> {
        rig.lab.freeze("node0", true);
        rig.core.aim_at(baseline.start(&mut rig.lab)?);
        let cost = measure(rig)?;
        baseline.stop(&mut rig.lab)?;
        rig.lab.freeze("node0", false);
        rig.core.aim_at(rig.lab.nodes[0].sip);
        rig.lab
            .await_nodes("database: up")
            .map(|()| if baseline == Baseline::Scripted { cost } else { cost.without_postgres() })
    }

    /// The product's cost per report, between two runs of the floor. Gives both.
    fn reports(&self, rig: &mut Rig, label: &str) -> Result<(Cost, Cost)> {
        let floor = |rig: &mut Rig| {
            Self::with_baseline(rig, Baseline::Floor, |rig| {
                self.cost_at_rate(rig, baseline::NAME, self.rate, self.duration() / 6)
            })
        };
        let first = floor(rig)?;
        let product = self.cost_at_rate(rig, "node0", self.rate, self.duration())?;
        rig.check_position().and_then(|()| rig.core.audit())?;
        let floor = first.mean(floor(rig)?);
        row(&format!("The floor, at {}/s", self.rate), floor);
        row(&format!("A report, {label}"), against(product, "the floor", floor));
        Ok((product, floor))
    }

    fn other_baselines(&self, rig: &mut Rig, product: Cost) -> Result<()> {
        let name = baseline::NAME;
        let scripted = Self::with_baseline(rig, Baseline::Scripted, |rig| {
            rig.report_flat_out(self.duration() / 6);
            rig.core.audit()?;
            self.cost_flat_out(rig, name, Duration::ZERO)
        })?;
        row("The scripted alternative, flat out", against(scripted, "a report of mcx", product));
        let floor =
            Self::with_baseline(rig, Baseline::Floor, |rig| self.cost_flat_out(rig, name, Duration::ZERO))?;
        let product = self.cost_flat_out(rig, "node0", Duration::ZERO)?;
        row("The floor, flat out", floor);
        row("A report, flat out", against(product, "the floor", floor));
        Ok(())
    }

    fn notifications(&self, rig: &mut Rig) -> Result<()> {
        let floor = Self::with_baseline(rig, Baseline::TransactionFloor, |rig| {
            self.cost_flat_out(rig, baseline::NAME, AFTERMATH)
        })?;
        let groups = rig.fleet.groups().min(100);
        let round = |raise: bool| {
            let before = Cpu::of(&rig.lab, "node0");
            (0..groups).try_for_each(|group| rig.alert(group, raise, Instant::now()).map(drop))?;
            rig.await_record()?;
            thread::sleep(AFTERMATH);
            rig.core.audit().map(|_| Cpu::of(&rig.lab, "node0").since(before, (groups * GROUP).into()))
        };
        let rounds =
            (0..3).map(|_| Ok((round(true)?, round(false)?))).collect::<Result<(Vec<_>, Vec<_>)>>()?;
        let [alert, cancellation] = [rounds.0, rounds.1].map(Cost::median);
        let recorded =
            "SELECT count(*) FROM deliveries WHERE delivered_at IS NOT NULL AND state = 'cancelled'";
        let recorded: i64 = rig.lab.cluster.connect()?.query_one(recorded, &[])?.get(0);
        ensure!(recorded == i64::from(3 * groups * GROUP), "{recorded} deliveries are on record");
        row("The transaction floor, flat out", floor);
        row("An alert notification, with its record", against(alert, "that", floor));
        row("A cancellation, with its record", against(cancellation, "that", floor));
        Ok(())
    }

    fn latency(&self, rig: &Rig) -> Result<()> {
        // Evenly spaced, so that one is over before the next is due.
        let series = |per_second: u32, act: &dyn Fn(u32, Instant) -> Result<Duration>| {
            let started = Instant::now();
            let each = |count: u32| {
                let intended = started + Duration::from_secs(count.into()) / per_second;
                thread::sleep(intended.saturating_duration_since(Instant::now()));
                act(count, intended)
            };
            (0..self.seconds * per_second).map(each).collect::<Result<_>>().map(percentiles)
        };
        rig.under_reports(BACKGROUND_PER_S, || {
            let alerts = series(2, &|count, intended| {
                let group = count % rig.fleet.groups();
                let took = rig.alert(group, true, intended)?;
                rig.alert(group, false, Instant::now()).map(|_| took)
            })?;
            row("Alert in, to the last of 1,000 notifications out", alerts);

            let crossers = u64::from(self.seconds * 25).min((rig.fleet.clients / PER_AREA).into());
            let mut causes = Vec::new();
            offer(100.0, |count, intended| {
                causes.push(rig.cross(count, crossers, intended));
                Ok(count + 1 < 2 * crossers)
            })?;
            let times = causes.into_iter().map(|cause| rig.core.outcome(cause)).collect::<Result<_>>()?;
            row("Report in, to its area notice out", percentiles(times));
            row(
                "Area written by REST, to its first notice out",
                series(5, &|count, intended| rig.edit(count, intended))?,
            );
            Ok(())
        })?;
        let answers = rig.core.audit()?;
        ensure!(answers.shed == 0, "reports were shed meanwhile: {answers:?}");
        Ok(())
    }

    fn rig(fleet: Fleet, label: &str) -> Result<Rig> {
        let mut rig = Rig::up(fleet)?;
        let start = rig.warm_up()?;
        row(&format!("Start to serving, {label}"), format_args!("{start:.1?}"));
        Ok(rig)
    }

    /// Measures reports on another fleet than the usual one.
    fn variant(&self, fleet: Fleet, label: &str, usual: Option<(Cost, Cost)>) -> Result<()> {
        let mut rig = Self::rig(fleet, label)?;
        let (product, floor) = self.reports(&mut rig, label)?;
        if let Some((usual, usual_floor)) = usual {
            let (plain, relative) = (product.total() / usual.total(), usual_floor.total() / floor.total());
            row(
                "The same against the usual size",
                format_args!("{plain:.2} ×; {:.2} × by their floors", plain * relative),
            );
        }
        row(&format!("Memory, {label}"), format_args!("{:.0} MiB", meter::memory(&rig.lab)));
        Ok(())
    }
}

pub fn run(options: &Options) -> Result<()> {
    let clients = options.thousands * 1000;
    if let Some(minutes) = options.soak {
        return soak::run(clients, minutes);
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
        let label = format!("{clients} clients");
        let mut rig = Options::rig(Fleet::on_grid(clients), &label)?;
        if options.wants(Part::Reports) {
            let (product, _) = *usual.insert(options.reports(&mut rig, &label)?);
            row(&format!("Memory, {label}"), format_args!("{:.0} MiB", meter::memory(&rig.lab)));
            options.other_baselines(&mut rig, product)?;
        }
        if options.wants(Part::Notifications) {
            options.notifications(&mut rig)?;
        }
        if options.wants(Part::Latency) {
            options.latency(&rig)?;
        }
        if options.wants(Part::Overload) {
            overload::run(&mut rig, options.duration())?;
        }
    }
    if options.wants(Part::Large) {
        options.variant(Fleet::on_grid(10 * clients), &format!("{} clients", 10 * clients), usual)?;
    }
    match &options.network {
        _ if !options.wants(Part::Corridors) => {}
        Some(file) => options.variant(Fleet::on_network(clients, file)?, "all in corridors", usual)?,
        None => println!("SKIPPED: corridors, because no --network was given"),
    }
    Ok(())
}
