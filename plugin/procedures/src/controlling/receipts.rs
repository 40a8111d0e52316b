//! Receipts (§6.3.3.1.20), by which a client learns how its own alert stands.

use std::sync::Arc;

use mcx_model::Id;
use mcx_wire::{Response, info::Info};

use super::Controlling;
use crate::{
    clients::Standing,
    messages::EmergencyRequest,
    notices::Message,
    recently_told::LATE_NEWS,
    records::{Alert, Client, Delivery, Filed, Notice, OwnAlert, Progress, Series},
    table::Origin,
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
    fn confirm_series_again(&mut self, client: &Client, series: &Series) -> bool {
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

    /// Has the client that raised an alert told of its end.
    pub(super) fn tell_raiser(&mut self, alert: &Alert) {
        if let Some(raiser) = self.raiser_of(alert) {
            self.deliveries.tell_raiser(self.step, &raiser, alert);
        }
    }

    /// The client that raised the alert, at its new address if it has been moved to another `public_id` since.
    fn raiser_of(&self, alert: &Alert) -> Option<Client> {
        let raiser = alert.raiser()?;
        match self.clients.standing(self.directory, &raiser) {
            Standing::Renumbered(address) if self.clients.contact(&raiser).is_none() => {
                Some(raiser.user.at(&address))
            }
            _ => Some(raiser),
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
        // The receipt for the end of an emergency must not replace one for an alert.
        let kind = if info.emergency_ind_rcvd.is_some() { "emergency-receipt" } else { "receipt" };
        let topic = [kind, &series.group.key(), &series.originator.key(), device].join(" ");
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

/// Two nodes may each tell a raiser how its alert stands, and the older word may arrive last. Wherever
/// that can have happened, the raiser is told once more.
impl Controlling<'_> {
    /// Takes an alert that is stored elsewhere, and says whether it counted.
    pub(crate) fn take_alert(&mut self, id: &Id, alert: Option<Alert>, origin: Origin) -> bool {
        let was_outstanding = self.alerts.get(id).map(|held| held.is_outstanding());
        let counts = self.alerts.apply(self.step, id, alert, origin);
        let is_news = |alert: &&Arc<Alert>| Some(alert.is_outstanding()) != was_outstanding;
        let Some(alert) = self.alerts.get(id).filter(is_news).cloned() else { return counts };
        let series = alert.series();
        if self.step.age_of(alert.stamp()) > LATE_NEWS
            && let Some(raiser) = self.raiser_of(&alert)
        {
            self.repeat_own_alert(&raiser, &series);
        }
        for client in self.recently_told.after(alert.stamp(), &series) {
            self.repeat_own_alert(&client, &series);
        }
        counts
    }

    /// Takes the response to an alert notification or a cancellation.
    pub(crate) fn take_delivery_response(&mut self, sent: Delivery, response: &Response) {
        let (client, series) = (sent.client(), sent.series());
        let is_own_end = sent.state == Progress::Cancelling && self.is_about_own_alert(&sent);
        let group = self.alerts.get(&sent.alert).and_then(|alert| alert.group.clone());
        self.deliveries.handle_response(self.step, sent, group, response);
        // It may have overtaken another node's receipt for a newer alert, known here by now or soon.
        if is_own_end && !self.confirm_series_again(&client, &series) {
            self.recently_told.note(self.step, client, series);
        }
    }

    fn is_about_own_alert(&self, delivery: &Delivery) -> bool {
        match self.alerts.get(&delivery.alert) {
            Some(alert) => alert.originator == delivery.user,
            None => {
                let profile = self.directory.users().of(&delivery.entity());
                profile.is_some_and(|profile| profile.mc_id == delivery.originator_uri)
            }
        }
    }

    /// Takes the response to a stored MESSAGE, which may be a receipt.
    pub(crate) fn take_notice_response(&mut self, sent: &Notice, response: &Response) {
        let was_claimed = self.notices.handle_response(self.step, sent, response);
        let Some(OwnAlert { series, stands }) = &sent.own_alert else { return };
        let client = sent.entity().at(&sent.address);
        let is_outdated = *stands != self.alerts.current(sent.service, series).is_some();
        let is_being_corrected = self.notices.receipts(&client, series).next().is_some()
            || self.deliveries.at(&client, series).next().is_some();
        let may_have_overtaken = is_outdated && !is_being_corrected && !self.cluster.is_alone();
        if may_have_overtaken || !was_claimed {
            self.repeat_own_alert(&client, series);
        } else {
            self.recently_told.note(self.step, client, series.clone());
        }
    }
}
