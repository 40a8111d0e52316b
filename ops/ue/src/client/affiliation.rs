//! Affiliation (§9.2.1) and functional aliases (§9A.2.1), which work alike.

use mcx_wire::{
    FOREVER, Uri,
    info::{ALIAS_BINDING, ALIAS_STATUS, Info},
    lists,
    pidf::{self, Entry, Presence, Topic, Tuple},
};

use super::{Client, Purpose};

/// The groups or the aliases that the client wants. A PUBLISH always carries the whole list.
#[derive(Debug, Default)]
pub(super) struct Wish {
    wanted: Vec<Uri>,
    /// As the server last notified.
    confirmed: Vec<Uri>,
    take_over: bool,
    /// One PUBLISH at a time (RFC 3903 §4), so that an older list cannot overtake a newer one.
    is_in_flight: bool,
    is_changed: bool,
    /// The `p-id` of the last PUBLISH, until a NOTIFY has echoed it.
    awaited: Option<String>,
}

impl Wish {
    pub(super) fn add(&mut self, uri: &Uri) {
        if !self.wanted.contains(uri) {
            self.wanted.push(uri.clone());
        }
    }
}

impl Client {
    /// The groups that the server has confirmed.
    pub fn affiliated_groups(&self) -> &[Uri] {
        &self.affiliations.confirmed
    }

    pub fn active_aliases(&self) -> &[Uri] {
        &self.aliases.confirmed
    }

    /// Subscribes to the user's affiliations or aliases, which is how the outcome of a PUBLISH is learnt.
    pub fn subscribe(&mut self, topic: Topic) {
        let info = Info {
            request_type: (topic == Topic::Alias).then(|| ALIAS_STATUS.into()),
            ..Info::to(&self.profile.mc_id)
        };
        let headers = [
            ("Event", "presence".into()),
            ("Accept", pidf::MEDIA_TYPE.into()),
            ("Expires", FOREVER.to_string()),
        ];
        self.push(Purpose::Subscribe, "SUBSCRIBE", &headers, info.body(self.profile.service));
    }

    pub fn affiliate(&mut self, join: &[Uri], leave: &[Uri]) {
        self.last_requested_group = join.last().cloned().or(self.last_requested_group.take());
        self.change(Topic::Affiliation, join, leave);
    }

    pub fn activate(&mut self, activate: &[Uri], deactivate: &[Uri], take_over: bool) {
        self.aliases.take_over = take_over;
        self.change(Topic::Alias, activate, deactivate);
    }

    /// Binds an alias to groups, or unbinds it (§9A.4.2.1).
    pub fn bind_alias(&mut self, alias: &Uri, groups: &[Uri], binds: bool) {
        let info = Info {
            request_type: Some(ALIAS_BINDING.into()),
            client_id: Some(self.profile.client_id.clone()),
            binding_ind: Some(binds),
            binding_alias: binds.then(|| alias.clone()),
            unbinding_alias: (!binds).then(|| alias.clone()),
            ..Info::default()
        };
        let body = info
            .body(self.profile.service)
            .and(Some(lists::resource_list_body(groups.iter().map(Uri::as_str))));
        self.push(Purpose::BindAlias { alias: alias.clone(), binds }, "MESSAGE", &[], body);
    }

    fn wish(&mut self, topic: Topic) -> &mut Wish {
        match topic {
            Topic::Affiliation => &mut self.affiliations,
            Topic::Alias => &mut self.aliases,
        }
    }

    fn change(&mut self, topic: Topic, add: &[Uri], remove: &[Uri]) {
        let wish = self.wish(topic);
        wish.wanted.retain(|uri| !remove.contains(uri));
        add.iter().for_each(|uri| wish.add(uri));
        wish.is_changed = true;
        if !wish.is_in_flight {
            self.publish(topic);
        }
    }

    fn publish(&mut self, topic: Topic) {
        let p_id = format!("{:x}", fastrand::u64(..));
        let wish = self.wish(topic);
        (wish.is_in_flight, wish.is_changed, wish.awaited) = (true, false, Some(p_id.clone()));
        let (wanted, take_over) = (wish.wanted.clone(), std::mem::take(&mut wish.take_over));
        let profile = &self.profile;
        let tuple =
            Tuple { take_over, ..Tuple::new(&profile.client_id, wanted.iter().map(Entry::of).collect()) };
        let presence = Presence::new(topic, &profile.mc_id, vec![tuple], Some(p_id)).body(profile.service);
        let body = Info::to(&profile.mc_id).body(profile.service).and(Some(presence));
        let headers = [
            ("Event", "presence".into()),
            ("Expires", if wanted.is_empty() { 0 } else { FOREVER }.to_string()),
        ];
        let purpose = if topic == Topic::Alias {
            Purpose::Activate { aliases: wanted }
        } else {
            Purpose::Affiliate { groups: wanted }
        };
        self.push(purpose, "PUBLISH", &headers, body);
    }

    pub(super) fn published(&mut self, topic: Topic) {
        let wish = self.wish(topic);
        wish.is_in_flight = false;
        if wish.is_changed {
            self.publish(topic);
        }
    }

    /// The server's word replaces the wish, unless a newer wish is on its way.
    pub(super) fn status_notified(&mut self, presence: &Presence) {
        let own = presence
            .tuples
            .iter()
            .filter(|tuple| tuple.id == self.profile.client_id)
            .flat_map(|tuple| &tuple.entries);
        let with = |statuses: &[&str]| -> Vec<Uri> {
            own.clone()
                .filter(|entry| entry.status.as_deref().is_some_and(|status| statuses.contains(&status)))
                .filter_map(|entry| entry.uri.clone())
                .collect()
        };
        let (confirmed, wanted) = (
            with(&["affiliated", "activated"]),
            with(&["affiliated", "activated", "affiliating", "activating"]),
        );
        let wish = self.wish(presence.topic);
        wish.confirmed = confirmed;
        wish.awaited.take_if(|awaited| presence.p_id.as_ref() == Some(awaited));
        if wish.awaited.is_none() && !wish.is_changed {
            wish.wanted = wanted;
        }
    }
}
