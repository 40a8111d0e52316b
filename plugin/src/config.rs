//! The module's parameters, checked.

use std::{
    ffi::CStr,
    fmt::Display,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    str::FromStr,
};

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use mcx_jwt::Verifier;
use mcx_model::Id;
use mcx_procedures::Settings;
use mcx_wire::{Identities, Uri};

use crate::store::{self, Database, Retention};

pub const TEXT_PARAMETERS: [&CStr; 14] = [
    c"db_url",
    c"participating_psi",
    c"controlling_psi",
    c"next_hop",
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
];

pub const NUMBER_PARAMETERS: [&CStr; 4] =
    [c"max_authorizations", c"journal_size_mb", c"history_days", c"position_history_hours"];

pub struct Config {
    pub store: store::Settings,
    pub settings: Settings,
    pub next_hop: Uri,
    pub trusted_peers: Vec<IpNet>,
    pub journal: PathBuf,
    pub journal_bytes: u64,
    pub verifier: Option<Verifier>,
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
        let items = |text: &str| {
            text.split([',', ' ', '\t', '\n']).filter(|item| !item.is_empty()).map(&read).collect()
        };
        Ok(self.optional(name, items)?.unwrap_or_default())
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

fn parsed<T: FromStr<Err: Display>>(text: &str) -> Result<T> {
    text.parse().map_err(|why| anyhow!("{text:?}: {why}"))
}

fn sip_uri(text: &str) -> Result<Uri> {
    let uri: Uri = parsed(text)?;
    let port = uri.host().rsplit_once(':').map(|(_, port)| port).filter(|port| !port.ends_with(']'));
    ensure!(uri.is_routable() && uri.key().starts_with("sip"), "{text:?} is not a sip: or sips: URI");
    ensure!(
        port.is_none_or(|port| port.parse::<u16>().is_ok_and(|port| port > 0)),
        "{text:?} has no valid port"
    );
    Ok(uri)
}

fn network(text: &str) -> Result<IpNet> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| anyhow!("{text:?} is not an IP address or network"))
}

impl Config {
    pub fn new(parameter: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let parameters = Parameters(parameter);
        let identities = Identities {
            participating: parameters.required("participating_psi", sip_uri)?,
            controlling: parameters.optional("controlling_psi", sip_uri)?,
        };
        ensure!(
            identities.controlling.as_ref() != Some(&identities.participating),
            "parameter controlling_psi must differ from participating_psi"
        );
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
            next_hop: parameters.required("next_hop", sip_uri)?,
            trusted_peers: parameters.list("trusted_peers", network)?,
            journal: parameters
                .optional("journal", parsed)?
                .unwrap_or_else(|| format!("/var/lib/mcx/{node}.journal").into()),
            journal_bytes: u64::from(parameters.number("journal_size_mb", 256, 1, 65_536)?) << 20,
            verifier: parameters.optional("jwks_file", |path| {
                Verifier::open(path.as_ref(), issuer.clone(), audience.clone())
            })?,
            metrics_listen: parameters.optional("metrics_listen", parsed)?,
            event_callback: parameters.optional("event_callback", parsed)?,
            settings: Settings {
                node,
                identities,
                peer_functions,
                max_authorizations: parameters.number("max_authorizations", 8, 1, 1000)?,
            },
        })
    }

    pub fn trusts(&self, source: Option<IpAddr>) -> bool {
        source.is_some_and(|source| {
            self.trusted_peers.iter().any(|network| network.contains(&source.to_canonical()))
        })
    }
}
