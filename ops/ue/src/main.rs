//! The `mcx-ue` command.

use std::{
    io::Write,
    net::{SocketAddr, ToSocketAddrs, UdpSocket},
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::{CommandFactory, Parser, Subcommand};
use mcx_geodata::{Hints, trace};
use mcx_ue::{Cancel, Client, Event, Network, Peer, Profile, Purpose, Received, Ue};
use mcx_wire::{Service, Uri, location::Fix, pidf::Topic};

/// How often `listen --at` reports while the server has sent no reporting configuration.
const UNCONFIGURED_PERIOD: Duration = Duration::from_secs(10);
/// How often a listening client looks whether a report is due.
const TICK: Duration = Duration::from_millis(250);

/// The reference MCPTT, MCData and MCVideo client, for accepting a deployment.
///
/// It exits 0 only if the server confirmed what was asked. While it runs it answers area
/// notifications as the standard says: it affiliates, de-affiliates and raises alerts.
#[derive(Parser)]
#[command(name = "mcx-ue", version)]
struct Cli {
    /// The SIP server or core, as HOST:PORT.
    #[arg(long, env = "MCX_UE_SERVER", global = true)]
    server: Option<String>,
    /// The user's MCPTT, MCData or MCVideo ID.
    #[arg(long, env = "MCX_UE_USER", global = true)]
    user: Option<Uri>,
    /// The public user identity; by default the same as --user.
    #[arg(long, env = "MCX_UE_PUBLIC_ID", global = true)]
    public_id: Option<Uri>,
    /// The participating function.
    #[arg(long, env = "MCX_UE_PSI", global = true, default_value = "sip:pf@mcx.example")]
    psi: Uri,
    /// mcptt, mcdata or mcvideo.
    #[arg(long, global = true, default_value = "mcptt")]
    service: Service,
    /// By default one that is always the same for the user.
    #[arg(long, global = true)]
    client_id: Option<String>,
    /// Send over TCP. Requests are taken on both UDP and TCP.
    #[arg(long, global = true)]
    tcp: bool,
    /// The address to take requests on; by default a free port.
    #[arg(long, global = true)]
    listen: Option<SocketAddr>,
    /// REGISTER first, so that a core routes requests here.
    #[arg(long, global = true)]
    register: bool,
    /// An access token for service authorisation.
    #[arg(long, env = "MCX_UE_TOKEN", global = true, hide_env_values = true)]
    token: Option<String>,
    /// The user profile's group for alerts.
    #[arg(long, global = true)]
    alert_group: Option<Uri>,
    /// That group is the only one for MCPTT and MCVideo alerts.
    #[arg(long, global = true, requires = "alert_group")]
    dedicated: bool,
    /// The client's position, as LATITUDE,LONGITUDE.
    #[arg(long, global = true, value_parser = position, allow_hyphen_values = true)]
    at: Option<Fix>,
    /// How long to wait for each answer, in seconds.
    #[arg(long, global = true, default_value_t = 10)]
    timeout: u16,
    /// Write one JSON object for each event.
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Raise an emergency alert, and wait for its receipt.
    Alert {
        group: Option<Uri>,
        /// Raise an ad hoc alert with these criteria instead.
        #[arg(long, conflicts_with = "group")]
        adhoc: Option<String>,
    },
    /// Cancel an alert, and wait for the receipt.
    Cancel {
        group: Uri,
        /// Whose alert it is, if not the user's own.
        #[arg(long)]
        originated_by: Option<Uri>,
        /// End the group's in-progress emergency state too.
        #[arg(long)]
        end_emergency: bool,
        /// The group is that of an ad hoc alert.
        #[arg(long, conflicts_with_all = ["originated_by", "end_emergency"])]
        adhoc: bool,
    },
    /// Affiliate to groups, in addition to the present ones.
    Affiliate {
        #[arg(required = true)]
        groups: Vec<Uri>,
        /// De-affiliate from them instead.
        #[arg(long)]
        leave: bool,
    },
    /// Activate functional aliases, in addition to the present ones.
    Activate {
        #[arg(required = true)]
        aliases: Vec<Uri>,
        /// Displace a holder if the alias is at its limit.
        #[arg(long)]
        take_over: bool,
        /// Deactivate them instead.
        #[arg(long, conflicts_with = "take_over")]
        deactivate: bool,
    },
    /// Print what arrives. With --at, report that position at once and then periodically.
    Listen {
        /// Affiliate to this group first; may be repeated.
        #[arg(long)]
        affiliate: Vec<Uri>,
        /// Stop after this many seconds.
        #[arg(long)]
        seconds: Option<u32>,
    },
    /// Ride along a GPX, CSV or GeoJSON track, reporting as the server has configured.
    Drive {
        track: PathBuf,
        /// How many times faster than recorded.
        #[arg(long, default_value_t = 1.0)]
        speed_up: f64,
        /// The speed for a track that has no times.
        #[arg(long, default_value_t = 100.0)]
        speed_kmh: f64,
        /// Report each fix, whatever the configuration.
        #[arg(long)]
        every_fix: bool,
        /// The encoding of a file that is not Unicode, such as windows-1252.
        #[arg(long)]
        encoding: Option<String>,
    },
    /// Write a shell's completions.
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory.
    Man { directory: PathBuf },
}

impl Command {
    /// Whether it stands for a radio that is switched on, and not for one act of a radio that is on already.
    fn starts_the_client(&self) -> bool {
        matches!(self, Self::Listen { .. } | Self::Drive { .. })
    }
}

fn position(text: &str) -> Result<Fix> {
    let (latitude, longitude) = text.split_once(',').context("write LATITUDE,LONGITUDE")?;
    let fix =
        Fix { latitude: latitude.trim().parse()?, longitude: longitude.trim().parse()?, ..Fix::default() };
    ensure!(fix.latitude.abs() <= 90.0 && fix.longitude.abs() <= 180.0, "it is beyond ±90,±180");
    Ok(fix)
}

fn main() -> ExitCode {
    run(&Cli::parse())
        .inspect_err(|error| eprintln!("mcx-ue: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(cli: &Cli) -> Result<()> {
    match &cli.command {
        Command::Completions { shell } => {
            clap_complete::generate(*shell, &mut Cli::command(), "mcx-ue", &mut std::io::stdout())
        }
        Command::Man { directory } => clap_mangen::generate_to(Cli::command(), directory)?,
        Command::Alert { adhoc: Some(criteria), .. } => {
            Session::open(cli)?.until_receipt(true, |client| client.adhoc_alert(criteria))?
        }
        Command::Alert { group, .. } => {
            Session::open(cli)?.until_receipt(true, |client| client.alert(group.as_ref()))?
        }
        Command::Cancel { group, adhoc: true, .. } => {
            Session::open(cli)?.until_receipt(false, |client| client.adhoc_cancel(group))?
        }
        Command::Cancel { group, originated_by, end_emergency, .. } => {
            let cancel = Cancel {
                group: Some(group.clone()),
                originated_by: originated_by.clone(),
                end_group_emergency: *end_emergency,
            };
            Session::open(cli)?.until_receipt(false, |client| client.cancel(cancel))?;
        }
        Command::Affiliate { groups, leave } => {
            Session::open(cli)?.change(Topic::Affiliation, groups, !leave, false)?
        }
        Command::Activate { aliases, take_over, deactivate } => {
            Session::open(cli)?.change(Topic::Alias, aliases, !deactivate, *take_over)?
        }
        Command::Listen { affiliate, seconds } => {
            let session = Session::open(cli)?;
            if !affiliate.is_empty() {
                session.change(Topic::Affiliation, affiliate, true, false)?;
            }
            session.listen(Duration::from_secs(seconds.unwrap_or(u32::MAX).into()), cli.at);
        }
        Command::Drive { track, speed_up, speed_kmh, every_fix, encoding } => {
            ensure!(*speed_up >= 0.001, "--speed-up must be at least 0.001");
            let read = || {
                trace::read(
                    &std::fs::read(track)?,
                    &Hints { encoding: encoding.clone(), ..Hints::default() },
                    *speed_kmh,
                )
            };
            let trace::Ride { fixes, report } = read().with_context(|| track.display().to_string())?;
            report.warnings.into_lines().iter().for_each(|warning| eprintln!("warning: {warning}"));
            let mut refused = 0;
            let session = Session::open(cli)?;
            session.ue.drive(&fixes, *speed_up, *every_fix, |event| {
                refused += usize::from(matches!(event, Event::Answered { status: 300.., .. }));
                session.print(event);
            });
            // The last report may still cause a notice.
            session.listen(Duration::from_secs(1), None);
            ensure!(refused == 0, "{refused} requests were refused");
        }
    }
    Ok(())
}

struct Session<'c> {
    cli: &'c Cli,
    ue: Ue,
}

impl<'c> Session<'c> {
    /// Registers and authorises as asked, and learns the present affiliations and aliases.
    fn open(cli: &'c Cli) -> Result<Self> {
        let (server, user) =
            (cli.server.as_ref().context("give --server")?, cli.user.clone().context("give --user")?);
        let address = server
            .to_socket_addrs()
            .ok()
            .and_then(|mut found| found.next())
            .with_context(|| format!("--server {server} is no HOST:PORT"))?;
        let facing = || -> Result<SocketAddr> {
            let probe = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
            probe.connect(address)?;
            Ok((probe.local_addr()?.ip(), 0).into())
        };
        let network = Network {
            server: Peer { address, tcp: cli.tcp },
            listen: cli.listen.map_or_else(facing, Ok)?,
            public_id: cli.public_id.clone().unwrap_or(user.clone()),
        };
        let mut profile = Profile {
            alert_group: cli.alert_group.clone(),
            alert_group_is_dedicated: cli.dedicated,
            ..Profile::new(cli.service, user, cli.psi.clone())
        };
        profile.client_id = cli.client_id.clone().unwrap_or(profile.client_id);
        let session = Self { cli, ue: Ue::start(profile, network)? };
        if cli.register {
            session.ue.register();
            session.until_accepted(&Purpose::Register)?;
        }
        if cli.token.is_some() {
            session.ue.with(|client| client.authorise(cli.token.clone()));
            session.until_accepted(&Purpose::Authorise)?;
        } else if cli.command.starts_the_client() {
            session.announce_start()?;
        }
        for topic in [Topic::Affiliation, Topic::Alias] {
            session.ue.with(|client| client.subscribe(topic));
            let is_status = |event: &Event| matches!(event, Event::Received(Received::Status { presence }) if presence.topic == topic);
            session.until(
                "the NOTIFY (does the server's next hop reach this client? see --listen and --register)",
                is_status,
            )?;
        }
        cli.at.into_iter().for_each(|fix| session.ue.with(|client| client.move_to(fix, chrono::Utc::now())));
        Ok(session)
    }

    /// Publishes the service settings, from which the server learns that this client remembers nothing.
    /// A refusal is printed like any answer, and is no reason to stop: alerts may still arrive.
    fn announce_start(&self) -> Result<()> {
        self.ue.with(|client| client.authorise(None));
        self.until("an answer", |event| matches!(event, Event::Answered { purpose: Purpose::Authorise, .. }))
    }

    fn print(&self, event: &Event) {
        let now = chrono::Utc::now();
        let line = if self.cli.json {
            let mut value = serde_json::json!(event);
            value["time"] = serde_json::json!(now);
            value.to_string()
        } else {
            format!("{} {event}", now.format("%T%.3f"))
        };
        if writeln!(std::io::stdout(), "{line}").is_err() {
            std::process::exit(1);
        }
    }

    fn until(&self, what: &str, mut test: impl FnMut(&Event) -> bool) -> Result<()> {
        self.ue.wait_for(
            what,
            Duration::from_secs(self.cli.timeout.into()),
            |event| self.print(event),
            |event| test(event).then_some(()),
        )
    }

    fn until_accepted(&self, expected: &Purpose) -> Result<()> {
        self.until(
            "an answer",
            |event| matches!(event, Event::Answered { purpose, status: ..300, .. } if purpose == expected),
        )
    }

    fn until_receipt(&self, raises: bool, act: impl FnOnce(&mut Client) -> Result<()>) -> Result<()> {
        self.ue.with(act)?;
        let (mut is_answered, mut has_receipt) = (false, false);
        self.until("the receipt", |event| {
            is_answered |= matches!(event, Event::Answered { purpose, status: ..300, .. } if !matches!(purpose, Purpose::Subscribe | Purpose::Report { .. }));
            has_receipt |= matches!(event, Event::Received(Received::Receipt { info }) if info.alert_ind.or(info.adhoc_alert_ind) == Some(raises));
            is_answered && has_receipt
        })
    }

    /// Publishes, and waits for the NOTIFY that settles the outcome.
    fn change(&self, topic: Topic, uris: &[Uri], adds: bool, take_over: bool) -> Result<()> {
        let (add, remove): (&[Uri], &[Uri]) = if adds { (uris, &[]) } else { (&[], uris) };
        self.ue.with(|client| {
            if topic == Topic::Alias {
                client.activate(add, remove, take_over)
            } else {
                client.affiliate(add, remove)
            }
        });
        let mut is_echoed = false;
        self.until("the outcome", |event| {
            let Event::Received(Received::Status { presence }) = event else { return false };
            is_echoed |= presence.topic == topic && presence.p_id.is_some();
            is_echoed
                && !presence
                    .tuples
                    .iter()
                    .flat_map(|tuple| &tuple.entries)
                    .any(|entry| entry.status.as_deref().is_some_and(|status| status.ends_with("ing")))
        })?;
        let held = self.ue.with(|client| {
            if topic == Topic::Alias { client.active_aliases() } else { client.affiliated_groups() }.to_vec()
        });
        uris.iter()
            .find(|uri| held.contains(uri) != adds)
            .map_or(Ok(()), |uri| Err(anyhow::anyhow!("the server refused {uri}")))
    }

    /// Prints what arrives for so long, and meanwhile reports the `place`, if there is one.
    fn listen(&self, time: Duration, place: Option<Fix>) {
        let started = Instant::now();
        let mut report_due = started;
        if let Some(fix) = place {
            self.ue.with(|client| client.report_at(fix));
            report_due += UNCONFIGURED_PERIOD;
        }
        while let Some(left) = time.checked_sub(started.elapsed()) {
            if let Some(event) = self.ue.next_event(left.min(TICK)) {
                self.print(&event);
            }
            let Some(fix) = place else { continue };
            if self.ue.with(|client| client.is_configured()) {
                self.ue.with(|client| client.move_to(fix, chrono::Utc::now()));
            } else if Instant::now() >= report_due {
                self.ue.with(|client| client.report_at(fix));
                report_due = Instant::now() + UNCONFIGURED_PERIOD;
            }
        }
    }
}
