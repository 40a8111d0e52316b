//! The faults, and how each is mended after a while.

use std::time::Duration;

use chrono::TimeDelta;

use crate::{
    mix::pick,
    node::Path,
    world::{Event, World, note},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// At once.
    Kill,
    /// After a few more of the engine's steps.
    Crash,
    Pause,
    /// It must load everything again.
    Reload,
    CutFromPostgres,
    PostgresAway,
    PostgresSlow,
    PostgresLocked,
    /// One way or both, between two nodes.
    CutLink,
    /// From Postgres and every other node.
    Isolate,
    CutFromCore,
    FullDisk,
    NodeClock,
    PostgresClock,
    Tunnel,
    Refuse,
    Reboot,
    RadioClock,
    ChangeNode,
    /// The radio's next request comes a second time, late.
    Repeat,
    /// Its next request is overtaken by later ones.
    Delay,
}

impl Fault {
    #[rustfmt::skip]
    pub const ALL: &[Self] = &[
        Self::Kill, Self::Crash, Self::Pause, Self::Reload, Self::CutFromPostgres, Self::PostgresAway, Self::PostgresSlow,
        Self::PostgresLocked, Self::CutLink, Self::Isolate, Self::CutFromCore, Self::FullDisk, Self::NodeClock,
        Self::PostgresClock, Self::Tunnel, Self::Refuse, Self::Reboot, Self::RadioClock, Self::ChangeNode, Self::Repeat, Self::Delay,
    ];

    pub fn is_of_a_client(self) -> bool {
        matches!(
            self,
            Self::Tunnel
                | Self::Refuse
                | Self::Reboot
                | Self::RadioClock
                | Self::ChangeNode
                | Self::Repeat
                | Self::Delay
        )
    }
}

/// The state of the network and of Postgres. The default is sound.
#[derive(Debug, Default)]
pub struct Conditions {
    pub loss: f64,
    /// From one node to another.
    pub cut_links: Vec<(usize, usize)>,
    pub cut_from_core: Vec<usize>,
    pub is_postgres_slow: bool,
    pub locked_until: Duration,
    pub postgres_clock_error: TimeDelta,
    /// What a node sends while it can store nothing is lost in a crash, so the two are kept apart.
    has_had_full_disk: bool,
    has_had_crash: bool,
}

impl World {
    /// From a blink to longer than any time-out of the nodes'.
    pub fn downtime(&mut self) -> Duration {
        let longest_ms = pick(&mut self.rng, &[600, 3000, 10_000, 40_000]);
        Duration::from_millis(self.rng.u64(300..longest_ms))
    }

    pub fn clock_error(&mut self) -> TimeDelta {
        TimeDelta::seconds(pick(&mut self.rng, &[10, 3600, 86_400 * 400]) * pick(&mut self.rng, &[-1, 1]))
    }

    pub fn inject(&mut self, fault: Fault) {
        let (node, lasting) = (self.rng.usize(..self.nodes.len()), self.downtime());
        let has_struck = if fault.is_of_a_client() {
            self.strike_radio(fault, lasting)
        } else {
            self.strike(fault, node, lasting)
        };
        if !has_struck {
            return;
        }
        self.summary.faults += 1;
        if !fault.is_of_a_client() {
            note!(self, "== {fault:?} (node{node}) for {lasting:.1?}");
            self.schedule(lasting, Event::Mend { fault, node, round: self.round });
        }
    }

    pub fn strike(&mut self, fault: Fault, node: usize, lasting: Duration) -> bool {
        let (others, cut) = ((0..self.nodes.len()).filter(|&other| other != node), self.bad_path());
        // The time of day survives one wrong clock, but not two that agree.
        let is_a_node_clock_wrong = self.nodes.iter().any(|node| !node.clock_error.is_zero());
        match fault {
            Fault::Kill | Fault::Crash | Fault::Reload
                if self.conditions.has_had_full_disk || self.nodes[node].process.is_none() =>
            {
                return false;
            }
            Fault::FullDisk if self.conditions.has_had_crash => return false,
            Fault::PostgresClock if is_a_node_clock_wrong || !self.are_all_serving() => return false,
            Fault::NodeClock if !self.conditions.postgres_clock_error.is_zero() => return false,
            Fault::Kill => self.kill_node(node, lasting),
            Fault::Crash => {
                let outputs = self.rng.u32(1..30);
                self.process(node).into_iter().for_each(|process| process.light_fuse(outputs));
            }
            Fault::Reload if !self.process(node).is_some_and(|process| process.lose_the_log()) => {
                return false;
            }
            Fault::Reload => self.model.note_memory_lost(node, self.now),
            Fault::Pause => {
                self.nodes[node].paused_until = self.nodes[node].paused_until.max(self.now + lasting)
            }
            Fault::CutFromPostgres => self.nodes[node].path = cut,
            Fault::PostgresAway => self.nodes.iter_mut().for_each(|node| node.path = cut),
            Fault::PostgresSlow => self.conditions.is_postgres_slow = true,
            Fault::PostgresLocked => {
                self.conditions.locked_until = self.conditions.locked_until.max(self.now + lasting)
            }
            Fault::CutLink => {
                let Some(other) = self.rng.choice(others.collect::<Vec<_>>()) else { return false };
                self.conditions
                    .cut_links
                    .extend([(node, other), (other, node)].into_iter().take(self.rng.usize(1..=2)));
            }
            Fault::Isolate => {
                self.nodes[node].path = cut;
                self.conditions.cut_links.extend(others.flat_map(|other| [(node, other), (other, node)]));
            }
            Fault::CutFromCore => self.conditions.cut_from_core.push(node),
            Fault::FullDisk => {
                (self.nodes[node].disk.0.borrow_mut().is_full, self.conditions.has_had_full_disk) =
                    (true, true)
            }
            Fault::NodeClock => self.nodes[node].clock_error = self.clock_error(),
            Fault::PostgresClock => self.conditions.postgres_clock_error = self.clock_error(),
            _ => unreachable!("it is a client's fault"),
        }
        if self.nodes.len() > 1
            && matches!(
                fault,
                Fault::CutFromPostgres | Fault::PostgresAway | Fault::PostgresLocked | Fault::Isolate
            )
        {
            self.model.note_outage(self.now);
        }
        self.conditions.has_had_crash |= matches!(fault, Fault::Kill | Fault::Crash | Fault::Reload);
        true
    }

    pub fn bad_path(&mut self) -> Path {
        pick(&mut self.rng, &[Path::Refusing, Path::Swallowing, Path::OneWay])
    }

    pub fn mend(&mut self, fault: Fault, node: usize) {
        note!(self, "== {fault:?} (node{node}) ends");
        if matches!(fault, Fault::CutFromPostgres | Fault::Isolate) {
            self.nodes[node].path = Path::Open;
        }
        match fault {
            Fault::PostgresAway => self.nodes.iter_mut().for_each(|node| node.path = Path::Open),
            Fault::PostgresSlow => self.conditions.is_postgres_slow = false,
            Fault::CutLink | Fault::Isolate => {
                self.conditions.cut_links.retain(|&(from, to)| from != node && to != node)
            }
            Fault::CutFromCore => self.conditions.cut_from_core.retain(|&cut| cut != node),
            Fault::FullDisk => self.nodes[node].disk.0.borrow_mut().is_full = false,
            Fault::NodeClock => self.nodes[node].clock_error = TimeDelta::zero(),
            Fault::PostgresClock => self.conditions.postgres_clock_error = TimeDelta::zero(),
            _ => {}
        }
    }

    /// A pause and a lock run their course.
    pub fn mend_all(&mut self) {
        self.conditions = Conditions { locked_until: self.conditions.locked_until, ..Conditions::default() };
        for node in 0..self.nodes.len() {
            (self.nodes[node].path, self.nodes[node].clock_error) = (Path::Open, TimeDelta::zero());
            self.nodes[node].disk.0.borrow_mut().is_full = false;
            self.process(node).into_iter().for_each(|process| process.put_out_fuse());
            self.start_node(node);
        }
        self.mend_radios();
    }

    pub fn are_all_serving(&self) -> bool {
        self.nodes.iter().all(|node| node.process.as_ref().is_some_and(|process| process.is_serving()))
    }

    /// Whether a node may not know at once what another has done.
    pub fn is_in_trouble(&self) -> bool {
        let is_hindered = |node: &crate::node::Node| node.path != Path::Open || node.paused_until > self.now;
        !self.are_all_serving()
            || self.nodes.iter().any(is_hindered)
            || self.conditions.is_postgres_slow
            || self.conditions.locked_until > self.now
    }

    /// Whether two nodes may each take itself to be the one that serves a client.
    pub fn may_be_split(&self) -> bool {
        let are_bulletins_sound =
            self.mix.has_bulletins && self.conditions.cut_links.is_empty() && self.conditions.loss == 0.0;
        let is_any_frozen = self.nodes.iter().any(|node| node.paused_until > self.now);
        let is_postgres_sound = !self.conditions.is_postgres_slow
            && self.conditions.locked_until <= self.now
            && self.nodes.iter().all(|node| node.path == Path::Open);
        let are_in_touch = is_postgres_sound || (are_bulletins_sound && self.are_all_serving());
        self.conditions.has_had_full_disk || (self.nodes.len() > 1 && (is_any_frozen || !are_in_touch))
    }
}
