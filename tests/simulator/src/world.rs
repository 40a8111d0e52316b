//! The made-up clock, the queue of events, and the course of a run.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use mcx_wire::{Response, Time, Uri};

use crate::{
    Summary,
    faults::{Conditions, Fault},
    mix::{Mix, pick},
    model::Model,
    network::Transactions,
    node::{Answer, Node, Operation, Path},
    postgres::Postgres,
    provisioning::{AREAS, Area, GROUPS, Group, PLACES, Provisioning, User},
    radio::Radio,
};

const ROUNDS: usize = 2;
const ROUND: Duration = Duration::from_secs(40);
/// Copies of requests are on their way for this long.
const SHORTEST_SETTLING: Duration = Duration::from_secs(14);
/// A pause, a lost response, a time-out and the longest back-off, one after the other, and then some.
pub const LONGEST_SETTLING: Duration = Duration::from_secs(200);
pub const CHECK_INTERVAL: Duration = Duration::from_secs(4);
/// Nodes that keep each other busy without end are a failure too.
const MAX_EVENTS: u64 = 3_000_000;

/// Adds a line to the history, if one is kept.
macro_rules! note {
    ($world:expr, $($words:tt)*) => {
        if $world.history.is_some() {
            let line = format!("{:9.4} {}", $world.now.as_secs_f64(), format_args!($($words)*));
            $world.history.iter_mut().for_each(|history| history.push(line.clone()));
        }
    };
}

pub(crate) use note;

pub fn uri(name: &str) -> Uri {
    format!("sip:{name}@x").parse().expect("it is a URI")
}

#[derive(Debug)]
pub enum Event {
    Start(usize),
    Turn { node: usize, life: u32, at: Duration },
    Threads { node: usize, life: u32 },
    Execute { node: usize, life: u32, operation: Box<Operation> },
    Answer { node: usize, life: u32, answer: Box<Answer> },
    Transmit(u64),
    Arrive(u64),
    Respond(u64, Box<Response>),
    Boot { radio: usize, life: u32 },
    Authorise { radio: usize, life: u32, due: Duration },
    Nudge(String),
    Mend { fault: Fault, node: usize, round: usize },
}

/// What goes on in one round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Round {
    /// Anything may happen.
    Turmoil,
    /// Postgres is away from some nodes throughout, only clients have other faults, and the operator
    /// gives orders but edits nothing.
    Outage,
}

pub struct World {
    pub rng: Rng,
    pub mix: Mix,
    /// The true time since the start.
    pub now: Duration,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    pub round: usize,
    pub postgres: Postgres,
    pub nodes: Vec<Node>,
    pub radios: Vec<Radio>,
    pub transactions: Transactions,
    pub conditions: Conditions,
    pub provisioning: Provisioning,
    pub model: Model,
    /// The first rule that was broken on the way.
    pub violation: Option<String>,
    pub summary: Summary,
    pub history: Option<Vec<String>>,
}

impl World {
    pub fn new(seed: u64, keeps_history: bool) -> Self {
        // The client makes up its `p-id`s with this thread's generator.
        fastrand::seed(seed);
        let mut rng = Rng::with_seed(seed);
        let mix = Mix::draw(&mut rng);
        let provisioning = first_provisioning(&mut rng, &mix);
        Self {
            now: Duration::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
            round: 0,
            postgres: Postgres::default(),
            nodes: (0..mix.nodes).map(|_| Node::new()).collect(),
            radios: first_radios(&mut rng, &mix, &provisioning),
            transactions: Transactions::default(),
            conditions: Conditions::default(),
            provisioning,
            model: Model::default(),
            violation: None,
            summary: Summary::default(),
            history: keeps_history.then(Vec::new),
            rng,
            mix,
        }
    }

    pub fn take_history(&mut self) -> Vec<String> {
        self.history.take().unwrap_or_default()
    }

    /// The true time of day.
    pub fn time(&self) -> Time {
        first_moment() + Duration::from_micros(self.now.as_micros() as u64)
    }

    pub fn postgres_time(&self) -> Time {
        self.time() + self.conditions.postgres_clock_error
    }

    pub fn schedule(&mut self, delay: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    pub fn play(&mut self) -> Result<Summary, String> {
        note!(self, "== {:?}", self.mix);
        note!(self, "== {:?}", self.provisioning);
        self.provisioning.store(&mut self.postgres);
        (0..self.nodes.len()).for_each(|node| self.start_node(node));
        self.run_until(Duration::from_secs(3))?;
        (0..self.radios.len()).for_each(|radio| self.boot(radio));
        for _ in 0..ROUNDS {
            let can_do_without_postgres = self.mix.has_bulletins || self.nodes.len() == 1;
            let round =
                if can_do_without_postgres && self.rng.u8(..4) == 0 { Round::Outage } else { Round::Turmoil };
            self.play_round(round)?;
        }
        Ok(Summary { simulated_s: self.now.as_secs(), ..self.summary })
    }

    fn play_round(&mut self, round: Round) -> Result<(), String> {
        note!(self, "== a round of {round:?}");
        match round {
            Round::Turmoil => self.conditions.loss = self.mix.loss,
            Round::Outage => self.cut_some_nodes_off()?,
        }
        let end = self.now + ROUND;
        let gaps = [self.mix.act_gap, self.mix.fault_gap, self.mix.edit_gap];
        while self.now < end {
            // Each of the three comes at random moments, so the first of them is next.
            let waits = gaps.map(|mean| mean.mul_f64(-(1.0 - self.rng.f64()).ln()));
            let (which, wait) =
                waits.into_iter().enumerate().min_by_key(|(_, wait)| *wait).unwrap_or_default();
            self.run_until(self.now + wait)?;
            let fault = pick(&mut self.rng, &self.mix.faults);
            match (which, round) {
                (0, _) => self.act(),
                (1, _) if round == Round::Turmoil || fault.is_of_a_client() => self.inject(fault),
                (2, _) => self.operate(round),
                _ => {}
            }
        }
        if round == Round::Outage {
            note!(self, "== the clients' faults end");
            self.mend_radios();
            self.settle()?;
        }
        note!(self, "== all faults end");
        self.round += 1;
        self.mend_all();
        self.settle()?;
        self.transactions.forget_finished(self.now);
        self.start_excused_radios_afresh();
        Ok(())
    }

    fn cut_some_nodes_off(&mut self) -> Result<(), String> {
        // Radios that are started afresh between two rounds have authorised by then.
        self.run_until(self.now + CHECK_INTERVAL)?;
        self.model.note_outage(self.now);
        let surely = self.rng.usize(..self.nodes.len());
        for node in 0..self.nodes.len() {
            if node == surely || self.rng.u8(..3) == 0 {
                self.nodes[node].path = self.bad_path();
                self.summary.faults += 1;
                note!(self, "== node{node}'s path to Postgres is {:?}", self.nodes[node].path);
            }
        }
        Ok(())
    }

    /// Waits until all is as it should be, twice in a row.
    fn settle(&mut self) -> Result<(), String> {
        let deadline = self.now + LONGEST_SETTLING;
        self.run_until(self.now + SHORTEST_SETTLING - CHECK_INTERVAL)?;
        let mut was_right = false;
        loop {
            self.run_until(self.now + CHECK_INTERVAL)?;
            match self.check_settled() {
                Ok(()) if was_right => return Ok(()),
                Err(rule) if self.now >= deadline => return Err(rule),
                outcome => was_right = outcome.is_ok(),
            }
        }
    }

    pub fn has_postgres_everywhere(&self) -> bool {
        self.nodes.iter().all(|node| node.path == Path::Open)
    }

    pub fn run_until(&mut self, end: Duration) -> Result<(), String> {
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) {
            let ((now, _), event) = next.remove_entry();
            self.now = now;
            self.model.note_conditions(self.is_in_trouble(), self.may_be_split(), now);
            self.happen(event);
            if self.scheduled > MAX_EVENTS {
                return Err("the nodes do not come to rest".into());
            }
            self.violation.take().map_or(Ok(()), Err)?;
        }
        self.now = end;
        Ok(())
    }

    /// The node whose processes the event needs, and the life that it is meant for if only for one.
    fn needs(&self, event: &Event) -> Option<(usize, Option<u32>)> {
        match *event {
            Event::Turn { node, life, .. }
            | Event::Threads { node, life }
            | Event::Answer { node, life, .. } => Some((node, Some(life))),
            Event::Transmit(id) | Event::Respond(id, _) => Some((self.node_at(id, true)?, None)),
            Event::Arrive(id) => Some((self.node_at(id, false)?, None)),
            _ => None,
        }
    }

    fn happen(&mut self, event: Event) {
        if let Some((node, life)) = self.needs(&event) {
            if life.is_some_and(|life| life != self.nodes[node].life) {
                return;
            }
            if self.nodes[node].paused_until > self.now {
                return self.schedule(self.nodes[node].paused_until - self.now, event);
            }
        }
        match event {
            Event::Start(node) => self.start_node(node),
            Event::Turn { node, at, .. } => self.turn(node, at),
            Event::Threads { node, .. } => self.wake_threads(node),
            Event::Execute { node, life, operation } => self.execute(node, life, *operation),
            Event::Answer { node, answer, .. } => self.take_answer(node, *answer),
            Event::Transmit(id) => self.transmit(id),
            Event::Arrive(id) => self.arrive(id),
            Event::Respond(id, response) => self.finish(id, *response),
            Event::Boot { radio, life } if self.radios[radio].life == life => self.boot(radio),
            Event::Authorise { radio, life, due } if self.radios[radio].life == life => {
                self.authorise(radio, due)
            }
            Event::Nudge(order) => self.nudge(&order),
            Event::Mend { fault, node, round } if round == self.round => self.mend(fault, node),
            Event::Boot { .. } | Event::Authorise { .. } | Event::Mend { .. } => {}
        }
    }
}

fn first_moment() -> Time {
    Time::from_timestamp(1_772_352_000, 0).expect("it is 1 March 2026, 08:00")
}

fn first_provisioning(rng: &mut Rng, mix: &Mix) -> Provisioning {
    let user = |rng: &mut Rng| User {
        exists: true,
        service: pick(rng, &mix.services),
        has_service: true,
        has_public_id: rng.bool(),
        has_rights: true,
        renamed: 0,
        renumbered: 0,
        may_hold_aliases: true,
    };
    let group = |rng: &mut Rng| {
        let members = (0..mix.users).map(|_| rng.u8(..6) > 0).collect();
        Group { exists: true, takes_alerts: true, is_open: false, renamed: 0, members }
    };
    Provisioning {
        users: (0..mix.users).map(|_| user(rng)).collect(),
        groups: (0..GROUPS).map(|_| group(rng)).collect(),
        areas: (0..AREAS).map(|_| rng.bool().then(|| Area::draw(rng, mix.users, first_moment()))).collect(),
        has_aliases: true,
        reporting_period_s: None,
    }
}

/// Some users have a second radio, under the same public identity or under one of its own.
fn first_radios(rng: &mut Rng, mix: &Mix, provisioning: &Provisioning) -> Vec<Radio> {
    let mut radios = Vec::new();
    for (user, profile) in provisioning.users.iter().enumerate() {
        let (has_token, home) = (!profile.has_public_id, rng.usize(..mix.nodes));
        let address = if has_token { uri(&format!("u{user}.first")) } else { provisioning.public_id(user) };
        let mut first = Radio::new(user, 0, address.clone(), has_token, rng.usize(..PLACES), home);
        match rng.u8(..6) {
            0 => {
                let mut twin = Radio::new(user, 1, address, has_token, rng.usize(..PLACES), home);
                (first.has_twin, twin.has_twin) = (true, true);
                radios.push(twin);
            }
            1 => radios.push(Radio::new(
                user,
                1,
                uri(&format!("u{user}.second")),
                true,
                rng.usize(..PLACES),
                rng.usize(..mix.nodes),
            )),
            _ => {}
        }
        radios.push(first);
    }
    radios
}
