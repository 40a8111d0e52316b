//! The clients' receiving side: who answers what the nodes send, and how.

use std::collections::BTreeMap;

use mcx_ue::{Incoming, Received};
use mcx_wire::Uri;

use super::{SERVICE, USERS, history::Beliefs, uri, user};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Silence {
    /// Requests get no answer until the client is back, when their retransmissions reach it.
    NoAnswer,
    /// The network answers 480 for it.
    Unavailable,
}

pub struct Radios {
    pub beliefs: Beliefs,
    /// Each user's public identity.
    identities: Vec<Uri>,
    replacements: usize,
    silent: BTreeMap<usize, Silence>,
    unanswered: Vec<Incoming>,
}

impl Radios {
    pub fn new() -> Self {
        Self {
            beliefs: Beliefs::default(),
            identities: (0..USERS).map(user).collect(),
            replacements: 0,
            silent: BTreeMap::new(),
            unanswered: Vec::new(),
        }
    }

    pub fn identity(&self, user: usize) -> Uri {
        self.identities[user].clone()
    }

    pub fn take(&mut self, request: Incoming) {
        let address = request.packet.message().request_uri();
        let Some(to) = self.identities.iter().position(|identity| Some(identity) == address.as_ref()) else {
            // What a radio that has been replaced believes no longer matters.
            return request.reply(200);
        };
        match self.silent.get(&to) {
            Some(Silence::NoAnswer) => self.unanswered.push(request),
            Some(Silence::Unavailable) => request.reply(480),
            None => {
                if let Ok(received) = Received::classify(SERVICE, &request.packet.message()) {
                    self.beliefs.take(to, received);
                }
                request.reply(200);
            }
        }
    }

    pub fn silence(&mut self, user: usize, silence: Silence) {
        self.silent.insert(user, silence);
    }

    /// The users who can be told things now.
    pub fn reachable(&self) -> Vec<usize> {
        (0..USERS).filter(|user| !self.silent.contains_key(user)).collect()
    }

    pub fn end_silence(&mut self) {
        self.silent.clear();
        for request in std::mem::take(&mut self.unanswered) {
            self.take(request);
        }
    }

    /// Gives the user a new radio, which has been told nothing. Returns its public identity.
    pub fn replace(&mut self, user: usize) -> Uri {
        self.replacements += 1;
        self.identities[user] = uri(format!("u{user}.{}", self.replacements));
        self.beliefs.forget(user);
        self.identity(user)
    }
}
