//! A read-only view of all that the parts hold about an entity.

use mcx_wire::Uri;

use crate::{
    Set,
    affiliations::Affiliations,
    alerts::Alerts,
    alias_bindings::AliasBindings,
    aliases::Aliases,
    area_notices::AreaNotices,
    areas::Areas,
    clients::Clients,
    deliveries::Deliveries,
    doubts::Doubts,
    groups::Groups,
    location::LocationQueries,
    notices::Notices,
    publications::Publications,
    records::{Client, Entity, Filed},
    subscriptions::Subscriptions,
    table::part_of,
    time::Stamp,
};

const MANY_ALERTS: usize = 32;

/// Evaluates `$body` for each table of records other than alerts and deliveries.
macro_rules! for_each_table {
    ($held:ident, |$table:ident| $body:expr) => {
        for_each_table!(@ $table, $body, [
            $held.clients.contacts(), $held.clients.bindings(), $held.publications.table(),
            $held.affiliations.table(), $held.aliases.table(), $held.alias_bindings.table(), $held.groups.table(),
            $held.alerts.withdrawals(), $held.areas.anchors(), $held.notices.table(),
            $held.area_notices.table(), $held.doubts.table(), $held.location_queries.table(),
            $held.subscriptions.table()
        ])
    };
    (@ $table:ident, $body:expr, [$($each:expr),*]) => {
        $({ let $table = $each; $body; })*
    };
}

#[derive(Clone, Copy)]
pub(crate) struct Inventory<'a> {
    pub(crate) clients: &'a Clients,
    pub(crate) publications: &'a Publications,
    pub(crate) affiliations: &'a Affiliations,
    pub(crate) aliases: &'a Aliases,
    pub(crate) alias_bindings: &'a AliasBindings,
    pub(crate) groups: &'a Groups,
    pub(crate) alerts: &'a Alerts,
    pub(crate) areas: &'a Areas,
    pub(crate) notices: &'a Notices,
    pub(crate) area_notices: &'a AreaNotices,
    pub(crate) deliveries: &'a Deliveries,
    pub(crate) doubts: &'a Doubts,
    pub(crate) location_queries: &'a LocationQueries,
    pub(crate) subscriptions: &'a Subscriptions,
}

/// A client about which something is held.
pub(crate) struct HeldClient {
    pub(crate) client: Client,
    /// The latest stamp of its records.
    pub(crate) written: Stamp,
}

impl Inventory<'_> {
    pub(crate) fn has_any(&self, entity: &Entity) -> bool {
        let mut has_any = self.deliveries.of(entity).next().is_some();
        for_each_table!(self, |table| has_any = has_any || !table.of(entity).is_empty());
        has_any
    }

    /// Whether so many alerts concern the user that looking at them all takes long.
    pub(crate) fn is_busy(&self, user: &Entity) -> bool {
        let groups =
            self.affiliations.table().of(user).iter().map(|row| Entity::new(&row.group, row.service));
        let outstanding: usize = groups.map(|group| self.alerts.count_on_group(&group)).sum();
        outstanding.max(self.deliveries.count_series(user)) > MANY_ALERTS
    }

    /// All entities in one of the tables' parts.
    pub(crate) fn everybody_in(&self, part: usize) -> Vec<Entity> {
        let mut everybody: Set<Entity> =
            self.deliveries.users().filter(|user| part_of(&user.id) == part).cloned().collect();
        for_each_table!(self, |table| everybody.extend(table.entities_in(part)));
        everybody.into_iter().collect()
    }

    /// Each address at which the user has records.
    pub(crate) fn clients_of(&self, user: &Entity) -> Vec<HeldClient> {
        let mut found: Vec<HeldClient> = Vec::new();
        let mut add =
            |address: &Uri, stamp: Stamp| match found.iter_mut().find(|held| held.client.address == *address)
            {
                Some(held) => held.written = stamp.max(held.written),
                None => found.push(HeldClient { client: user.at(address), written: stamp }),
            };
        self.clients.contacts().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.clients.bindings().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.affiliations.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.aliases.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.notices.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.area_notices.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.doubts.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.deliveries.of(user).for_each(|row| add(&row.address, row.stamp()));
        found
    }

    /// Whether the client may believe something whose end it must be told.
    pub(crate) fn has_more_to_hear(&self, client: &Client) -> bool {
        let Client { user, address } = client;
        self.alerts.raised_by(user).any(|alert| alert.address.as_ref() == Some(address))
            || self.deliveries.of(user).any(|row| row.address == *address)
            || self.area_notices.at(client).next().is_some()
            || self.notices.table().of(user).iter().any(|row| row.address == *address)
            || self.doubts.table().of(user).iter().any(|row| row.address == *address)
    }
}
