//! Notices what keeps a warning from somebody, and has it recorded as an event with its reason.

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::{
    Refusal, Response, Service, Uri,
    info::Info,
    location::Fix,
    request::{Kind, Request},
};
use serde::{Deserialize, Serialize};

use crate::{
    clients::Clients,
    directory::Directory,
    effect::{Event, EventKind},
    records::{Client, Delivery, Progress},
    situation::Situation,
    step::Step,
    troubles::Troubles,
};

/// A client that reports periodically has gone silent when it has missed so many reports, and for at least so long.
const MISSED_REPORTS: i64 = 3;
pub(crate) const SHORTEST_SILENCE: TimeDelta = TimeDelta::seconds(120);
const LONGEST_REASON: usize = 300;

/// A request to raise an alert, as far as the event about its refusal needs it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Attempt {
    pub service: Service,
    /// Absent if its source is not trusted.
    pub sender: Option<Uri>,
    /// Whom another server says that it is from.
    pub caller: Option<Uri>,
    pub group: Option<Uri>,
    pub fix: Option<Fix>,
}

impl Attempt {
    /// `None` for any other request.
    pub fn of(request: &Request) -> Option<Self> {
        let (Kind::Emergency(emergency), info) = (&request.kind, &request.info) else { return None };
        (info.adhoc_alert_ind.or(info.alert_ind) == Some(true)).then(|| Self {
            service: request.service,
            sender: request.senders.first().cloned(),
            caller: info.calling_user_id.clone(),
            group: info.request_uri.clone(),
            fix: emergency.location.as_ref().and_then(|report| report.fix).filter(mcx_geofence::is_usable),
        })
    }

    pub fn refused(self, refusal: &Refusal) -> RefusedAlert {
        let (status, warning) = refusal.wording(self.service);
        RefusedAlert {
            attempt: self,
            status,
            reason: warning.unwrap_or_else(|| "it is not authorised".into()),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RefusedAlert {
    pub(crate) attempt: Attempt,
    pub(crate) status: u16,
    pub(crate) reason: String,
}

/// Whether a client's reporting configuration asks for reports that it has not sent for this long.
pub(crate) fn is_overdue(directory: &Directory, client: &Client, silence: TimeDelta) -> bool {
    let profile = directory.users().of(&client.user).and_then(|user| directory.profile_of(user));
    profile.is_none_or(|profile| {
        profile
            .normal
            .period_s
            .is_some_and(|period_s| silence.num_seconds() >= MISSED_REPORTS * i64::from(period_s))
    })
}

/// The parts that it works with, for the time of one trouble.
pub(crate) struct Watching<'a> {
    pub(crate) step: &'a mut Step,
    pub(crate) troubles: &'a mut Troubles,
    pub(crate) clients: &'a Clients,
    pub(crate) situation: Situation<'a>,
}

impl Watching<'_> {
    fn about(&self, kind: EventKind, client: &Client, reason: &str) -> Event {
        let mut event = Event::new(kind, self.step.time(), client.user.service, Some(client.user.id.clone()));
        self.situation.describe(&mut event, client, self.step.time());
        Event { address: Some(client.address.clone()), reason: Some(reason.to_owned()), ..event }
    }

    pub(crate) fn alert_refused(&mut self, RefusedAlert { attempt, status, reason }: RefusedAlert) {
        let Attempt { service, sender, caller, group, fix } = attempt;
        let (directory, now) = (self.situation.directory, self.step.time());
        let client = sender.as_ref().and_then(|sender| match directory.is_peer_function(sender) {
            true => Some(directory.users().find(caller.as_ref()?, service)?.0.at(sender)),
            false => Some(self.clients.identify(directory, now, service, sender, &Info::default())?.client),
        });
        // It may quote the request.
        let reason: String = reason.chars().filter(|c| !c.is_control()).take(LONGEST_REASON).collect();
        let mut event = match &client {
            Some(client) => self.about(EventKind::AlertRefused, client, &reason),
            None => Event {
                address: sender,
                reason: Some(reason),
                ..Event::new(EventKind::AlertRefused, now, service, None)
            },
        };
        event.status = Some(status);
        event.group = group.and_then(|uri| Some(directory.groups().find(&uri, service)?.0.id));
        if let Some(fix) = fix {
            event.set_fix(&fix);
            let place = self.situation.positions.network().place_of(&fix);
            place.into_iter().for_each(|place| event.set_place(&place, false));
        }
        self.troubles.report(self.step, event);
    }

    pub(crate) fn relayed_alert_failed(&mut self, client: &Client, group: &Id, response: &Response) {
        let event = self.about(
            EventKind::AlertRefused,
            client,
            "the server that controls the group has not accepted it",
        );
        self.troubles
            .report(self.step, Event { group: Some(group.clone()), status: Some(response.status), ..event });
    }

    /// Only the first failure of an alert's delivery is an event.
    pub(crate) fn delivery_answered(&mut self, sent: &Delivery, response: &Response) {
        if response.is_success()
            || sent.state != Progress::Pending
            || sent.last_status.is_some_and(|status| status >= 300)
        {
            return;
        }
        let reason =
            if response.status == 408 { "the client has not answered" } else { "the alert was not accepted" };
        let event = Event {
            alert: Some(sent.alert.clone()),
            group: self.situation.alerts.get(&sent.alert).and_then(|alert| alert.group.clone()),
            status: Some(response.status),
            ..self.about(EventKind::AlertUndelivered, &sent.client(), reason)
        };
        self.troubles.report(self.step, event);
    }

    pub(crate) fn fixes_ignored(&mut self, client: &Client, reason: &str) {
        let event = self.about(EventKind::FixesIgnored, client, reason);
        self.troubles.report(self.step, event);
    }

    pub(crate) fn gone_silent(&mut self, client: &Client) {
        if self.clients.contact(client).is_some_and(|contact| contact.node == self.step.node) {
            let event = self.about(
                EventKind::ClientSilent,
                client,
                "no usable position has come for 2 minutes or more",
            );
            self.troubles.report(self.step, event);
        }
    }
}
