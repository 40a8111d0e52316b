//! One run of the client: its start, and waiting for what the server confirms.

use std::{
    io::Write,
    net::{SocketAddr, ToSocketAddrs, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use mcx_ue::{Client, Documents, Event, Network, Peer, Profile, Purpose, Received, Ue};
use mcx_wire::{Uri, location::Fix, pidf::Topic};

use crate::cli::Cli;

const DEFAULT_PSI: &str = "sip:pf@mcx.example";
/// How often `listen --at` reports while the server has sent no reporting configuration.
const UNCONFIGURED_PERIOD: Duration = Duration::from_secs(10);
/// How often a listening client looks whether a report is due.
const TICK: Duration = Duration::from_millis(250);

pub fn documents(cli: &Cli) -> Result<Option<Documents>> {
    let Some(root) = &cli.documents else { return Ok(None) };
    Documents::open(root, cli.token.as_ref().context("--documents needs --token")?, cli.service).map(Some)
}

/// What the documents say, or else a profile that allows everything. An option wins over either.
pub fn profile(cli: &Cli, documents: Option<&Documents>) -> Result<Profile> {
    let mut profile = match documents {
        Some(documents) => documents.profile()?,
        None => Profile::new(
            cli.service,
            cli.user.clone().context("give --user, or --documents and --token")?,
            DEFAULT_PSI.parse()?,
        ),
    };
    ensure!(
        cli.user.as_ref().is_none_or(|user| *user == profile.mc_id),
        "--user is not the token's user, {}",
        profile.mc_id
    );
    if cli.alert_group.is_some() {
        (profile.alert_group, profile.alert_group_is_dedicated) = (cli.alert_group.clone(), cli.dedicated);
    }
    profile.psi = cli.psi.clone().unwrap_or(profile.psi);
    profile.client_id = cli.client_id.clone().unwrap_or(profile.client_id);
    Ok(profile)
}

pub struct Session<'c> {
    cli: &'c Cli,
    pub ue: Ue,
    documents: Option<Documents>,
}

impl<'c> Session<'c> {
    /// Registers and authorises as asked, and learns the present affiliations and aliases.
    pub fn open(cli: &'c Cli) -> Result<Self> {
        let documents = documents(cli)?;
        let core = documents.as_ref().and_then(|documents| documents.sip_core.clone());
        let server = cli.server.clone().or(core).context("give --server")?;
        let profile = profile(cli, documents.as_ref())?;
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
            public_id: cli.public_id.clone().unwrap_or(profile.mc_id.clone()),
        };
        let session = Self { cli, ue: Ue::start(profile, network)?, documents };
        if cli.register || cli.server.is_none() {
            session.ue.register();
            session.until_accepted(&Purpose::Register)?;
        }
        if cli.token.is_some() {
            session.ue.with(|client| client.authorise(cli.token.clone()));
            session.until_accepted(&Purpose::Authorise)?;
        } else if cli.command.starts_the_client() {
            session.announce_start()?;
        }
        if cli.command.starts_the_client() {
            session.watch_documents();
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

    fn watch_documents(&self) {
        if let Some((documents, token)) = self.documents.as_ref().zip(self.cli.token.as_ref()) {
            self.ue.with(|client| client.watch_documents(token, &documents.paths(&client.profile)));
        }
    }

    /// Prints an event, and reads the documents again if it says that they have changed.
    pub fn observe(&self, event: &Event) {
        self.print(event);
        if let Event::Received(Received::Documents { has_changed: true, .. }) = event {
            match profile(self.cli, self.documents.as_ref()) {
                Ok(profile) => self.ue.with(|client| client.profile = profile),
                Err(why) => eprintln!("warning: the earlier documents stay in force: {why:#}"),
            }
        }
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
            |event| self.observe(event),
            |event| test(event).then_some(()),
        )
    }

    pub fn until_accepted(&self, expected: &Purpose) -> Result<()> {
        self.until(
            "an answer",
            |event| matches!(event, Event::Answered { purpose, status: ..300, .. } if purpose == expected),
        )
    }

    pub fn until_receipt(&self, raises: bool, act: impl FnOnce(&mut Client) -> Result<()>) -> Result<()> {
        self.ue.with(act)?;
        let (mut is_answered, mut has_receipt) = (false, false);
        self.until("the receipt", |event| {
            is_answered |= matches!(event, Event::Answered { purpose, status: ..300, .. } if !matches!(purpose, Purpose::Subscribe | Purpose::Report { .. }));
            has_receipt |= matches!(event, Event::Received(Received::Receipt { info }) if info.alert_ind.or(info.adhoc_alert_ind).or(info.emergency_ind) == Some(raises));
            is_answered && has_receipt
        })
    }

    /// Affiliates to these groups, or leaves them. A handset asks only for groups that its profile lists.
    pub fn change_affiliations(&self, groups: &[Uri], joins: bool) -> Result<()> {
        let listed = self.ue.with(|client| client.profile.groups.clone());
        let unlisted = |group: &&Uri| joins && listed.as_ref().is_some_and(|listed| !listed.contains(group));
        if let Some(group) = groups.iter().find(unlisted) {
            anyhow::bail!("the user profile does not list {group}");
        }
        let groups = if groups.is_empty() {
            listed.as_deref().context("name a group, or give --documents")?
        } else {
            groups
        };
        self.change(Topic::Affiliation, groups, joins, false)
    }

    /// Publishes, and waits for the NOTIFY that settles the outcome.
    pub fn change(&self, topic: Topic, uris: &[Uri], adds: bool, take_over: bool) -> Result<()> {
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
    pub fn listen(&self, time: Duration, place: Option<Fix>) {
        let started = Instant::now();
        let mut report_due = started;
        if let Some(fix) = place {
            self.ue.with(|client| client.report_at(fix));
            report_due += UNCONFIGURED_PERIOD;
        }
        while let Some(left) = time.checked_sub(started.elapsed()) {
            if let Some(event) = self.ue.next_event(left.min(TICK)) {
                self.observe(&event);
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
