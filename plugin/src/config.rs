//! The module's parameters, checked.

use std::{
    ffi::CStr,
    fmt::Display,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use mcx_engine::Probing;
use mcx_jwt::{Verifier, issuer::Issuer};
use mcx_model::Id;
use mcx_procedures::{SelfTestSettings, Settings};
use mcx_wire::{Identities, Uri};

use crate::{
    destination::Destination,
    store::{self, Database, Retention},
};

pub const TEXT_PARAMETERS: [&CStr; 18] = [
    c"db_url",
    c"participating_psi",
    c"controlling_psi",
    c"next_hop",
    c"send_socket",
    c"dns_servers",
    c"trusted_peers",
    c"peer_functions",
    c"node_name",
    c"node_uri",
    c"journal",
    c"jwks_file",
    c"token_issuer",
    c"token_audience",
    c"metrics_listen",
    c"event_callback",
    c"self_test_from",
    c"self_test_to",
];

pub const NUMBER_PARAMETERS: [&CStr; 8] = [
    c"max_authorizations",
    c"journal_size_mb",
    c"history_days",
    c"position_history_hours",
    c"next_hop_probe_s",
    c"incident_history_s",
    c"self_test_s",
    c"xcap_diff",
];

const DNS_PORT: u16 = 53;
const DEFAULT_PROBE_INTERVAL: Duration = Duration::from_secs(2);

pub enum NextHop {
    /// In order of preference.
    List(Vec<Destination>),
    /// The number of a set of the module `dispatcher`.
    Dispatcher(i32),
}

/// The keys come from their issuer. The engine's process fetches them into a file, which the workers read.
pub struct Discovery {
    pub issuer: Issuer,
    pub file: PathBuf,
}

pub struct Config {
    pub store: store::Settings,
    pub settings: Settings,
    pub next_hop: NextHop,
    pub probing: Probing,
    pub send_socket: Option<String>,
    /// If there are none, those of `/etc/resolv.conf` are asked.
    pub dns_servers: Vec<SocketAddr>,
    pub trusted_peers: Vec<IpNet>,
    pub journal: PathBuf,
    pub journal_bytes: u64,
    pub verifier: Option<Verifier>,
    pub discovery: Option<Discovery>,
    pub metrics_listen: Option<SocketAddr>,
    pub event_callback: Option<String>,
}

struct Parameters<'p>(&'p dyn Fn(&str) -> Option<String>);

impl Parameters<'_> {
    fn optional<T>(&self, name: &str, read: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        let text = self.0(name).filter(|text| !text.trim().is_empty());
        text.map(|text| read(text.trim())).transpose().with_context(|| format!("parameter {name}"))
    }

    fn required<T>(&self, name: &str, read: impl Fn(&str) -> Result<T>) -> Result<T> {
        self.optional(name, read)?.with_context(|| format!("parameter {name} is required"))
    }

    fn list<T>(&self, name: &str, read: impl Fn(&str) -> Result<T>) -> Result<Vec<T>> {
        Ok(self.optional(name, |text| items(text).map(&read).collect())?.unwrap_or_default())
    }

    fn number(&self, name: &str, default: u32, least: u32, most: u32) -> Result<u32> {
        let read = |text: &str| {
            text.parse()
                .ok()
                .filter(|number| (least..=most).contains(number))
                .with_context(|| format!("must be {least} to {most}"))
        };
        Ok(self.optional(name, read)?.unwrap_or(default))
    }
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ' ', '\t', '\n']).filter(|item| !item.is_empty())
}

fn parsed<T: FromStr<Err: Display>>(text: &str) -> Result<T> {
    text.parse().map_err(|why| anyhow!("{text:?}: {why}"))
}

fn sip_uri(text: &str) -> Result<Uri> {
    let uri = parsed(text)?;
    Destination::of(&uri)?;
    Ok(uri)
}

fn next_hop(text: &str) -> Result<NextHop> {
    if let Some(set) = text.strip_prefix("dispatcher:") {
        return Ok(NextHop::Dispatcher(
            parsed(set).context("dispatcher: must be followed by a set's number")?,
        ));
    }
    let hops: Vec<_> = items(text).map(|item| Destination::of(&parsed(item)?)).collect::<Result<_>>()?;
    ensure!(!hops.is_empty(), "it names no hop");
    Ok(NextHop::List(hops))
}

fn probing(text: &str) -> Result<Probing> {
    match text.parse() {
        Ok(0) => Ok(Probing::Never),
        Ok(seconds @ ..=3600) => Ok(Probing::Every(Duration::from_secs(seconds))),
        _ => Err(anyhow!("must be 0 to 3600")),
    }
}

fn dns_server(text: &str) -> Result<SocketAddr> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(|address| (address, DNS_PORT).into()))
        .map_err(|_| anyhow!("{text:?} is not an IP address, with or without a port"))
}

fn discovery(url: &str, journal: &Path) -> Option<Discovery> {
    let complain = |why: &_| log::warn!("no token is accepted without jwks_file, since token_issuer {why:#}");
    let issuer = Issuer::new(url).inspect_err(complain).ok()?;
    // Another issuer's keys, left by an earlier run, must not count for this one.
    let file = journal.with_added_extension(format!("{:08x}.jwks", mcx_wire::body::digest(url) as u32));
    Some(Discovery { issuer, file })
}

fn network(text: &str) -> Result<IpNet> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| anyhow!("{text:?} is not an IP address or network"))
}

fn self_test(parameters: &Parameters<'_>) -> Result<Option<SelfTestSettings>> {
    let interval = Duration::from_secs(parameters.number("self_test_s", 30, 1, 3600)?.into());
    match (parameters.optional("self_test_from", sip_uri)?, parameters.optional("self_test_to", sip_uri)?) {
        (Some(from), Some(to)) => Ok(Some(SelfTestSettings { from, to, interval })),
        (None, None) => Ok(None),
        _ => Err(anyhow!("parameters self_test_from and self_test_to go together")),
    }
}

impl Config {
    pub fn new(parameter: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let parameters = Parameters(parameter);
        let identities = Identities {
            participating: parameters.required("participating_psi", sip_uri)?,
            controlling: parameters.optional("controlling_psi", sip_uri)?,
            serves_documents: parameters.number("xcap_diff", 0, 0, 1)? == 1,
        };
        let peer_functions = parameters.list("peer_functions", sip_uri)?;
        ensure!(
            !peer_functions.iter().any(|peer| identities.contains(peer)),
            "parameter peer_functions lists one of this server's own identities"
        );
        let node: Id = match parameters.optional("node_name", parsed)? {
            Some(name) => name,
            None => parsed(&rustix::system::uname().nodename().to_string_lossy())
                .context("parameter node_name is needed: the host name will not do")?,
        };
        let (issuer, audience) =
            (parameters.optional("token_issuer", parsed)?, parameters.optional("token_audience", parsed)?);
        let journal: PathBuf = parameters
            .optional("journal", parsed)?
            .unwrap_or_else(|| format!("/var/lib/mcx/{node}.journal").into());
        let from_file = parameters
            .optional("jwks_file", |path| Verifier::open(path.as_ref(), issuer.clone(), audience.clone()))?;
        let discovery =
            issuer.as_deref().filter(|_| from_file.is_none()).and_then(|url| discovery(url, &journal));
        let from_issuer =
            discovery.as_ref().map(|found| Verifier::new(Some(found.file.clone()), issuer, audience));
        Ok(Self {
            store: store::Settings {
                database: parameters.required("db_url", |url| Database::new(url, &node))?,
                node: node.clone(),
                node_uri: parameters.optional("node_uri", sip_uri)?,
                retention: Retention {
                    history_days: parameters.number("history_days", 30, 1, 36_500)?,
                    position_hours: parameters.number("position_history_hours", 0, 0, 876_000)?,
                },
            },
            next_hop: parameters.required("next_hop", next_hop)?,
            probing: parameters
                .optional("next_hop_probe_s", probing)?
                .unwrap_or(Probing::WhereUseful(DEFAULT_PROBE_INTERVAL)),
            send_socket: parameters.optional("send_socket", parsed)?,
            dns_servers: parameters.list("dns_servers", dns_server)?,
            trusted_peers: parameters.list("trusted_peers", network)?,
            journal,
            journal_bytes: u64::from(parameters.number("journal_size_mb", 256, 1, 65_536)?) << 20,
            verifier: from_file.or(from_issuer),
            discovery,
            metrics_listen: parameters.optional("metrics_listen", parsed)?,
            event_callback: parameters.optional("event_callback", parsed)?,
            settings: Settings {
                node,
                identities,
                peer_functions,
                max_authorizations: parameters.number("max_authorizations", 8, 1, 1000)?,
                incident_history_s: parameters.number("incident_history_s", 300, 0, 3600)?,
                self_test: self_test(&parameters)?,
            },
        })
    }

    pub fn trusts(&self, source: Option<IpAddr>) -> bool {
        source.is_some_and(|source| {
            self.trusted_peers.iter().any(|network| network.contains(&source.to_canonical()))
        })
    }
}
