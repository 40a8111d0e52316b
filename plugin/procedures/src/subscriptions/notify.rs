//! Sends a NOTIFY wherever the state, or the `p-id` to echo, differs from what was acknowledged.

use mcx_wire::{
    Outgoing, Response, Time,
    body::{Body, digest},
    pidf::Presence,
    settings::ServiceSettings,
};

use super::{Subscriptions, View, may_watch, presence};
use crate::{
    cluster::Cluster,
    records::{Entity, Filed, Published, Subscription, Watch, WatchedDocument},
    sending::{Purpose, Sending, SentNotify, Stream, Topic},
    step::Step,
};

/// Kamailio reads messages of up to 65,535 bytes.
const MAX_BODY: usize = 60_000;

/// What a subscription watches, as it stands.
struct State {
    body: Body,
    digest: u64,
    presence: Option<Presence>,
    documents: Option<Vec<WatchedDocument>>,
}

impl Subscriptions {
    pub(crate) fn notify(
        &mut self,
        step: &mut Step,
        view: View<'_>,
        cluster: &Cluster,
        sending: &mut Sending,
        subject: &Entity,
    ) {
        // Hundreds of members may watch one group, and all are told the same.
        let mut of_group = None;
        for subscription in self.0.select(subject, |row| cluster.is_mine(Some(&row.node), &row.subject)) {
            let is_about_aliases = matches!(subscription.watch, Watch::Aliases | Watch::Holders);
            if is_about_aliases && !view.aliases.is_settled(subject) {
                continue;
            }
            let (now, own) = (step.time(), &mut None);
            let is_shared = subscription.watch == Watch::Group && subscription.filter.is_none();
            let slot = if is_shared { &mut of_group } else { own };
            let state = match view.is_allowed(&subscription) {
                true => {
                    slot.get_or_insert_with(|| view.state(&subscription, now)).as_ref().ok_or("noresource")
                }
                false => Err("rejected"),
            };
            self.notify_one(step, view, sending, subscription, state);
        }
    }

    /// `state` is the reason for which the subscription ends, if it has none.
    fn notify_one(
        &mut self,
        step: &mut Step,
        view: View<'_>,
        sending: &mut Sending,
        mut subscription: Subscription,
        state: Result<&State, &'static str>,
    ) {
        let (subject, service, directory) = (subscription.entity(), subscription.service, view.directory);
        let ending =
            state.err().or_else(|| step.has_come(&subject, subscription.expires_at).then_some("timeout"));
        let state = state.ok();
        // A refresh is due a NOTIFY even when nothing has changed.
        let content =
            digest(&format!("{:?}{ending:?}{}", state.map(|state| state.digest), subscription.remote_cseq));
        let (digest, echo) = (format!("{content:016x}"), view.next_echo(&subscription));
        let tag = subscription.dialog.local_tag.clone();
        let stream = Stream::new(&subject.at(&subscription.subscriber), Topic::Notify(tag.clone()));
        let is_up_to_date = subscription.notified.as_ref() == Some(&digest) && echo.is_none();
        if is_up_to_date || !sending.may_send(step, &stream, content) {
            return;
        }
        let body = state.map(|state| match state.presence.as_ref().zip(echo) {
            Some((presence, publication)) => presence::echo(presence.clone(), publication).body(service),
            None => state.body.clone(),
        });
        let status = match ending {
            Some(reason) => format!("terminated;reason={reason}"),
            None => {
                format!("active;expires={}", (subscription.expires_at - step.time()).num_seconds().max(1))
            }
        };
        let package = subscription.watch.package().name();
        let event = subscription.event_id.as_ref().map_or(package.into(), |id| format!("{package};id={id}"));
        let is_controlling =
            subscription.user.is_none() && matches!(subscription.watch, Watch::Membership(_) | Watch::Group);
        let function =
            if is_controlling { directory.controlling_psi() } else { directory.participating_psi() };
        subscription.local_cseq += 1;
        let request = Outgoing::in_dialog("NOTIFY", &subscription.dialog, subscription.local_cseq, body)
            .with("Event", event)
            .with("Subscription-State", status)
            .with("P-Asserted-Identity", format!("<{function}>"))
            .with("P-Asserted-Service", service.names().icsi);
        let echoed = echo.map_or(subscription.echoed, |echo| echo.published_at);
        let documents = state.and_then(|state| state.documents.clone());
        let sent = SentNotify { subject, tag, digest, echoed, documents, is_last: ending.is_some() };
        // Until this one is acknowledged, the subscriber may hold either state.
        self.0.put(step, Subscription { notified: None, ..subscription });
        sending.send(step, stream, content, Purpose::Notify(Box::new(sent)), request);
    }

    /// RFC 6665 §4.2.2 lists the answers that end a subscription. It would end one on silence too,
    /// but a train in a tunnel must not lose its subscription, so that is tried again.
    pub(crate) fn handle_response(&mut self, step: &mut Step, sent: SentNotify, response: &Response) {
        let Some(mut subscription) = self.0.get(&sent.subject, &sent.tag).cloned() else { return };
        if sent.is_last || matches!(response.status, 404 | 405 | 410 | 416 | 480..=485 | 489 | 501 | 604) {
            self.0.delete(step, &subscription);
        } else if response.is_success() {
            // A refresh may have changed the list meanwhile.
            for held in subscription.documents.iter_mut().flatten() {
                held.etag = sent
                    .documents
                    .iter()
                    .flatten()
                    .find(|told| told.path == held.path)
                    .and_then(|told| told.etag.clone());
            }
            self.0
                .put(step, Subscription { notified: Some(sent.digest), echoed: sent.echoed, ..subscription });
        }
    }
}

impl View<'_> {
    /// `None` if its subject is gone, or too large to be told of.
    fn state(&self, subscription: &Subscription, now: Time) -> Option<State> {
        let plain = |body: Body| State { digest: digest(&body.text), body, presence: None, documents: None };
        let state = match subscription.watch {
            Watch::Documents => {
                let documents = self.documents_now(subscription);
                let etags: Vec<_> =
                    documents.iter().map(|document| document.etag.as_deref().unwrap_or_default()).collect();
                let (digest, body) = (digest(&etags.join(" ")), self.diff(subscription, &documents)?);
                State { body, digest, presence: None, documents: Some(documents) }
            }
            Watch::Settings => {
                let published = self.publications.table().of(&subscription.entity()).iter();
                let live = published.filter(|row| row.kind == Published::Settings && row.expires_at > now);
                plain(ServiceSettings::body(live.filter_map(|row| row.settings.as_deref())))
            }
            _ => {
                let presence = self.presence(subscription, now)?;
                let body = presence.body(subscription.service);
                State { presence: Some(presence), ..plain(body) }
            }
        };
        (state.body.text.len() <= MAX_BODY).then_some(state)
    }

    fn is_allowed(&self, subscription: &Subscription) -> bool {
        let Subscription { user, subscriber, service, watch, .. } = subscription;
        let is_bound = match user {
            // A handset reads its documents before it is authorised.
            Some(user) if *watch == Watch::Documents => self.directory.users().provisioned(user).is_some(),
            Some(user) => self.clients.is_bound(self.directory, &Entity::new(user, *service).at(subscriber)),
            None => self.directory.is_peer_function(subscriber),
        };
        is_bound && may_watch(self.directory, &subscription.entity(), watch, user.as_ref())
    }
}
