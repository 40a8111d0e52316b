//! Sends a NOTIFY wherever the state, or the `p-id` to echo, differs from what was acknowledged.

use mcx_wire::{Outgoing, Response, body::digest};

use super::{Subscriptions, View, document, may_watch};
use crate::{
    cluster::Cluster,
    records::{Entity, Filed, Subscription, Watch},
    sending::{Purpose, Sending, SentNotify, Stream, Topic},
    step::Step,
};

/// Kamailio reads messages of up to 65,535 bytes.
const MAX_BODY: usize = 60_000;

impl Subscriptions {
    pub(crate) fn notify(
        &mut self,
        step: &mut Step,
        view: View<'_>,
        cluster: &Cluster,
        sending: &mut Sending,
        subject: &Entity,
    ) {
        for subscription in self.0.select(subject, |row| cluster.is_mine(Some(&row.node), &row.subject)) {
            let is_about_aliases = matches!(subscription.watch, Watch::Aliases | Watch::Holders);
            if !is_about_aliases || view.aliases.is_settled(subject) {
                self.notify_one(step, view, sending, subscription);
            }
        }
    }

    fn notify_one(
        &mut self,
        step: &mut Step,
        view: View<'_>,
        sending: &mut Sending,
        mut subscription: Subscription,
    ) {
        let (subject, service, directory) = (subscription.entity(), subscription.service, view.directory);
        let is_allowed = view.is_allowed(&subscription);
        let mut document = view.document(&subscription).filter(|_| is_allowed);
        let state = document
            .as_ref()
            .map(|document| document.body(service).text)
            .filter(|state| state.len() <= MAX_BODY);
        let ending = match state {
            None if !is_allowed => Some("rejected"),
            None => Some("noresource"),
            Some(_) => step.has_come(&subject, subscription.expires_at).then_some("timeout"),
        };
        // A refresh is due a NOTIFY even when nothing has changed.
        let content = digest(&format!("{state:?}{ending:?}{}", subscription.remote_cseq));
        let (digest, echo) = (format!("{content:016x}"), view.next_echo(&subscription));
        let tag = subscription.dialog.local_tag.clone();
        let stream = Stream::new(&subject.at(&subscription.subscriber), Topic::Notify(tag.clone()));
        let is_up_to_date = subscription.notified.as_ref() == Some(&digest) && echo.is_none();
        if is_up_to_date || !sending.may_send(step, &stream, content) {
            return;
        }
        if let Some((document, echo)) = document.as_mut().zip(echo) {
            document::echo(document, echo);
        }
        let status = match ending {
            Some(reason) => format!("terminated;reason={reason}"),
            None => {
                format!("active;expires={}", (subscription.expires_at - step.time()).num_seconds().max(1))
            }
        };
        let event =
            subscription.event_id.as_ref().map_or("presence".into(), |id| format!("presence;id={id}"));
        let is_controlling =
            subscription.user.is_none() && matches!(subscription.watch, Watch::Membership(_) | Watch::Group);
        let function =
            if is_controlling { directory.controlling_psi() } else { directory.participating_psi() };
        subscription.local_cseq += 1;
        let body = document.filter(|_| state.is_some()).map(|document| document.body(service));
        let request = Outgoing::in_dialog("NOTIFY", &subscription.dialog, subscription.local_cseq, body)
            .with("Event", event)
            .with("Subscription-State", status)
            .with("P-Asserted-Identity", format!("<{function}>"))
            .with("P-Asserted-Service", service.names().icsi);
        let echoed = echo.map_or(subscription.echoed, |echo| echo.published_at);
        let sent = SentNotify { subject, tag, digest, echoed, is_last: ending.is_some() };
        // Until this one is acknowledged, the subscriber may hold either state.
        self.0.put(step, Subscription { notified: None, ..subscription });
        sending.send(step, stream, content, Purpose::Notify(Box::new(sent)), request);
    }

    /// RFC 6665 §4.2.2 lists the answers that end a subscription. It would end one on silence too,
    /// but a train in a tunnel must not lose its subscription, so that is tried again.
    pub(crate) fn handle_response(&mut self, step: &mut Step, sent: SentNotify, response: &Response) {
        let Some(subscription) = self.0.get(&sent.subject, &sent.tag).cloned() else { return };
        if sent.is_last || matches!(response.status, 404 | 405 | 410 | 416 | 480..=485 | 489 | 501 | 604) {
            self.0.delete(step, &subscription);
        } else if response.is_success() {
            self.0
                .put(step, Subscription { notified: Some(sent.digest), echoed: sent.echoed, ..subscription });
        }
    }
}

impl View<'_> {
    fn is_allowed(&self, subscription: &Subscription) -> bool {
        let Subscription { user, subscriber, service, watch, .. } = subscription;
        let is_bound = match user {
            Some(user) => self.clients.is_bound(self.directory, &Entity::new(user, *service).at(subscriber)),
            None => self.directory.is_peer_function(subscriber),
        };
        is_bound && may_watch(self.directory, &subscription.entity(), watch, user.as_ref())
    }
}
