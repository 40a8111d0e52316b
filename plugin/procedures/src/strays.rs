//! Requests that were abandoned because their next hop had failed.
//!
//! A hop that was only frozen or cut off may still pass such a request on, after newer ones that went
//! another way. If it says what no longer holds, the client is told again how things stand.

use crate::{
    Map,
    alerts::Alerts,
    area_notices::{self, AreaNotices},
    deliveries::Deliveries,
    notices,
    records::{Belief, Client, Progress},
    sending::Purpose,
};

/// How things stand now.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) alerts: &'a Alerts,
    pub(crate) deliveries: &'a Deliveries,
    pub(crate) area_notices: &'a AreaNotices,
}

/// By the number of the request.
#[derive(Debug, Default)]
pub(crate) struct Strays(Map<u64, (Client, Purpose)>);

impl Strays {
    pub(crate) fn keep(&mut self, number: u64, client: Client, purpose: Purpose) {
        self.0.insert(number, (client, purpose));
    }

    pub(crate) fn forget(&mut self, number: u64) {
        self.0.remove(&number);
    }

    /// What the request would make its client believe, if that is wrong by now.
    pub(crate) fn outdated(&self, view: View<'_>, number: u64) -> Option<(Client, Belief)> {
        let (client, purpose) = self.0.get(&number)?;
        let stands = |series| view.alerts.current(client.user.service, series).is_some();
        let belief = match purpose {
            Purpose::Alert(sent) => {
                let series = sent.series();
                let is_outdated = match sent.state {
                    Progress::Pending => {
                        view.deliveries.at(client, &series).all(|row| row.state == Progress::Cancelling)
                    }
                    _ => view.alerts.current(sent.service, &series).is_some(),
                };
                is_outdated.then(|| Belief::Alert(sent.clone()))
            }
            Purpose::Area(sent) => {
                let stream = area_notices::stream_of(sent);
                let mut states = view.area_notices.at(client);
                let held = states.find(|state| area_notices::stream_of(state) == stream);
                let is_inside = held.is_some_and(|state| state.inside().is_some());
                (is_inside != sent.inside().is_some()).then(|| Belief::Area(sent.clone()))
            }
            Purpose::Notice(sent) => {
                let own = sent.own_alert.as_ref()?;
                notices::belief_of(sent).filter(|_| own.stands != stands(&own.series))
            }
            _ => None,
        };
        Some((client.clone(), belief?))
    }
}
