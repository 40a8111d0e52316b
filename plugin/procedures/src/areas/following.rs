//! Where the users are whom areas follow. A user who goes silent is followed to their last position:
//! a train that has failed is still there.

use chrono::TimeDelta;
use mcx_geofence::Point;
use mcx_model::{Follow, Id};
use mcx_wire::{Service, Time};

use crate::{
    aliases::Aliases,
    positions::Positions,
    records::{Anchor, Client, Entity, Filed, Update, Version},
    step::Step,
    table::{Origin, Table},
};

/// A user who reports without moving is recorded again this often, which shows that they are not silent.
const REFRESH: TimeDelta = TimeDelta::seconds(5);

#[derive(Debug, Default)]
pub(super) struct Anchors(Table<Anchor>);

impl Anchors {
    pub(super) fn table(&self) -> &Table<Anchor> {
        &self.0
    }

    fn of_user<'a>(&'a self, user: &Id) -> impl Iterator<Item = &'a Anchor> + use<'a> {
        Entity::in_each_service(user).into_iter().flat_map(|entity| self.0.of(&entity))
    }

    /// The ways in which an area could follow `user`.
    pub(super) fn targets(&self, aliases: &Aliases, user: &Id) -> Vec<Follow> {
        let activations =
            Entity::in_each_service(user).into_iter().flat_map(|entity| aliases.table().of(&entity));
        let lost = self.of_user(user).flat_map(|anchor| anchor.lost_aliases.iter().flatten());
        let held = activations.map(|row| &row.functional_alias).chain(lost);
        held.cloned().map(Follow::FunctionalAlias).chain([Follow::User(user.clone())]).collect()
    }

    /// The users who lost the alias when their authorisation lapsed.
    pub(super) fn former_holders<'a>(&'a self, alias: &'a str) -> impl Iterator<Item = Entity> {
        Service::ALL.into_iter().flat_map(|service| self.0.about(service, alias)).map(Filed::entity)
    }

    pub(super) fn users(&self, aliases: &Aliases, target: &Follow) -> Vec<Id> {
        match target {
            Follow::User(user) => vec![user.clone()],
            Follow::FunctionalAlias(alias) if is_held(aliases, alias) => {
                holders(aliases, alias).map(|user| user.id).collect()
            }
            Follow::FunctionalAlias(alias) => self.former_holders(alias).map(|user| user.id).collect(),
        }
    }

    /// The user's last position in any service.
    pub(super) fn latest(&self, user: &Id) -> Option<&Anchor> {
        self.of_user(user).max_by_key(|anchor| anchor.received_at)
    }

    pub(super) fn update(&mut self, step: &mut Step, positions: &Positions, client: &Client) {
        let Some(tracked) = positions.latest(client) else { return };
        let others: Vec<_> = positions
            .others(client)
            .map(|other| other.track.point())
            .map(|at| [at.longitude, at.latitude])
            .collect();
        let new = Anchor {
            user: client.user.id.clone(),
            service: client.user.service,
            latitude: tracked.track.point().latitude,
            longitude: tracked.track.point().longitude,
            other_devices: (!others.is_empty()).then_some(others),
            lost_aliases: None,
            received_at: tracked.track.received(),
            written_at: Version::default(),
        };
        if self.0.of(&client.user).iter().all(|old| is_news(old, &new, step.time())) {
            self.0.put(step, new);
        }
    }

    /// The areas that followed these aliases stay with the user until somebody holds them again.
    pub(super) fn keep_aliases(&mut self, step: &mut Step, user: &Entity, lost: Vec<Id>) {
        if !lost.is_empty()
            && let Some(anchor) = self.latest(&user.id).cloned()
        {
            let all = anchor.lost_aliases.iter().flatten().cloned().chain(lost).collect();
            self.0.amend(step, Anchor { lost_aliases: Some(all), ..anchor });
        }
    }

    pub(super) fn prune(&mut self, step: &mut Step, aliases: &Aliases, user: &Entity, is_followed: bool) {
        let Some(mut anchor) = self.0.of(user).first().cloned() else { return };
        if !is_followed {
            if step.may_judge(user, anchor.stamp()) {
                self.0.expire(step, &anchor);
            }
        } else if let Some(lost) =
            anchor.lost_aliases.as_mut().filter(|lost| lost.iter().any(|alias| is_held(aliases, alias)))
        {
            lost.retain(|alias| !is_held(aliases, alias));
            self.0.amend(step, anchor);
        }
    }

    pub(super) fn apply(&mut self, step: &mut Step, update: Update<Anchor>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

fn holders<'a>(aliases: &'a Aliases, alias: &'a str) -> impl Iterator<Item = Entity> {
    Service::ALL.into_iter().flat_map(|service| aliases.table().entities_about(service, alias))
}

fn is_held(aliases: &Aliases, alias: &str) -> bool {
    holders(aliases, alias).next().is_some()
}

pub(super) fn centers(anchor: &Anchor) -> impl Iterator<Item = Point> {
    let others =
        anchor.other_devices.iter().flatten().map(|&[longitude, latitude]| Point::new(longitude, latitude));
    std::iter::once(Point::new(anchor.longitude, anchor.latitude)).chain(others)
}

fn is_news(old: &Anchor, new: &Anchor, now: Time) -> bool {
    let has_moved = !centers(old).eq(centers(new));
    let was_dated_by_a_wrong_clock = old.received_at > now + REFRESH;
    let is_dated_by_a_wrong_clock = new.received_at > now + REFRESH;
    if was_dated_by_a_wrong_clock != is_dated_by_a_wrong_clock {
        return was_dated_by_a_wrong_clock;
    }
    if new.received_at == old.received_at {
        // A silent device was dropped. Or two clients were heard at once, and must not take turns for ever.
        return centers(new).next() == centers(old).next() && centers(new).count() < centers(old).count();
    }
    new.received_at >= old.received_at + if has_moved { TimeDelta::zero() } else { REFRESH }
}
