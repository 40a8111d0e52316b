//! All that has been asked of the nodes and done to them, with its true time.

use std::time::Duration;

use chrono::TimeDelta;
use mcx_model::Order;
use mcx_ue::Purpose;
use mcx_wire::{Response, Service, Uri, request::Emergency};
use serde_json::Value;

use crate::provisioning::{GROUPS, Provisioning};

/// How long after the last trouble every node knows all that the others do.
const AFTERMATH: Duration = Duration::from_secs(8);
/// The same with no trouble at all.
const PROPAGATION: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq)]
pub enum Intent {
    Report(usize),
    LogOff,
    Other(Purpose),
}

/// A node has taken up a request, or a copy of it.
#[derive(Debug, Clone)]
pub struct Execution {
    transaction: u64,
    pub node: usize,
    pub life: u32,
    pub at: Duration,
    pub status: Option<u16>,
}

impl Execution {
    /// A 503 may come from a node that has acted but cannot store.
    pub fn may_have_acted(&self) -> bool {
        matches!(self.status, None | Some(200 | 503))
    }
}

#[derive(Debug)]
pub struct Sent {
    pub radio: usize,
    pub user: usize,
    pub intent: Intent,
    /// Where the radio was, and how wrong the date of its fix.
    pub place: usize,
    pub clock_error: TimeDelta,
    pub at: Duration,
    pub executions: Vec<Execution>,
    pub fingerprint: String,
    /// The group that a 200 to an ad hoc alert has named.
    pub adhoc_group: Option<Uri>,
}

impl Sent {
    pub fn accepted(&self) -> Option<&Execution> {
        self.executions.iter().find(|execution| execution.status == Some(200))
    }

    pub fn effective(&self) -> impl Iterator<Item = &Execution> {
        self.executions.iter().filter(|execution| execution.may_have_acted())
    }
}

#[derive(Debug)]
pub struct Given {
    pub id: String,
    pub order: Order,
    /// The alert that it cancels, as it then stood.
    pub alert: Option<Value>,
    pub at: Duration,
    /// A node had Postgres, and no fault, for as long as the API waits.
    pub must_be_answered: bool,
}

/// A change of the provisioning, by what it may do to the records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Disturbance {
    /// The user has gone or come back.
    User(usize),
    /// One of the user's identities has changed.
    Identity(usize),
    Group(usize),
    GroupId(usize),
    Membership {
        user: usize,
        group: usize,
    },
    Aliases(usize),
}

impl Disturbance {
    pub fn between(old: &Provisioning, new: &Provisioning) -> Vec<Self> {
        let mut found = Vec::new();
        let mut add = |differs: bool, disturbance| found.extend(differs.then_some(disturbance));
        for user in 0..new.users.len() {
            let may_hold = |all: &Provisioning| {
                all.is_served(user) && all.has_aliases && all.users[user].may_hold_aliases
            };
            add(old.is_served(user) != new.is_served(user), Self::User(user));
            add(
                old.mc_id(user) != new.mc_id(user) || old.public_id(user) != new.public_id(user),
                Self::Identity(user),
            );
            add(may_hold(old) != may_hold(new), Self::Aliases(user));
            (0..GROUPS).for_each(|group| {
                add(
                    old.is_member(user, group) != new.is_member(user, group),
                    Self::Membership { user, group },
                )
            });
        }
        for group in 0..GROUPS {
            add(old.groups[group].exists != new.groups[group].exists, Self::Group(group));
            add(old.group_id(group) != new.group_id(group), Self::GroupId(group));
        }
        found
    }
}

/// Spans of time, in order, each with its aftermath.
#[derive(Debug, Default)]
pub struct Periods(Vec<(Duration, Duration)>);

impl Periods {
    fn include(&mut self, now: Duration) {
        match self.0.last_mut() {
            Some((_, end)) if now <= *end => *end = now + AFTERMATH,
            _ => self.0.push((now, now + AFTERMATH)),
        }
    }

    pub fn overlap(&self, from: Duration, to: Duration) -> bool {
        self.0.iter().any(|&(start, end)| start <= to && from <= end)
    }
}

#[derive(Debug, Default)]
pub struct Model {
    pub requests: Vec<Sent>,
    pub orders: Vec<Given>,
    pub disturbances: Vec<(Disturbance, Duration)>,
    /// When each node was killed or had to load again.
    pub memory_losses: Vec<(usize, Duration)>,
    /// When a node may not have known at once what another had done.
    pub trouble: Periods,
    /// When two nodes may each have served one client.
    pub splits: Periods,
}

impl Model {
    pub fn note_conditions(&mut self, is_in_trouble: bool, may_be_split: bool, now: Duration) {
        if is_in_trouble {
            self.trouble.include(now);
        }
        if may_be_split {
            self.splits.include(now);
        }
    }

    /// Until a node has found that it is cut off, it tells the others of alerts only.
    pub fn note_outage(&mut self, now: Duration) {
        self.splits.include(now);
    }

    pub fn note_start(&mut self, now: Duration) {
        self.trouble.include(now);
    }

    pub fn note_memory_lost(&mut self, node: usize, now: Duration) {
        self.memory_losses.push((node, now));
        self.trouble.include(now);
    }

    pub fn note_disturbance(&mut self, disturbance: Disturbance, now: Duration) {
        self.disturbances.push((disturbance, now));
    }

    /// Gives the request's number.
    pub fn note_request(
        &mut self,
        radio: usize,
        user: usize,
        intent: Intent,
        place: usize,
        clock_error: TimeDelta,
        at: Duration,
    ) -> usize {
        self.requests.push(Sent {
            radio,
            user,
            intent,
            place,
            clock_error,
            at,
            executions: Vec::new(),
            fingerprint: String::new(),
            adhoc_group: None,
        });
        self.requests.len() - 1
    }

    /// Makes the request's number the altitude in its location, by which a notification of it is known.
    pub fn label_alert(&mut self, request: usize, emergency: &mut Emergency) {
        self.requests[request].fingerprint.clone_from(&emergency.fingerprint);
        if let Some(fix) = emergency.location.as_mut().and_then(|report| report.fix.as_mut()) {
            fix.altitude_m = request.try_into().ok();
        }
    }

    /// `request` is absent for a bulletin.
    pub fn note_execution(
        &mut self,
        transaction: u64,
        request: Option<usize>,
        node: usize,
        life: u32,
        at: Duration,
    ) {
        if let Some(request) = request {
            self.requests[request].executions.push(Execution { transaction, node, life, at, status: None });
        }
    }

    pub fn note_answer(&mut self, transaction: u64, request: usize, response: &Response) {
        let sent = &mut self.requests[request];
        if let Some(execution) =
            sent.executions.iter_mut().rfind(|execution| execution.transaction == transaction)
        {
            execution.status = Some(response.status);
        }
        if matches!(sent.intent, Intent::Other(Purpose::AdhocAlert { .. })) {
            sent.adhoc_group = adhoc_group(response).or(sent.adhoc_group.take());
        }
    }

    /// By when every node knows what one has done at `moment`.
    pub fn known_by(&self, moment: Duration) -> Duration {
        self.trouble.0.iter().fold(
            moment + PROPAGATION,
            |known, &(start, end)| if start <= known { known.max(end) } else { known },
        )
    }

    /// Whether a node may have taken one of the radio's alerts since `started` under an outdated MC ID.
    pub fn has_alerted_while_renamed(&self, radio: usize, started: Duration) -> bool {
        let is_alert = |sent: &&Sent| {
            sent.radio == radio
                && sent.at >= started
                && matches!(sent.intent, Intent::Other(Purpose::Alert { .. }))
        };
        self.requests.iter().filter(is_alert).any(|sent| {
            let renamings =
                self.disturbances.iter().filter(|(found, _)| *found == Disturbance::Identity(sent.user));
            renamings.into_iter().any(|&(_, at)| {
                sent.effective().any(|execution| (at..self.known_by(at)).contains(&execution.at))
            })
        })
    }

    pub fn describe(&self, request: usize) -> String {
        let Sent { user, intent, .. } = &self.requests[request];
        format!("#{request} of u{user} {intent:?}").replace("Other(", "(").replace("Uri(", "(")
    }
}

/// The ad hoc group that a 200 names.
pub fn adhoc_group(response: &Response) -> Option<Uri> {
    let body = response.body.as_ref().filter(|_| response.is_success())?;
    let service = Service::ALL.into_iter().find(|service| service.names().info_type == body.content_type)?;
    mcx_wire::info::Info::parse(service, body.text.as_bytes()).ok()?.calling_group_id
}
