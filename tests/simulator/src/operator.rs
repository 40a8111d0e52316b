//! What the operator does through the API: edits and actions, at any moment.

use std::time::Duration;

use chrono::TimeDelta;
use mcx_model::Order;
use serde_json::json;

use crate::{
    mix::pick,
    model::{Disturbance, Given},
    node::Path,
    provisioning::{ALIASES, AREAS, Area, GROUPS},
    world::{Event, Round, World, note},
};

/// As in the API.
const ORDER_LIFETIME: TimeDelta = TimeDelta::seconds(8);
const NUDGE_AFTER: Duration = Duration::from_secs(6);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edit {
    Membership,
    DeleteUser,
    UserService,
    UserRights,
    McId,
    PublicId,
    DeleteGroup,
    GroupId,
    GroupAlerts,
    OpenGroup,
    Area,
    DeleteArea,
    DeleteAliases,
    AliasUser,
    Profile,
    RaiseAlert,
    CancelAlert,
    Affiliate,
    Deaffiliate,
    DeactivateAlias,
    RequestLocation,
}

impl Edit {
    #[rustfmt::skip]
    pub const ALL: &[Self] = &[
        Self::Membership, Self::DeleteUser, Self::UserService, Self::UserRights, Self::McId, Self::PublicId,
        Self::DeleteGroup, Self::GroupId, Self::GroupAlerts, Self::OpenGroup, Self::Area, Self::Area, Self::DeleteArea,
        Self::DeleteAliases, Self::AliasUser, Self::Profile, Self::RaiseAlert, Self::CancelAlert, Self::Affiliate,
        Self::Deaffiliate, Self::DeactivateAlias, Self::RequestLocation,
    ];
}

impl World {
    pub fn operate(&mut self, round: Round) {
        let (edit, user, group) = (
            pick(&mut self.rng, &self.mix.edits),
            self.rng.usize(..self.mix.users),
            self.rng.usize(..GROUPS),
        );
        match (self.order_for(edit, user, group), round) {
            (Some(order), _) => self.give_order(order, round),
            (None, Round::Turmoil) => self.edit(edit, user, group),
            (None, Round::Outage) => return,
        }
        self.summary.edits += 1;
        self.notify_nodes(None);
    }

    fn order_for(&mut self, edit: Edit, user: usize, group: usize) -> Option<Order> {
        let id = |text: &str| text.parse().expect("it is an id");
        let (service, user, group) =
            (self.provisioning.users[user].service, id(&format!("u{user}")), id(&format!("g{group}")));
        Some(match edit {
            Edit::RaiseAlert => {
                Order::RaiseAlert { service, group, originator: user, details: Default::default() }
            }
            Edit::CancelAlert => {
                let outstanding =
                    self.postgres.all("alerts").into_iter().filter(|alert| alert["ended_at"].is_null());
                Order::CancelAlert {
                    alert: id(self.rng.choice(outstanding.collect::<Vec<_>>())?["id"].as_str()?),
                    actor: None,
                    by: None,
                }
            }
            Edit::Affiliate => Order::Affiliate { service, user, group },
            Edit::Deaffiliate => Order::Deaffiliate { service, user, group },
            Edit::DeactivateAlias => Order::DeactivateAlias { service, user, alias: id(ALIASES[0]) },
            Edit::RequestLocation => Order::RequestLocation { service, user },
            _ => return None,
        })
    }

    pub fn give_order(&mut self, order: Order, round: Round) {
        let id = format!("order{}", self.summary.edits);
        let alert = if let Order::CancelAlert { alert, .. } = &order {
            self.postgres.get("alerts", alert)
        } else {
            None
        };
        note!(
            self,
            "the operator gives {id}: {order:?} {}",
            alert.as_ref().map(|alert| alert["originator"].to_string()).unwrap_or_default()
        );
        let row =
            json!({"order": order, "expires_at": self.postgres_time() + ORDER_LIFETIME, "outcome": null});
        self.postgres.provision("orders", &id, Some(row));
        let must_be_answered =
            round == Round::Outage && self.nodes.iter().any(|node| node.path == Path::Open);
        self.model.orders.push(Given { id: id.clone(), order, alert, at: self.now, must_be_answered });
        self.schedule(NUDGE_AFTER, Event::Nudge(id));
    }

    /// The API has the nodes look again at an order that is overdue.
    pub fn nudge(&mut self, id: &str) {
        if self.postgres.get("orders", id).is_some_and(|order| order["outcome"].is_null()) {
            self.postgres.touch("orders", id);
            self.notify_nodes(None);
        }
    }

    fn edit(&mut self, edit: Edit, user: usize, group: usize) {
        let (before, now) = (self.provisioning.clone(), self.time());
        // What has been taken away is more often given back.
        let is_on = self.rng.u8(..3) > 0;
        let (area, all) = (self.rng.usize(..AREAS), &mut self.provisioning);
        match edit {
            Edit::Membership => all.groups[group].members[user] = is_on,
            Edit::DeleteUser => all.users[user].exists = is_on,
            Edit::UserService => all.users[user].has_service = is_on,
            Edit::UserRights => all.users[user].has_rights = is_on,
            Edit::McId => all.users[user].renamed += 1,
            Edit::PublicId => all.users[user].renumbered += 1,
            Edit::DeleteGroup => all.groups[group].exists = is_on,
            Edit::GroupId => all.groups[group].renamed += 1,
            Edit::GroupAlerts => all.groups[group].takes_alerts = is_on,
            Edit::OpenGroup => all.groups[group].is_open ^= true,
            Edit::Area => all.areas[area] = Some(Area::draw(&mut self.rng, self.mix.users, now)),
            Edit::DeleteArea => all.areas[area] = None,
            Edit::DeleteAliases => all.has_aliases = is_on,
            Edit::AliasUser => all.users[user].may_hold_aliases = is_on,
            Edit::Profile => all.reporting_period_s = is_on.then(|| self.rng.u32(2..20)),
            _ => return,
        }
        // An area cannot outlive its group.
        for area in &mut all.areas {
            area.take_if(|area| !all.groups[area.group].exists);
        }
        all.store(&mut self.postgres);
        match edit {
            Edit::Area | Edit::DeleteArea => {
                note!(self, "== the operator sets a{area} to {:?}", self.provisioning.areas[area])
            }
            _ => note!(self, "== the operator edits {edit:?} of u{user} or g{group}, on: {is_on}"),
        }
        Disturbance::between(&before, &self.provisioning)
            .into_iter()
            .for_each(|change| self.model.note_disturbance(change, self.now));
        self.reprogram_radios(&before);
    }
}
