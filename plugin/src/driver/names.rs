//! The addresses of the destinations that the node sends to. A name keeps its last good ones.

use std::{io, net::SocketAddr};

use foldhash::HashMap;

use super::resolver::{Coverage, Finding, Record, Resolver};
use crate::destination::Destination;

/// With more names than this, all are forgotten but those that are still asked for.
const MAX_NAMES: usize = 256;

struct Known {
    records: Vec<Record>,
    /// The last look-up has worked, or none has ended yet.
    is_current: bool,
}

pub struct Names {
    resolver: Resolver,
    known: HashMap<Destination, Known>,
}

impl Names {
    pub fn start(servers: &'static [SocketAddr]) -> io::Result<Self> {
        Ok(Self { resolver: Resolver::start(servers)?, known: HashMap::default() })
    }

    /// It never waits. A name that is new has none yet, and is looked up from now on.
    pub fn records(&mut self, destination: &Destination) -> Vec<Record> {
        if let Some(address) = destination.address() {
            return vec![Record { address, priority: 0, weight: 1 }];
        }
        if !self.known.contains_key(destination) {
            self.known.insert(destination.clone(), Known { records: Vec::new(), is_current: true });
            self.resolver.want(self.known.keys().cloned().collect());
        }
        self.known[destination].records.clone()
    }

    /// Forgets the names that `is_used` does not pick, if there are many.
    pub fn trim(&mut self, is_used: impl Fn(&Destination) -> bool) {
        if self.known.len() > MAX_NAMES {
            self.known.retain(|name, _| is_used(name));
            self.resolver.want(self.known.keys().cloned().collect());
        }
    }

    /// Whether DNS answers for it. Absent for an address.
    pub fn is_current(&self, destination: &Destination) -> Option<bool> {
        self.known.get(destination).map(|known| known.is_current)
    }

    /// Takes what the resolver has found, and says whether there was anything.
    pub fn update(&mut self) -> bool {
        let mut has_news = false;
        for Finding { name, records, coverage } in self.resolver.findings.try_iter() {
            let Some(known) = self.known.get_mut(&name) else { continue };
            match coverage {
                Coverage::All => known.records = records,
                Coverage::Guess if !known.records.is_empty() => {}
                Coverage::Guess | Coverage::Part | Coverage::SoFar => {
                    known.records.retain(|old| records.iter().all(|new| new.address != old.address));
                    known.records.extend(records);
                }
            }
            if coverage != Coverage::SoFar {
                known.is_current = coverage == Coverage::All;
            }
            has_news = true;
        }
        has_news
    }
}
