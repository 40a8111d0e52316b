//! SUBSCRIBE and NOTIFY (RFC 6665) for affiliation (§9.2.2.2.4, §9.2.2.3.4, §9.2.2.3.9) and
//! functional alias status (§9A.2.2.2.4).

mod document;

use mcx_model::{Id, Permission};
use mcx_wire::{
    Dialog, Error, Outgoing, Refusal, Response, Service, TAG_PREFIX, Time, Uri,
    body::digest,
    info::{ALIAS_HOLDERS, ALIAS_STATUS, Info},
    request::Subscribe,
};

use crate::{
    Server,
    controlling::missing,
    courier::{Purpose, lane},
    participating::Originator,
    state::{
        Party,
        records::{Subscription, Watch},
    },
};

/// RFC 3856 §6.4.
const DEFAULT_EXPIRES: u32 = 3600;
/// The most subscriptions by one subscriber to one thing. A client that restarts leaves its old one behind.
const MAX_ALIKE: usize = 8;
/// Kamailio reads messages of up to 65,535 bytes.
const MAX_BODY: usize = 60_000;

impl Server {
    fn in_dialog(&self, subscribe: &Subscribe) -> Option<&Subscription> {
        let tag = subscribe.to_tag.as_deref()?;
        let party = Service::ALL
            .into_iter()
            .find_map(|service| self.tables.subscriptions.parties_about(service, tag).next())?;
        let found = self.tables.subscriptions.get(&party, tag);
        found.filter(|found| {
            found.dialog.call_id == subscribe.call_id && found.dialog.remote_tag == subscribe.from_tag
        })
    }

    /// The service of the dialog that `subscribe` is in, which the request itself need not name.
    pub(crate) fn dialog_service(&self, subscribe: &Subscribe) -> Option<Service> {
        self.in_dialog(subscribe).map(|subscription| subscription.service)
    }

    /// `from` is absent where the subscriber is a peer function.
    pub(crate) fn subscribe(
        &mut self,
        service: Service,
        subscriber: &Uri,
        from: Option<&Originator>,
        info: &Info,
        subscribe: Subscribe,
        at_controlling: bool,
    ) -> Result<Response, Refusal> {
        let expires =
            Self::granted(subscribe.expires.unwrap_or(DEFAULT_EXPIRES), from.map(|from| &*from.user));
        let subscription = match subscribe.to_tag {
            Some(_) => self.resubscribe(subscriber, subscribe)?,
            None => {
                let (subject, watch) =
                    self.watch_asked_for(service, from, info, &subscribe, at_controlling)?;
                self.open(subject, watch, subscriber, from, subscribe)?
            }
        };
        let Dialog { local_tag, local_contact, .. } = &subscription.dialog;
        let response = Response { tag: Some(local_tag.clone()), ..Response::ok() };
        let response = response.with("Expires", expires).with("Contact", format!("<{local_contact}>"));
        self.put(Subscription { expires_at: self.after(expires), ..subscription });
        Ok(response)
    }

    fn watch_asked_for(
        &self,
        service: Service,
        from: Option<&Originator>,
        info: &Info,
        subscribe: &Subscribe,
        at_controlling: bool,
    ) -> Result<(Party, Watch), Refusal> {
        let named = info
            .request_uri
            .as_ref()
            .or(from.map(|from| &from.user.mc_id))
            .ok_or_else(|| missing(service, "request-uri"))?;
        let user =
            self.directory.users.find(named, service).filter(|_| !at_controlling).map(|(user, _)| user);
        let (subject, watch) = match (info.request_type.as_deref(), user) {
            (Some(ALIAS_HOLDERS), _) => {
                (self.directory.aliases.find(named, service).ok_or(Refusal::Denied(None))?.0, Watch::Holders)
            }
            (Some(ALIAS_STATUS), user) => (user.ok_or(Refusal::Denied(None))?, Watch::Aliases),
            (_, Some(user)) => (user, Watch::Affiliations),
            (_, None) => {
                Self::lasting_expiry(subscribe.expires, from.map(|from| &*from.user))?;
                let (group, _) = self.own_group(named, service).ok_or(Refusal::Denied(None))?;
                let asks_for = |handled: &&Uri| {
                    subscribe.filter.as_ref().is_none_or(|filter| filter.parse().as_ref() == Ok(*handled))
                };
                match info.calling_user_id.as_ref().filter(|_| at_controlling).filter(asks_for) {
                    Some(handled) => (
                        self.directory.users.find(handled, service).ok_or(Refusal::Denied(None))?.0,
                        Watch::Membership(group.id),
                    ),
                    None => (group, Watch::Group),
                }
            }
        };
        match self.may_watch(&subject, &watch, from.map(|from| &from.party().id)) {
            true => Ok((subject, watch)),
            false if at_controlling => Err(Refusal::Denied(None)),
            false => Err(Refusal::NotAuthorised),
        }
    }

    /// Whether `watcher`, or a peer function if there is none, may see this.
    fn may_watch(&self, subject: &Party, watch: &Watch, watcher: Option<&Id>) -> bool {
        let may = |right| {
            watcher.is_none_or(|id| {
                self.directory.users.get(id, subject.service).is_some_and(|user| user.may(right))
            })
        };
        let is_own = watcher == Some(&subject.id);
        match watch {
            Watch::Affiliations => is_own || may(Permission::RequestAffiliatedGroups),
            Watch::Aliases => is_own || may(Permission::QueryFunctionalAliasOtherUser),
            Watch::Holders => may(Permission::QueryFunctionalAliasOtherUser),
            Watch::Group => may(Permission::RequestAffiliatedGroups),
            Watch::Membership(group) => self.directory.is_member(subject, group),
        }
    }

    fn open(
        &mut self,
        subject: Party,
        watch: Watch,
        subscriber: &Uri,
        from: Option<&Originator>,
        subscribe: Subscribe,
    ) -> Result<Subscription, Refusal> {
        let unusable = || Error::Malformed("a SUBSCRIBE needs a Contact with a SIP URI".into());
        let remote_target = subscribe.contact.filter(Uri::is_routable).ok_or_else(unusable)?;
        let held = self
            .tables
            .subscriptions
            .select(&subject, |other| other.watch == watch && other.subscriber == *subscriber);
        // A copy of this request, after a restart or on another node, gets the same dialog.
        if let Some(same) = held.iter().find(|other| {
            other.dialog.call_id == subscribe.call_id && other.dialog.remote_tag == subscribe.from_tag
        }) {
            return Ok(same.clone());
        }
        if let Some(oldest) =
            held.iter().min_by_key(|other| &other.dialog.local_tag).filter(|_| held.len() >= MAX_ALIKE)
        {
            self.delete(oldest);
        }
        Ok(Subscription {
            subject: subject.id,
            service: subject.service,
            watch,
            filter: subscribe.filter,
            subscriber: subscriber.clone(),
            user: from.map(|from| from.party().id.clone()),
            dialog: Dialog {
                call_id: subscribe.call_id,
                local_tag: format!("{TAG_PREFIX}{}", self.new_id()),
                remote_tag: subscribe.from_tag,
                local_uri: subscribe.to,
                remote_uri: subscribe.from,
                local_contact: subscribe
                    .received_at
                    .unwrap_or_else(|| self.settings.identities.participating.clone()),
                remote_target,
                route_set: subscribe.record_route,
            },
            event_id: subscribe.event_id,
            local_cseq: 0,
            remote_cseq: subscribe.cseq,
            notified: None,
            echoed: self.now,
            node: self.settings.node.clone(),
            expires_at: self.now,
        })
    }

    /// RFC 6665 §4.2.1.2. A refresh may move the target, but not the route set (RFC 3261 §12.2.2).
    fn resubscribe(&mut self, subscriber: &Uri, subscribe: Subscribe) -> Result<Subscription, Refusal> {
        let found = self
            .in_dialog(&subscribe)
            .filter(|found| found.subscriber == *subscriber && found.expires_at > self.now);
        let mut subscription =
            found.filter(|found| found.event_id == subscribe.event_id).ok_or(Refusal::UnknownDialog)?.clone();
        if subscribe.cseq < subscription.remote_cseq {
            return Err(Refusal::OutOfOrder);
        }
        if subscription.node != self.settings.node {
            // The other node may have used numbers that this one has not yet heard of.
            subscription.local_cseq += 16;
            subscription.node = self.settings.node.clone();
        }
        let dialog = &mut subscription.dialog;
        dialog.remote_target =
            subscribe.contact.filter(Uri::is_routable).unwrap_or(dialog.remote_target.clone());
        dialog.local_contact = subscribe.received_at.unwrap_or(dialog.local_contact.clone());
        Ok(Subscription {
            remote_cseq: subscribe.cseq,
            filter: subscribe.filter.or(subscription.filter.clone()),
            ..subscription
        })
    }

    /// Looks again at a group or an alias, if anybody watches it.
    pub(crate) fn touch_watched(&mut self, subject: Party) {
        if !self.tables.subscriptions.of(&subject).is_empty() {
            self.agenda.touch(subject);
        }
    }

    /// Sends a NOTIFY wherever the state, or the `p-id` to echo, differs from what was acknowledged.
    pub(crate) fn send_notifies(&mut self, subject: &Party) {
        for subscription in
            self.tables.subscriptions.select(subject, |row| self.is_mine(Some(&row.node), &row.subject))
        {
            if !(matches!(subscription.watch, Watch::Aliases | Watch::Holders)
                && self.unsettled.contains(subject))
            {
                self.notify(subject, subscription);
            }
        }
    }

    fn notify(&mut self, subject: &Party, mut subscription: Subscription) {
        let service = subject.service;
        let is_bound = match &subscription.user {
            Some(user) => self.is_bound(&Party::new(user, service).at(&subscription.subscriber)),
            None => self.settings.peer_functions.contains(&subscription.subscriber),
        };
        let is_allowed = is_bound && self.may_watch(subject, &subscription.watch, subscription.user.as_ref());
        let mut document = self.document(&subscription).filter(|_| is_allowed);
        let state = document
            .as_ref()
            .map(|document| document.body(service).text)
            .filter(|state| state.len() <= MAX_BODY);
        let ending = match state {
            None if !is_allowed => Some("rejected"),
            None => Some("noresource"),
            Some(_) => self.has_lapsed(subject, subscription.expires_at).then_some("timeout"),
        };
        // A refresh is owed a NOTIFY even when nothing has changed.
        let content = digest(&format!("{state:?}{ending:?}{}", subscription.remote_cseq));
        let (digest, echo) = (format!("{content:016x}"), self.next_echo(&subscription).cloned());
        let lane = lane(&subscription.subscriber, &subscription.dialog.local_tag);
        if (subscription.notified.as_ref() == Some(&digest) && echo.is_none())
            || !self.may_send(subject, &lane, content)
        {
            return;
        }
        if let Some((document, echo)) = document.as_mut().zip(echo.as_ref()) {
            document::echo(document, echo);
        }
        let status = match ending {
            Some(reason) => format!("terminated;reason={reason}"),
            None => format!("active;expires={}", (subscription.expires_at - self.now).num_seconds().max(1)),
        };
        let event =
            subscription.event_id.as_ref().map_or("presence".into(), |id| format!("presence;id={id}"));
        let function = if subscription.user.is_none()
            && matches!(subscription.watch, Watch::Membership(_) | Watch::Group)
        {
            self.controlling_psi()
        } else {
            self.settings.identities.participating.clone()
        };
        subscription.local_cseq += 1;
        let body = document.filter(|_| state.is_some()).map(|document| document.body(service));
        let request = Outgoing::in_dialog("NOTIFY", &subscription.dialog, subscription.local_cseq, body)
            .with("Event", event)
            .with("Subscription-State", status)
            .with("P-Asserted-Identity", format!("<{function}>"))
            .with("P-Asserted-Service", service.names().icsi);
        let echoed = echo.map_or(subscription.echoed, |echo| echo.published_at);
        let purpose = Purpose::Notify {
            tag: subscription.dialog.local_tag.clone(),
            digest,
            echoed,
            is_last: ending.is_some(),
        };
        // Until this one is acknowledged, the subscriber may hold either state.
        self.put(Subscription { notified: None, ..subscription });
        self.send(subject, lane, content, purpose, request);
    }

    /// RFC 6665 §4.2.2 lists the answers that end a subscription. It would end one on silence too,
    /// but a train in a tunnel must not lose its subscription, so that is tried again.
    pub(crate) fn notify_landed(
        &mut self,
        subject: &Party,
        tag: &str,
        digest: String,
        echoed: Time,
        is_last: bool,
        response: &Response,
    ) {
        let Some(subscription) = self.tables.subscriptions.get(subject, tag).cloned() else { return };
        if is_last || matches!(response.status, 404 | 405 | 410 | 416 | 480..=485 | 489 | 501 | 604) {
            self.delete(&subscription);
        } else if response.is_success() {
            self.put(Subscription { notified: Some(digest), echoed, ..subscription });
        }
    }
}
