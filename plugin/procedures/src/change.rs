//! Rows from Postgres: provisioning, and what other nodes and earlier runs have stored.

use std::{error::Error, sync::Arc};

use mcx_model::{FunctionalAlias, Group, Id, LocationProfile, User};
use mcx_wire::{Service, Uri};
use serde::de::DeserializeOwned;

use crate::{
    Position, Server,
    state::{
        Party,
        alerts::Alert,
        areas::Area,
        directory::reindex,
        records::{
            Activation, Affiliation, Anchor, AreaState, Binding, Contact, Delivery, GroupState,
            LocationQuery, Notice, Publication, Subscription,
        },
        table::Record,
    },
};

/// A row that has been read and compiled, which is the slow part and needs no [`Server`].
pub struct Change(Box<dyn FnOnce(&mut Server) + Send>);

type Reading = Result<Change, Box<dyn Error + Send + Sync>>;

/// A table that the server follows.
pub struct Source {
    pub table: &'static str,
    /// In SQL, which rows the server holds. Others count as absent.
    pub live: &'static str,
    /// Reads an id and its row as a JSON object; `None` if the row is absent.
    pub read: fn(&str, Option<&str>) -> Reading,
}

const fn source(table: &'static str, read: fn(&str, Option<&str>) -> Reading) -> Source {
    Source { table, live: "true", read }
}

const fn records<R: Record>() -> Source {
    source(R::TABLE, record::<R>)
}

/// In the order in which they are best applied.
pub static TABLES: &[Source] = &[
    source("users", |id, row| item(id, row, Server::set_user)),
    source("groups", |id, row| item(id, row, Server::set_group)),
    source("group_members", |id, row| pair(id, row, Server::set_member)),
    source("functional_aliases", |id, row| item(id, row, Server::set_alias)),
    source("functional_alias_users", |id, row| pair(id, row, Server::set_alias_user)),
    source("location_profiles", |id, row| item(id, row, Server::set_profile)),
    source("areas", area),
    Source {
        live: "ended_at IS NULL OR ended_at > now() - interval '10 minutes'",
        ..source(Alert::TABLE, |id, row| {
            item(id, row, |server, id, alert: Option<Alert>| server.set_alert(id, alert.map(Arc::new)))
        })
    },
    records::<GroupState>(),
    records::<Contact>(),
    records::<Binding>(),
    records::<Publication>(),
    records::<Affiliation>(),
    records::<Activation>(),
    records::<Subscription>(),
    records::<AreaState>(),
    Source { live: "state IN ('pending', 'delivered', 'cancelling')", ..records::<Delivery>() },
    records::<Notice>(),
    records::<LocationQuery>(),
    records::<Anchor>(),
    Source {
        live: "outcome IS NULL AND expires_at > now()",
        ..source("orders", |id, row| item(id, row, Server::take_order))
    },
];

impl Change {
    fn new(apply: impl FnOnce(&mut Server) + Send + 'static) -> Self {
        Self(Box::new(apply))
    }

    /// A stored position, which counts only if it is newer than the one known.
    pub fn position(position: Position) -> Self {
        Self::new(move |server| {
            let client = Party::new(&position.user, position.service).at(&position.address);
            if let Some(client) = server.contact(&client).map(|contact| client.party.at(&contact.address))
                && server.tracks.restore(&client, position.fix, position.received)
            {
                server.agenda.touch_later(client.party);
            }
        })
    }

    pub(crate) fn apply(self, server: &mut Server) {
        (self.0)(server);
    }
}

fn parse<T: DeserializeOwned>(row: Option<&str>) -> serde_json::Result<Option<T>> {
    row.map(serde_json::from_str).transpose()
}

fn item<T: DeserializeOwned + Send + 'static>(
    id: &str,
    row: Option<&str>,
    set: fn(&mut Server, &Id, Option<T>),
) -> Reading {
    let (id, item) = (id.parse()?, parse(row)?);
    Ok(Change::new(move |server| set(server, &id, item)))
}

fn pair(id: &str, row: Option<&str>, set: fn(&mut Server, &Id, &Id, bool)) -> Reading {
    let (owner, user) = id.split_once('/').ok_or("the id has no slash")?;
    let (owner, user, present) = (owner.parse()?, user.parse()?, row.is_some());
    Ok(Change::new(move |server| set(server, &owner, &user, present)))
}

fn area(id: &str, row: Option<&str>) -> Reading {
    let id: Id = id.parse()?;
    let area = parse(row)?.map(|area| Area::compile(id.clone(), area)).transpose()?;
    Ok(Change::new(move |server| server.set_area(&id, area)))
}

fn record<R: Record>(id: &str, row: Option<&str>) -> Reading {
    if let Some(mut row) = parse::<R>(row)? {
        let (party, name) = (row.party(), row.name().into_owned());
        return Ok(Change::new(move |server| {
            let known = server.directory.users.of(&party).and_then(|user| user.public_id.as_ref());
            if let Some((address, known)) =
                row.address().zip(known).filter(|(own, known)| own.as_str() == known.as_str())
            {
                *address = known.clone();
            }
            server.set(&party, &name, Some(row));
        }));
    }
    let [owner, service, name] = id.splitn(3, '/').collect::<Vec<_>>()[..] else {
        return Err("the id has no party".into());
    };
    let (party, name) = (Party { id: owner.parse()?, service: service.parse()? }, name.to_owned());
    Ok(Change::new(move |server| server.set::<R>(&party, &name, None)))
}

impl Server {
    /// Looks again at whatever is filed under `id`, in every service.
    pub(crate) fn touch_id(&mut self, id: &Id) {
        for party in Service::ALL.map(|service| Party::new(id, service)) {
            if self.tables.knows(&party) {
                self.tracks.end_shortcuts(&party);
                self.agenda.touch_later(party);
            }
        }
    }

    fn set_user(&mut self, id: &Id, user: Option<User>) {
        let new = user.as_ref().and_then(|user| user.public_id.clone());
        let old = self.directory.users.set(id, user).and_then(|old| old.public_id.clone());
        reindex(&mut self.directory.by_public_id, id, old.as_ref(), new.as_ref());
        let parties = Service::ALL.map(|service| Party::new(id, service));
        let bound = parties
            .iter()
            .flat_map(|party| self.tables.bindings.of(party))
            .map(|binding| binding.address.clone());
        for address in bound.chain(old.clone()).chain(new.clone()).collect::<Vec<Uri>>() {
            self.readmit(&address);
        }
        // The user has a new number, not a new wish: alerts must still reach them.
        if let Some((old, new)) = old.zip(new).filter(|(old, new)| old != new) {
            for party in parties.iter().filter(|party| self.stewards(party)).collect::<Vec<_>>() {
                self.readdress(party, |_, address| *address == old, &new);
            }
        }
        self.touch_id(id);
    }

    fn set_group(&mut self, id: &Id, group: Option<Group>) {
        let summary = |group: &Group| (group.group_id.clone(), group.open, group.services);
        let new = group.as_ref().map(summary);
        if self.directory.groups.set(id, group).as_deref().map(summary) != new && self.tracks.len() > 0 {
            for area in
                self.areas.all().filter(|area| area.group.as_ref() == Some(id)).cloned().collect::<Vec<_>>()
            {
                self.area_changed(&area);
            }
        }
        for service in Service::ALL {
            self.group_changed(&Party::new(id, service));
        }
    }

    fn set_member(&mut self, group: &Id, user: &Id, present: bool) {
        self.directory.members.set(group, user, present);
        self.touch_id(user);
    }

    fn set_alias(&mut self, id: &Id, alias: Option<FunctionalAlias>) {
        self.directory.aliases.set(id, alias);
        for service in Service::ALL {
            self.tables
                .activations
                .parties_about(service, id)
                .for_each(|holder| self.agenda.touch_later(holder));
        }
        self.touch_id(id);
    }

    fn set_alias_user(&mut self, alias: &Id, user: &Id, present: bool) {
        self.directory.alias_users.set(alias, user, present);
        self.touch_id(user);
    }

    fn set_profile(&mut self, id: &Id, profile: Option<LocationProfile>) {
        match profile {
            Some(profile) => self.directory.profiles.insert(id.clone(), profile),
            None => self.directory.profiles.remove(id),
        };
        self.agenda.wants_sweep = true;
    }
}
