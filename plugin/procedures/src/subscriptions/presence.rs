//! The PIDF that a NOTIFY carries (§9.3.1.2, §9A.3.1.2).

use std::collections::BTreeMap;

use mcx_wire::{
    Time, Uri,
    pidf::{Entry, Presence, Topic, Tuple},
};

use super::View;
use crate::records::{Affiliation, Entity, Filed, Publication, Published, Status, Subscription, Watch};

impl View<'_> {
    /// The whole state that a subscription watches, or `None` if its subject is gone.
    pub(super) fn presence(&self, subscription: &Subscription, now: Time) -> Option<Presence> {
        let subject = subscription.entity();
        let (service, directory) = (subject.service, self.directory);
        let (affiliations, activations) = (self.affiliations.table(), self.aliases.table());
        let mc_id = |user: &Entity| directory.users().of(user).map(|user| user.mc_id.to_string());
        let mut presence = match &subscription.watch {
            Watch::Affiliations => {
                let entries = affiliations.of(&subject).iter().filter_map(|row| {
                    let status = match row.status {
                        Status::Affiliating => "affiliating",
                        Status::Affiliated => "affiliated",
                        Status::Deaffiliating => "deaffiliating",
                    };
                    let group = &directory.groups().get(&row.group, service)?.group_id;
                    Some((
                        row.client_id.to_string(),
                        Entry {
                            status: Some(status.into()),
                            expires: Some(row.expires_at),
                            ..Entry::of(group)
                        },
                    ))
                });
                self.per_user(subscription, Topic::Affiliation, entries)?
            }
            Watch::Aliases => {
                let entries = activations.of(&subject).iter().filter_map(|row| {
                    let alias = &directory.aliases().get(&row.functional_alias, service)?.uri;
                    Some((
                        row.client_id.to_string(),
                        Entry {
                            status: Some("activated".into()),
                            expires: Some(row.expires_at),
                            ..Entry::of(alias)
                        },
                    ))
                });
                self.per_user(subscription, Topic::Alias, entries)?
            }
            Watch::Membership(group) => {
                let rows = affiliations.of(&subject).iter().filter(|row| row.group == *group);
                let tuples = vec![Tuple::new(&mc_id(&subject)?, rows.map(client_entry).collect())];
                Presence::new(
                    Topic::Affiliation,
                    &directory.groups().get(group, service)?.group_id,
                    tuples,
                    None,
                )
            }
            Watch::Group => self.dynamic_data(&subject, now)?,
            Watch::Settings | Watch::Documents => return None,
            Watch::Holders => {
                let holders = activations
                    .about(service, &subject.id)
                    .filter_map(|row| Some((mc_id(&row.entity())?, row.expires_at)));
                let entries = holders.collect::<BTreeMap<_, _>>().into_iter().map(|(user, expires)| {
                    (user.clone(), Entry { holder: Some(user), expires: Some(expires), ..Entry::default() })
                });
                Presence::new(Topic::Alias, &directory.aliases().of(&subject)?.uri, tuples(entries), None)
            }
        };
        if let Some(filter) = &subscription.filter {
            let as_uri = filter.parse::<Uri>().ok();
            presence
                .tuples
                .retain(|tuple| tuple.id == *filter || (as_uri.is_some() && tuple.id.parse().ok() == as_uri));
        }
        Some(presence)
    }

    /// The group's dynamic data (§9.2.2.3.10). A member's aliases are the one bound to the group, or else all that they hold.
    fn dynamic_data(&self, group: &Entity, now: Time) -> Option<Presence> {
        let (directory, table) = (self.directory, self.affiliations.table());
        let tuple = |user: Entity| {
            let rows = table.of(&user).iter().filter(|row| row.group == group.id);
            let id = directory.users().of(&user)?.mc_id.to_string();
            let mut aliases =
                match self.alias_bindings.uri_in_force(directory, self.aliases, &user, &group.id) {
                    Some(bound) => vec![bound],
                    None => self.aliases.active(directory, &user),
                };
            aliases.sort_by(|one, other| one.as_str().cmp(other.as_str()));
            Some(Tuple { aliases, ..tuples(rows.map(|row| (id.clone(), client_entry(row)))).pop()? })
        };
        let mut members: Vec<Tuple> =
            table.entities_about(group.service, &group.id).filter_map(tuple).collect();
        members.sort_by(|one, other| one.id.cmp(&other.id));
        Some(Presence {
            group_emergency: self.groups.is_in_emergency(group),
            group_in_peril: self.groups.is_in_peril(group),
            group_call_ongoing: self.groups.is_communicating(group, now),
            ..Presence::new(Topic::Affiliation, &directory.groups().of(group)?.group_id, members, None)
        })
    }

    /// One tuple for each client. The subscriber's own comes first, and is there even when empty.
    fn per_user(
        &self,
        subscription: &Subscription,
        topic: Topic,
        entries: impl Iterator<Item = (String, Entry)>,
    ) -> Option<Presence> {
        let subject = subscription.entity();
        let mut tuples = tuples(entries);
        let is_own = subscription.user.as_ref() == Some(&subject.id);
        let published = self
            .publications
            .table()
            .of(&subject)
            .iter()
            .filter(|row| row.kind != Published::Group && row.publisher == subscription.subscriber);
        let own = published.max_by_key(|row| row.published_at).map(|row| row.scope.to_string());
        if let Some(own) = own
            .or_else(|| self.affiliations.client_id_of(self.clients, &subject.at(&subscription.subscriber)))
            .filter(|_| is_own)
        {
            let tuple = tuples
                .iter()
                .position(|tuple| tuple.id == own)
                .map_or_else(|| Tuple::new(&own, Vec::new()), |at| tuples.remove(at));
            tuples.insert(0, tuple);
        }
        Some(Presence::new(topic, &self.directory.users().of(&subject)?.mc_id, tuples, None))
    }

    /// The oldest PUBLISH that this subscription has yet to answer with a NOTIFY.
    pub(super) fn next_echo(&self, subscription: &Subscription) -> Option<&Publication> {
        let concerns = |row: &&Publication| match &subscription.watch {
            Watch::Affiliations => row.kind == Published::Affiliations,
            Watch::Aliases => row.kind == Published::Aliases,
            Watch::Membership(group) => row.kind == Published::Group && row.scope == **group,
            Watch::Group | Watch::Holders | Watch::Settings | Watch::Documents => false,
        };
        let publications = self.publications.table().of(&subscription.entity()).iter().filter(concerns);
        publications.filter(|row| row.published_at > subscription.echoed).min_by_key(|row| row.published_at)
    }
}

/// Makes `document` the answer to a PUBLISH.
pub(super) fn echo(mut document: Presence, publication: &Publication) -> Presence {
    document.p_id = publication.p_id.as_deref().map(str::to_owned);
    if let Some(tuple) = document.tuples.iter_mut().find(|tuple| tuple.id == *publication.scope) {
        let possible = publication.takeover_possible.iter();
        tuple.entries.extend(
            possible.map(|alias| Entry { status: Some("take-over-possible".into()), ..Entry::of(alias) }),
        );
    }
    document
}

fn client_entry(row: &Affiliation) -> Entry {
    Entry { holder: Some(row.client_id.to_string()), expires: Some(row.expires_at), ..Entry::default() }
}

/// Gathers entries by tuple id, in an order that does not depend on how they were stored.
fn tuples(entries: impl Iterator<Item = (String, Entry)>) -> Vec<Tuple> {
    let mut tuples: BTreeMap<String, Vec<Entry>> = BTreeMap::new();
    entries.for_each(|(id, entry)| tuples.entry(id).or_default().push(entry));
    let sorted = |(id, mut entries): (String, Vec<Entry>)| {
        entries.sort_by_cached_key(|entry| (entry.uri.as_ref().map(Uri::to_string), entry.holder.clone()));
        Tuple::new(&id, entries)
    };
    tuples.into_iter().map(sorted).collect()
}
