//! Looks names up in DNS, on a thread of its own. Kamailio would do that on the engine's, and wait.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, unbounded};
use futures_util::{StreamExt, stream::FuturesUnordered};
use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
    proto::rr::RData,
};
use tokio::{
    sync::mpsc,
    task::{JoinHandle, JoinSet},
};

use crate::{
    destination::Destination,
    host,
    store::block_on,
    wake::{self, Waker},
};

/// While a name has no answer, a new look-up starts this often. The earlier ones go on, for a slow server's sake.
const RETRY: Duration = Duration::from_secs(1);
/// A name is looked up again when its records expire, but at least this often.
const LONGEST_TTL: Duration = Duration::from_secs(60);

/// An address of a name, with the priority and the weight of its SRV record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record {
    pub address: SocketAddr,
    pub priority: u16,
    pub weight: u16,
}

/// What a look-up has given.
pub struct Finding {
    pub name: Destination,
    pub records: Vec<Record>,
    pub coverage: Coverage,
}

/// How many of a name's addresses a finding has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    All,
    /// Some, while the look-up of other SRV targets goes on.
    SoFar,
    /// Some or none, since a look-up has failed.
    Part,
    /// The name's own addresses, since the look-up of its SRV records has failed. They may be the wrong ones.
    Guess,
}

pub struct Resolver {
    pub findings: Receiver<Finding>,
    wanted: mpsc::UnboundedSender<Vec<Destination>>,
}

impl Resolver {
    /// Call on the engine's thread.
    pub fn start(servers: &'static [SocketAddr]) -> io::Result<Self> {
        let ((tell, findings), (wanted, mut wishes)) =
            (wake::channel(unbounded()), mpsc::unbounded_channel());
        host::spawn("resolver", move || block_on(run(servers, &mut wishes, &tell)))?;
        Ok(Self { findings, wanted })
    }

    /// From now on, keep just these names up to date.
    pub fn want(&self, names: Vec<Destination>) {
        let _ = self.wanted.send(names);
    }
}

async fn run(
    servers: &'static [SocketAddr],
    wishes: &mut mpsc::UnboundedReceiver<Vec<Destination>>,
    engine: &Waker<Finding>,
) {
    let mut watches: HashMap<Destination, JoinHandle<()>> = HashMap::new();
    while let Some(names) = wishes.recv().await {
        watches.extract_if(|name, _| !names.contains(name)).for_each(|(_, watch)| watch.abort());
        for name in names {
            watches.entry(name.clone()).or_insert_with(|| tokio::spawn(watch(servers, name, engine.clone())));
        }
    }
}

async fn watch(servers: &'static [SocketAddr], name: Destination, engine: Waker<Finding>) {
    let (mut attempts, mut is_failing) = (JoinSet::new(), false);
    let mut next_attempt = Instant::now();
    loop {
        let ended = tokio::select! {
            Some(Ok(ended)) = attempts.join_next() => ended,
            () = tokio::time::sleep_until(next_attempt.into()) => {
                attempts.spawn(look_up(servers, name.clone(), engine.clone()));
                next_attempt = Instant::now() + RETRY;
                continue;
            }
        };
        let Answer { records, failure, is_guess, valid_until } = ended;
        match (&failure, std::mem::replace(&mut is_failing, failure.is_some())) {
            (Some(why), false) => {
                log::error!("cannot look up {name}; any addresses that it had stay in use: {why:#}")
            }
            (None, true) => log::warn!("can look up {name} again"),
            _ => {}
        }
        if failure.is_none() {
            attempts = JoinSet::new();
            next_attempt = valid_until.max(Instant::now() + RETRY);
        }
        let coverage = match failure {
            None => Coverage::All,
            Some(_) if is_guess => Coverage::Guess,
            Some(_) => Coverage::Part,
        };
        engine.send(Finding { name: name.clone(), records, coverage });
    }
}

struct Answer {
    records: Vec<Record>,
    /// Why there are no records, or not all.
    failure: Option<anyhow::Error>,
    is_guess: bool,
    valid_until: Instant,
}

/// A host to ask for the addresses of.
struct Host {
    name: String,
    port: u16,
    priority: u16,
    weight: u16,
}

async fn look_up(servers: &[SocketAddr], name: Destination, engine: Waker<Finding>) -> Answer {
    let mut answer = Answer {
        records: Vec::new(),
        failure: None,
        is_guess: false,
        valid_until: Instant::now() + LONGEST_TTL,
    };
    if let Err(why) = answer.fill(servers, &name, &engine).await {
        answer.failure = Some(why);
    }
    answer
}

impl Answer {
    /// RFC 3263 §4.2: a name without a port is asked for SRV records first.
    async fn fill(
        &mut self,
        servers: &[SocketAddr],
        name: &Destination,
        engine: &Waker<Finding>,
    ) -> Result<()> {
        let resolver = resolver(servers)?;
        let mut hosts = if name.port.is_none() { self.services(&resolver, name).await } else { Vec::new() };
        self.is_guess = self.failure.is_some();
        if hosts.is_empty() {
            hosts.push(Host {
                name: name.host.clone(),
                port: name.port_or_default(),
                priority: 0,
                weight: 1,
            });
        }
        let mut lookups = FuturesUnordered::new();
        for host in &hosts {
            let lookup = resolver.lookup_ip(&*host.name);
            lookups.push(async move { (host, lookup.await) });
        }
        while let Some((&Host { port, priority, weight, .. }, lookup)) = lookups.next().await {
            match lookup {
                Ok(found) => {
                    self.valid_until = self.valid_until.min(found.valid_until());
                    self.records.extend(found.iter().map(|ip| Record {
                        address: (ip, port).into(),
                        priority,
                        weight,
                    }));
                }
                Err(error) if error.is_no_records_found() => {}
                Err(error) => self.failure = Some(error.into()),
            }
            if !lookups.is_empty() {
                let (name, records) = (name.clone(), self.records.clone());
                engine.send(Finding { name, records, coverage: Coverage::SoFar });
            }
        }
        ensure!(self.failure.is_some() || !self.records.is_empty(), "it has no address");
        Ok(())
    }

    async fn services(&mut self, resolver: &TokioResolver, name: &Destination) -> Vec<Host> {
        let found = match resolver.srv_lookup(name.service_name()).await {
            Ok(found) => found,
            Err(error) => {
                self.failure = (!error.is_no_records_found()).then(|| error.into());
                return Vec::new();
            }
        };
        self.valid_until = self.valid_until.min(found.valid_until());
        let host = |data: &RData| match data {
            RData::SRV(srv) => Some(Host {
                name: srv.target.to_ascii(),
                port: srv.port,
                priority: srv.priority,
                weight: srv.weight,
            }),
            _ => None,
        };
        found.answers().iter().filter_map(|record| host(&record.data)).collect()
    }
}

/// A new one for each look-up, so that it neither joins one that is stuck nor misses a change to the system's files.
fn resolver(servers: &[SocketAddr]) -> Result<TokioResolver> {
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let given = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
    let only_given = || TokioResolver::builder_with_config(given, TokioRuntimeProvider::default());
    // Without `/etc/resolv.conf`, a name may still be in `/etc/hosts`.
    let system = servers.is_empty().then(TokioResolver::builder_tokio).and_then(Result::ok);
    let mut builder = system.unwrap_or_else(only_given);
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
    builder.options_mut().attempts = 0;
    Ok(builder.build()?)
}
