//! What an operator can ask a running node.

use mcx_wire::Service;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    Server,
    state::{Party, records::Progress},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Query {
    Status,
    Alerts,
    /// A user, by id, MC ID or public user identity.
    Client(String),
}

impl Server {
    /// The answer, or `None` if there is no such user.
    pub fn query(&self, query: &Query) -> Option<Value> {
        match query {
            Query::Status => Some(self.status()),
            Query::Alerts => Some(self.outstanding_alerts()),
            Query::Client(name) => {
                let found: Vec<_> =
                    Service::ALL.into_iter().filter_map(|service| self.user_called(name, service)).collect();
                (!found.is_empty()).then(|| found.iter().map(|party| self.client_status(party)).collect())
            }
        }
    }

    fn status(&self) -> Value {
        json!({
            "node": self.settings.node,
            "other_nodes": self.cluster.peers.len(),
            "users": self.directory.users.len(),
            "groups": self.directory.groups.len(),
            "areas": self.areas.all().len(),
            "clients": self.tables.clients.party_count(),
            "positions": self.tracks.len(),
            "outstanding_alerts": self.alerts.outstanding().count(),
            "requests_in_flight": self.courier.in_flight(),
            "users_to_reconcile": self.agenda.backlog().max(self.tracks.has_stale().into()),
        })
    }

    fn outstanding_alerts(&self) -> Value {
        let mut alerts: Vec<_> = self.alerts.outstanding().collect();
        alerts.sort_by_key(|alert| &alert.id);
        let summaries = alerts.into_iter().map(|alert| {
            let key = alert.group_uri.key();
            let count = |state| {
                self.tables
                    .deliveries
                    .about(alert.service, &key)
                    .filter(|row| row.alert == alert.id && row.state == state)
                    .count()
            };
            json!({
                "id": alert.id, "service": alert.service, "group": alert.group, "group_uri": alert.group_uri,
                "originator": alert.originator, "raised_at": alert.raised_at,
                "delivered": count(Progress::Delivered), "pending": count(Progress::Pending),
            })
        });
        summaries.collect()
    }

    fn user_called(&self, name: &str, service: Service) -> Option<Party> {
        let by_id = name
            .parse()
            .ok()
            .map(|id| Party { id, service })
            .filter(|party| self.directory.users.of(party).is_some());
        by_id.or_else(|| {
            let uri = name.parse().ok()?;
            let by_mc_id = self.directory.users.find(&uri, service).map(|(party, _)| party);
            by_mc_id.or_else(|| Some(self.identify(service, &uri, &Default::default())?.client.party))
        })
    }

    fn client_status(&self, party: &Party) -> Value {
        let tables = &self.tables;
        let clients = self.bound_addresses(party).into_iter().map(|address| {
            let client = party.at(&address);
            let areas = tables.area_states.of(party).iter().filter(|state| state.address == address).map(|state| {
                json!({"kind": state.kind, "group": state.group, "area": state.inside(), "acknowledged": !state.is_owed()})
            });
            json!({
                "public_id": address,
                "node": self.contact(&client).map(|contact| &contact.node),
                "position": self.tracks.get(&client).map(|tracked| tracked.track.fix()),
                "areas": areas.collect::<Value>(),
            })
        });
        let affiliations = tables.affiliations.of(party).iter();
        json!({
            "user": party.id,
            "service": party.service,
            "clients": clients.collect::<Value>(),
            "affiliations": affiliations.map(|row| json!({"group": row.group, "client_id": row.client_id, "status": row.status})).collect::<Value>(),
            "functional_aliases": self.active_aliases(party),
        })
    }
}
