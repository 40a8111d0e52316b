//! Rows from Postgres or another node: provisioning, and what other nodes and earlier runs have stored.

use std::error::Error;

use mcx_model::{
    AlertRule, Amendment, FunctionalAlias, Group, Id, Line, LocationProfile, MeasuredLine, User,
};
use serde::de::DeserializeOwned;

use crate::{
    areas::Area,
    controlling::OrderRow,
    effect::{Position, Write},
    ground::GroundPosition,
    records::{
        Activation, Affiliation, Alert, AliasBinding, Anchor, AreaState, Binding, Contact, Delivery, Doubt,
        Entity, Filed, GroupState, LocationQuery, Notice, Publication, Record, Subscription, Update,
        Withdrawal,
    },
    time::Stamp,
};

/// A row that has been read and compiled, which is the slow part and needs no server.
#[derive(Debug)]
pub struct Change {
    pub(crate) row: Row,
    /// Its `written_at`, if a node wrote it.
    pub(crate) stamp: Option<Stamp>,
}

#[derive(Debug)]
pub(crate) enum Row {
    Provisioned(Id, Box<Provisioned>),
    Alert(Id, Option<Box<Alert>>),
    Order(Id, Option<Box<OrderRow>>),
    Position(Box<Position>),
    Ground(Id, Option<Box<GroundPosition>>),
    Withdrawal(Box<Update<Withdrawal>>),
    GroupState(Box<Update<GroupState>>),
    Contact(Box<Update<Contact>>),
    Binding(Box<Update<Binding>>),
    Publication(Box<Update<Publication>>),
    Affiliation(Box<Update<Affiliation>>),
    Activation(Box<Update<Activation>>),
    AliasBinding(Box<Update<AliasBinding>>),
    Subscription(Box<Update<Subscription>>),
    AreaState(Box<Update<AreaState>>),
    Delivery(Box<Update<Delivery>>),
    Notice(Box<Update<Notice>>),
    LocationQuery(Box<Update<LocationQuery>>),
    Anchor(Box<Update<Anchor>>),
    Doubt(Box<Update<Doubt>>),
}

/// `None` and `false` stand for a row that is absent.
#[derive(Debug)]
pub(crate) enum Provisioned {
    User(Option<User>),
    Group(Option<Group>),
    Member { user: Id, present: bool },
    Alias(Option<FunctionalAlias>),
    AliasUser { user: Id, present: bool },
    Profile(Option<LocationProfile>),
    Line(Option<MeasuredLine>),
    Area(Option<Box<Area>>),
    Rule(Option<AlertRule>),
    Amendment(Option<Amendment>),
    DocumentSettings(Option<mcx_documents::Settings>),
}

#[derive(serde::Deserialize)]
struct DocumentSettingsRow {
    settings: mcx_documents::Settings,
}

type Reading = Result<Change, Box<dyn Error + Send + Sync>>;

/// A table that the server follows.
pub struct Source {
    pub table: &'static str,
    /// In SQL, which rows the server holds. Others count as absent.
    pub live: &'static str,
    /// In SQL, which of those are loaded at the start. A row that changes is read whatever this says,
    /// so no change is missed because Postgres's clock is wrong.
    pub recent: &'static str,
    /// Reads an id and its row as a JSON object; `None` if the row is absent.
    pub read: fn(&str, Option<&str>) -> Reading,
    /// It holds run-time state, which nodes also tell each other of directly.
    pub is_state: bool,
}

const fn from_api(table: &'static str, read: fn(&str, Option<&str>) -> Reading) -> Source {
    Source { table, live: "true", recent: "true", read, is_state: false }
}

macro_rules! records {
    ($record:ident) => {
        Source { is_state: true, ..from_api($record::TABLE, |id, row| record(id, row, Row::$record)) }
    };
}

/// In the order in which they are best applied.
pub static TABLES: &[Source] = &[
    from_api("users", |id, row| provisioned(id, Provisioned::User(parse(row)?))),
    from_api("groups", |id, row| provisioned(id, Provisioned::Group(parse(row)?))),
    from_api("group_members", |id, row| {
        let (group, user) = pair(id)?;
        provisioned(group, Provisioned::Member { user, present: row.is_some() })
    }),
    from_api("functional_aliases", |id, row| provisioned(id, Provisioned::Alias(parse(row)?))),
    from_api("functional_alias_users", |id, row| {
        let (alias, user) = pair(id)?;
        provisioned(alias, Provisioned::AliasUser { user, present: row.is_some() })
    }),
    from_api("location_profiles", |id, row| provisioned(id, Provisioned::Profile(parse(row)?))),
    from_api("lines", |id, row| {
        provisioned(id, Provisioned::Line(parse::<Line>(row)?.as_ref().map(Line::measure).transpose()?))
    }),
    from_api("areas", area),
    from_api("alert_rules", |id, row| provisioned(id, Provisioned::Rule(parse(row)?))),
    from_api("document_settings", |id, row| {
        let settings = parse::<DocumentSettingsRow>(row)?.map(|row| row.settings);
        provisioned(id, Provisioned::DocumentSettings(settings))
    }),
    from_api("alert_amendments", |id, row| provisioned(id, Provisioned::Amendment(parse(row)?))),
    Source {
        table: Alert::TABLE,
        live: "true",
        recent: "ended_at IS NULL OR ended_at > now() - interval '10 minutes'",
        read: alert,
        is_state: true,
    },
    records!(Withdrawal),
    records!(GroupState),
    records!(Contact),
    records!(Binding),
    records!(Publication),
    records!(Affiliation),
    records!(Activation),
    records!(AliasBinding),
    records!(Subscription),
    records!(AreaState),
    Source { live: "state IN ('pending', 'delivered', 'cancelling')", ..records!(Delivery) },
    records!(Notice),
    records!(LocationQuery),
    records!(Anchor),
    records!(Doubt),
    Source {
        // An older one is in `positions` by now, or has been overtaken.
        recent: "received_at > now() - interval '10 minutes'",
        ..from_api("ground_positions", |id, row| {
            Ok(Change { row: Row::Ground(id.parse()?, parse(row)?), stamp: None })
        })
    },
    Source {
        // One that seems to have long to go was given while Postgres's clock was ahead.
        live: "outcome IS NULL AND expires_at > now() AND expires_at < now() + interval '1 minute'",
        ..from_api("orders", |id, row| Ok(Change { row: Row::Order(id.parse()?, parse(row)?), stamp: None }))
    },
];

impl Source {
    pub fn of(table: &str) -> Option<&'static Self> {
        TABLES.iter().find(|source| source.table == table)
    }
}

impl Change {
    /// A stored position, which counts only if it is newer than the one known.
    pub fn position(position: Position) -> Self {
        Self { row: Row::Position(Box::new(position)), stamp: None }
    }

    /// What another node has written.
    pub fn from_peer(write: &Write) -> Reading {
        let source = Source::of(&write.table)
            .filter(|source| source.is_state)
            .ok_or("it is no table of run-time state")?;
        let change = (source.read)(&write.id, write.whole_row().as_deref())?;
        Ok(Self { stamp: Some(write.at), ..change })
    }
}

fn parse<T: DeserializeOwned>(row: Option<&str>) -> serde_json::Result<Option<T>> {
    row.map(serde_json::from_str).transpose()
}

fn provisioned(id: &str, item: Provisioned) -> Reading {
    Ok(Change { row: Row::Provisioned(id.parse()?, Box::new(item)), stamp: None })
}

fn pair(id: &str) -> Result<(&str, Id), Box<dyn Error + Send + Sync>> {
    let (owner, user) = id.split_once('/').ok_or("the id has no slash")?;
    Ok((owner, user.parse()?))
}

fn area(id: &str, row: Option<&str>) -> Reading {
    let area = match parse(row)? {
        Some(area) => Some(Box::new(Area::compile(id.parse()?, area)?)),
        None => None,
    };
    provisioned(id, Provisioned::Area(area))
}

fn alert(id: &str, row: Option<&str>) -> Reading {
    let alert: Option<Box<Alert>> = parse(row)?;
    Ok(Change { stamp: alert.as_ref().map(|alert| alert.stamp()), row: Row::Alert(id.parse()?, alert) })
}

fn record<R: Record>(id: &str, row: Option<&str>, wrap: fn(Box<Update<R>>) -> Row) -> Reading {
    if let Some(row) = parse::<R>(row)? {
        return Ok(Change { stamp: Some(row.stamp()), row: wrap(Box::new(Update::Put(row))) });
    }
    let [owner, service, name] = id.splitn(3, '/').collect::<Vec<_>>()[..] else {
        return Err("the id does not start with an owner and a service".into());
    };
    let entity = Entity { id: owner.parse()?, service: service.parse()? };
    Ok(Change { row: wrap(Box::new(Update::Gone { entity, name: name.to_owned() })), stamp: None })
}
