//! What an operator can ask a running node.

use mcx_wire::{Service, Time, info::Info};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    agenda::Agenda,
    area_notices::{AreaNotices, is_due},
    deliveries::{self, Deliveries},
    doubts::Doubts,
    records::{Alert, Entity, Progress},
    self_test::SelfTest,
    sending::Sending,
    situation::Situation,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Query {
    Status,
    Alerts,
    /// A user, by id, MC ID or public user identity.
    Client(String),
}

pub(crate) struct View<'a> {
    pub(crate) now: Time,
    pub(crate) parts: deliveries::View<'a>,
    pub(crate) sending: &'a Sending,
    pub(crate) area_notices: &'a AreaNotices,
    pub(crate) deliveries: &'a Deliveries,
    pub(crate) doubts: &'a Doubts,
    pub(crate) agenda: &'a Agenda,
    pub(crate) self_test: &'a SelfTest,
}

impl View<'_> {
    /// The answer, or `None` if there is no such user.
    pub(crate) fn answer(&self, query: &Query) -> Option<Value> {
        match query {
            Query::Status => Some(self.status()),
            Query::Alerts => {
                let mut alerts: Vec<_> = self.parts.situation.alerts.outstanding().collect();
                alerts.sort_by_key(|alert| &alert.id);
                Some(alerts.into_iter().map(|alert| self.alert(alert)).collect())
            }
            Query::Client(name) => {
                let found: Vec<_> =
                    Service::ALL.into_iter().filter_map(|service| self.user_called(name, service)).collect();
                (!found.is_empty()).then(|| found.iter().map(|user| self.user(user)).collect())
            }
        }
    }

    fn status(&self) -> Value {
        let Situation { directory, alerts, areas, positions, .. } = self.parts.situation;
        json!({
            "node": directory.settings().node,
            "other_nodes": self.parts.cluster.membership().peers.len(),
            "users": directory.users().len(),
            "groups": directory.groups().len(),
            "areas": areas.all().len(),
            "lines": positions.network().len(),
            "clients": self.parts.clients.contacts().entity_count(),
            "positions": positions.len(),
            "outstanding_alerts": alerts.outstanding().count(),
            "requests_in_flight": self.sending.in_flight().len(),
            "users_to_reconcile": self.agenda.backlog().max(positions.has_stale().into()),
            "self_test": match (&directory.settings().self_test, self.self_test.was_heard()) {
                (None, _) => "off",
                (_, None) => "sent",
                (_, Some(true)) => "heard",
                (_, Some(false)) => "unheard",
            },
            "users_in_doubt": self.doubts.table().entity_count(),
        })
    }

    fn alert(&self, alert: &Alert) -> Value {
        let count = |state| {
            let rows = self.deliveries.in_series(alert.service, &alert.series());
            rows.filter(|row| row.alert == alert.id && row.state == state).count()
        };
        json!({
            "id": alert.id, "service": alert.service, "group": alert.group, "group_uri": alert.group_uri,
            "originator": alert.originator, "raised_at": alert.raised_at,
            "delivered": count(Progress::Delivered), "pending": count(Progress::Pending),
        })
    }

    fn user_called(&self, name: &str, service: Service) -> Option<Entity> {
        let directory = self.parts.situation.directory;
        if directory.users().get(name, service).is_some() {
            return Some(Entity { id: name.parse().ok()?, service });
        }
        let uri = name.parse().ok()?;
        let by_mc_id = directory.users().find(&uri, service).map(|(user, _)| user);
        by_mc_id.or_else(|| {
            Some(
                self.parts
                    .clients
                    .identify(directory, self.now, service, &uri, &Info::default())?
                    .client
                    .user,
            )
        })
    }

    fn user(&self, user: &Entity) -> Value {
        let deliveries::View { situation, clients, .. } = self.parts;
        let described = clients.bound_addresses(situation.directory, user).into_iter().map(|address| {
            let client = user.at(&address);
            let areas = self.area_notices.at(&client).map(|state| {
                json!({"kind": state.kind, "group": state.group, "area": state.inside(), "acknowledged": !is_due(state)})
            });
            json!({
                "public_id": address,
                "node": clients.contact(&client).map(|contact| &contact.node),
                "position": situation.positions.latest(&client).map(|tracked| tracked.track.fix()),
                "areas": areas.collect::<Value>(),
            })
        });
        let affiliations = situation
            .affiliations
            .table()
            .of(user)
            .iter()
            .map(|row| json!({"group": row.group, "client_id": row.client_id, "status": row.status}));
        json!({
            "user": user.id,
            "service": user.service,
            "clients": described.collect::<Value>(),
            "affiliations": affiliations.collect::<Value>(),
            "functional_aliases": situation.aliases.active(situation.directory, user),
        })
    }
}
