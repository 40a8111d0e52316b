//! Receipts (§6.3.3.1.20), by which a client learns how its own alert stands.

use std::sync::Arc;

use mcx_wire::info::Info;

use super::Controlling;
use crate::{
    clients::Standing,
    messages::EmergencyRequest,
    notices::Message,
    records::{Alert, Client, OwnAlert, Series},
};

/// A client stays in cancel-pending until it has its receipt, so that is offered for a long time.
const RECEIPT_LIFETIME_S: u32 = 86_400;

impl Controlling<'_> {
    pub(super) fn confirm_alert(&mut self, raiser: &Client, alert: &Alert) {
        let indicators = match alert.group {
            Some(_) => Info { alert_ind: Some(true), alert_ind_rcvd: Some(true), ..Info::default() },
            None => Info {
                adhoc_alert_ind: Some(true),
                adhoc_alert_ind_rcvd: Some(true),
                adhoc_criteria: alert.criteria.clone(),
                ..Info::default()
            },
        };
        let own_alert = Some(OwnAlert { series: alert.series(), stands: true });
        self.queue_receipt(
            raiser,
            &alert.series(),
            // Its end will name this MC ID, so a radio that has been given another must not take it for its own.
            Info {
                request_uri: Some(alert.originator_uri.clone()),
                client_id: alert.client_id.clone(),
                ..indicators
            },
            own_alert,
        );
    }

    pub(super) fn confirm_cancellation(
        &mut self,
        request: &EmergencyRequest,
        series: Series,
        indicators: Info,
        ends_own_alert: bool,
    ) {
        let own_alert = ends_own_alert.then(|| OwnAlert { series: series.clone(), stands: false });
        let info = Info { client_id: request.info.client_id.clone(), ..indicators };
        self.queue_receipt(&request.from.client, &series, info, own_alert);
    }

    /// A client that has restarted has forgotten its own alerts too, and could not cancel them.
    pub(crate) fn confirm_alerts_again(&mut self, client: &Client) {
        self.outstanding_from(client).iter().for_each(|alert| self.confirm_alert(client, alert));
    }

    /// Confirms the client's outstanding alerts in the series again, and says whether it has any.
    pub(crate) fn confirm_series_again(&mut self, client: &Client, series: &Series) -> bool {
        let mut own = self.outstanding_from(client);
        own.retain(|alert| alert.series() == *series);
        own.iter().for_each(|alert| self.confirm_alert(client, alert));
        !own.is_empty()
    }

    /// Tells a client once more how a series stands, if it is its user's own.
    pub(crate) fn repeat_own_alert(&mut self, client: &Client, series: &Series) {
        if self.confirm_series_again(client, series) {
            return;
        }
        let latest = self.alerts.history(client.user.service, series).next();
        if let Some(alert) = latest.filter(|alert| alert.originator == client.user.id) {
            self.deliveries.tell_raiser(self.step, client, alert);
        }
    }

    /// With those that it raised under the user's earlier `public_id`.
    fn outstanding_from(&self, client: &Client) -> Vec<Arc<Alert>> {
        let renumbered = Standing::Renumbered(client.address.clone());
        let is_the_client = |raiser: Client| {
            raiser == *client || self.clients.standing(self.directory, &raiser) == renumbered
        };
        let raised = self.alerts.raised_by(&client.user);
        raised.filter(|alert| alert.raiser().is_some_and(is_the_client)).cloned().collect()
    }

    fn queue_receipt(&mut self, client: &Client, series: &Series, info: Info, own_alert: Option<OwnAlert>) {
        let Some(profile) = self.directory.users().of(&client.user) else { return };
        let device = info.client_id.as_deref().unwrap_or_default();
        let topic = ["receipt", &series.group.key(), &series.originator.key(), device].join(" ");
        let receipt = Info {
            request_uri: info.request_uri.clone().or(Some(profile.mc_id.clone())),
            calling_group_id: Some(series.group.clone()),
            ..info
        };
        let (from, body) = (self.directory.controlling_psi().clone(), receipt.body(client.user.service));
        self.notices.queue(
            self.step,
            Message { to: client.clone(), topic, from, body, lifetime_s: RECEIPT_LIFETIME_S, own_alert },
        );
    }
}
