//! SUBSCRIBE and NOTIFY (RFC 6665) for affiliation (§9.2.2.2.4, §9.2.2.3.4, §9.2.2.3.9) and
//! functional alias status (§9A.2.2.2.4), service settings (§7.3.6) and documents (TS 24.484 §6.3.13).

mod notify;
mod presence;
mod xcap_diff;

use mcx_model::{Id, Permission};
use mcx_wire::{
    Dialog, Error, Refusal, Response, Service, TAG_PREFIX, Uri,
    info::{ALIAS_HOLDERS, ALIAS_STATUS, Info},
    request::{Package, Subscribe},
};

use crate::{
    affiliations::Affiliations,
    alias_bindings::AliasBindings,
    aliases::Aliases,
    clients::{Clients, Originator},
    directory::Directory,
    documents::Documents,
    groups::Groups,
    missing,
    publications::{Publications, granted, lasting_expiry},
    records::{Client, Entity, Subscription, Update, Version, Watch},
    step::Step,
    table::{Origin, Table},
};

/// RFC 3856 §6.4.
const DEFAULT_EXPIRES: u32 = 3600;
/// The most subscriptions by one subscriber to one thing. A client that restarts leaves its old one behind.
const MAX_ALIKE: usize = 8;
/// Another node may have used this many sequence numbers that this one has not yet heard of.
const CSEQ_GAP: u32 = 16;

/// What subscriptions report on.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) directory: &'a Directory,
    pub(crate) clients: &'a Clients,
    pub(crate) publications: &'a Publications,
    pub(crate) affiliations: &'a Affiliations,
    pub(crate) aliases: &'a Aliases,
    pub(crate) alias_bindings: &'a AliasBindings,
    pub(crate) groups: &'a Groups,
    pub(crate) documents: &'a Documents,
}

pub(crate) struct SubscribeRequest<'a> {
    pub(crate) service: Service,
    pub(crate) subscriber: &'a Uri,
    /// Absent where the subscriber is a peer function.
    pub(crate) from: Option<&'a Originator>,
    pub(crate) info: &'a Info,
    pub(crate) at_controlling: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Subscriptions(Table<Subscription>);

impl Subscriptions {
    pub(crate) fn table(&self) -> &Table<Subscription> {
        &self.0
    }

    /// The subscription whose dialog the request is in.
    pub(crate) fn in_dialog(&self, subscribe: &Subscribe) -> Option<&Subscription> {
        let tag = subscribe.to_tag.as_deref()?;
        let subject =
            Service::ALL.into_iter().find_map(|service| self.0.entities_about(service, tag).next())?;
        let found = self.0.get(&subject, tag)?;
        (found.dialog.call_id == subscribe.call_id && found.dialog.remote_tag == subscribe.from_tag)
            .then_some(found)
    }

    pub(crate) fn subscribe(
        &mut self,
        step: &mut Step,
        view: View<'_>,
        request: &SubscribeRequest<'_>,
        subscribe: Subscribe,
    ) -> Result<Response, Refusal> {
        let asked_s = subscribe.expires.unwrap_or(DEFAULT_EXPIRES);
        let subscription = match subscribe.to_tag {
            Some(_) => self.resubscribe(step, view, request.subscriber, subscribe)?,
            None => self.open(step, view, request, subscribe)?,
        };
        let watcher = subscription.user.as_ref().and_then(|user| view.directory.users().provisioned(user));
        let expires = granted(asked_s, watcher.map(|profile| &**profile));
        let Dialog { local_tag, local_contact, .. } = &subscription.dialog;
        let response = Response { tag: Some(local_tag.clone()), ..Response::ok() };
        let response = response.with("Expires", expires).with("Contact", format!("<{local_contact}>"));
        self.0.put(step, Subscription { expires_at: step.after(expires), ..subscription });
        Ok(response)
    }

    fn open(
        &mut self,
        step: &mut Step,
        view: View<'_>,
        request: &SubscribeRequest<'_>,
        subscribe: Subscribe,
    ) -> Result<Subscription, Refusal> {
        let directory = view.directory;
        let (subject, watch, watcher, documents) = if subscribe.package == Package::XcapDiff {
            let (user, documents) = view.documents_asked_for(&subscribe)?;
            (user.clone(), Watch::Documents, Some(user.id), Some(documents))
        } else {
            let (subject, watch) = watch_asked_for(directory, request, &subscribe)?;
            (subject, watch, request.from.map(|from| from.user().id.clone()), None)
        };
        let filter = subscribe.filter.filter(|filter| !view.is_only_senders(request, &subject, filter));
        let unusable = || Error::Malformed("a SUBSCRIBE needs a Contact with a SIP URI".into());
        let remote_target = subscribe.contact.filter(Uri::is_routable).ok_or_else(unusable)?;
        let held =
            self.0.select(&subject, |other| other.watch == watch && other.subscriber == *request.subscriber);
        // A copy of this request, after a restart or on another node, gets the same dialog.
        let is_same = |other: &&Subscription| {
            other.dialog.call_id == subscribe.call_id && other.dialog.remote_tag == subscribe.from_tag
        };
        if let Some(same) = held.iter().find(is_same) {
            return Ok(same.clone());
        }
        if let Some(oldest) =
            held.iter().min_by_key(|other| &other.dialog.local_tag).filter(|_| held.len() >= MAX_ALIKE)
        {
            self.0.delete(step, oldest);
        }
        Ok(Subscription {
            subject: subject.id,
            service: subject.service,
            watch,
            filter,
            documents,
            subscriber: request.subscriber.clone(),
            user: watcher,
            dialog: Dialog {
                call_id: subscribe.call_id,
                local_tag: format!("{TAG_PREFIX}{}", step.new_id()),
                remote_tag: subscribe.from_tag,
                local_uri: subscribe.to,
                remote_uri: subscribe.from,
                local_contact: subscribe.received_at.unwrap_or_else(|| directory.participating_psi().clone()),
                remote_target,
                route_set: subscribe.record_route,
            },
            event_id: subscribe.event_id,
            local_cseq: 0,
            remote_cseq: subscribe.cseq,
            notified: None,
            echoed: step.stamp(),
            node: step.node.clone(),
            expires_at: step.time(),
            written_at: Version::default(),
        })
    }

    /// RFC 6665 §4.2.1.2. A refresh may move the target, but not the route set (RFC 3261 §12.2.2).
    fn resubscribe(
        &self,
        step: &Step,
        view: View<'_>,
        subscriber: &Uri,
        subscribe: Subscribe,
    ) -> Result<Subscription, Refusal> {
        let is_live = |found: &&Subscription| {
            found.subscriber == *subscriber
                && found.watch.package() == subscribe.package
                && found.event_id == subscribe.event_id
                && found.expires_at > step.time()
        };
        let mut subscription =
            self.in_dialog(&subscribe).filter(is_live).ok_or(Refusal::UnknownDialog)?.clone();
        if subscribe.cseq < subscription.remote_cseq {
            return Err(Refusal::OutOfOrder);
        }
        if subscription.node != step.node {
            subscription.local_cseq += CSEQ_GAP;
            subscription.node = step.node.clone();
        }
        if subscription.documents.is_some() && subscribe.expires != Some(0) {
            view.change_documents(&mut subscription, &subscribe)?;
        }
        let dialog = &mut subscription.dialog;
        dialog.remote_target =
            subscribe.contact.filter(Uri::is_routable).unwrap_or(dialog.remote_target.clone());
        dialog.local_contact = subscribe.received_at.unwrap_or(dialog.local_contact.clone());
        // A filter that was passed over at first is passed over again.
        let is_about_another = subscription.user.as_ref().is_some_and(|user| *user != subscription.subject);
        let filter = subscribe.filter.filter(|_| subscription.filter.is_some() || !is_about_another);
        Ok(Subscription {
            remote_cseq: subscribe.cseq,
            filter: filter.or(subscription.filter.clone()),
            ..subscription
        })
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<Subscription>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

impl View<'_> {
    /// Whether a filter on another user's clients names the subscriber's own client, which is none of them.
    fn is_only_senders(&self, request: &SubscribeRequest<'_>, subject: &Entity, client_id: &str) -> bool {
        let Some(from) = request.from.filter(|from| from.user() != subject) else { return false };
        let is_at = |client: &Client| self.affiliations.devices(self.clients, client).contains(&client_id);
        let addresses = self.clients.bound_addresses(self.directory, subject);
        (request.info.client_id.as_deref() == Some(client_id) || is_at(&from.client))
            && !addresses.is_empty()
            && !addresses.iter().any(|address| is_at(&subject.at(address)))
    }
}

fn watch_asked_for(
    directory: &Directory,
    request: &SubscribeRequest<'_>,
    subscribe: &Subscribe,
) -> Result<(Entity, Watch), Refusal> {
    let SubscribeRequest { service, from, info, at_controlling, .. } = *request;
    let named = info
        .request_uri
        .as_ref()
        .or(from.map(|from| &from.profile.mc_id))
        .ok_or_else(|| missing(service, "request-uri"))?;
    let user = directory.users().find(named, service).filter(|_| !at_controlling).map(|(user, _)| user);
    let (subject, watch) = match (info.request_type.as_deref(), user) {
        (_, user) if subscribe.package == Package::PocSettings => {
            (user.ok_or(Refusal::Denied(None))?, Watch::Settings)
        }
        (Some(ALIAS_HOLDERS), _) => {
            (directory.aliases().find(named, service).ok_or(Refusal::Denied(None))?.0, Watch::Holders)
        }
        (Some(ALIAS_STATUS), user) => (user.ok_or(Refusal::Denied(None))?, Watch::Aliases),
        (_, Some(user)) => (user, Watch::Affiliations),
        (_, None) => {
            lasting_expiry(subscribe.expires, from.map(|from| &*from.profile))?;
            let (group, _) = directory.own_group(named, service).ok_or(Refusal::Denied(None))?;
            let asks_for = |handled: &&Uri| {
                subscribe.filter.as_ref().is_none_or(|filter| filter.parse().as_ref() == Ok(*handled))
            };
            match info.calling_user_id.as_ref().filter(|_| at_controlling).filter(asks_for) {
                Some(handled) => (
                    directory.users().find(handled, service).ok_or(Refusal::Denied(None))?.0,
                    Watch::Membership(group.id),
                ),
                None => (group, Watch::Group),
            }
        }
    };
    if may_watch(directory, &subject, &watch, from.map(|from| &from.user().id)) {
        return Ok((subject, watch));
    }
    Err(if at_controlling { Refusal::Denied(None) } else { Refusal::NotAuthorised })
}

/// Whether `watcher`, or a peer function if there is none, may see this.
fn may_watch(directory: &Directory, subject: &Entity, watch: &Watch, watcher: Option<&Id>) -> bool {
    let may = |right| {
        watcher.is_none_or(|id| {
            directory.users().get(id, subject.service).is_some_and(|profile| profile.may(right))
        })
    };
    let is_own = watcher == Some(&subject.id);
    match watch {
        Watch::Affiliations => is_own || may(Permission::RequestAffiliatedGroups),
        Watch::Aliases => is_own || may(Permission::QueryFunctionalAliasOtherUser),
        Watch::Holders => may(Permission::QueryFunctionalAliasOtherUser),
        Watch::Group => {
            let is_open_to_members =
                directory.groups().of(subject).is_some_and(|group| group.members_may_subscribe);
            let is_member = |id| directory.is_member(&Entity::new(id, subject.service), &subject.id);
            may(Permission::RequestAffiliatedGroups) || (is_open_to_members && watcher.is_some_and(is_member))
        }
        Watch::Settings | Watch::Documents => is_own,
        Watch::Membership(group) => directory.is_member(subject, group),
    }
}
