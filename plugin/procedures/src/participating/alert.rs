//! Alerts and cancellations on their way from a client to the controlling function (§12.1.2.1).

use mcx_model::Permission;
use mcx_wire::{Outgoing, Refusal, info::Info, request::Emergency};

use super::{Originator, Relay};
use crate::{Server, Ticket, controlling::EmergencyRequest, courier::Purpose, server::Answer};

impl Server {
    pub(super) fn emergency(
        &mut self,
        ticket: Ticket,
        from: Originator,
        mut info: Info,
        emergency: Emergency,
    ) -> Answer {
        let (party, service) = (from.party().clone(), from.party().service);
        if let Some(report) =
            emergency.location.as_ref().filter(|_| from.user.may(Permission::ReportLocation))
        {
            self.take_fix(&from.client, report.fix, report.emergency);
        }
        // The body is no proof of who calls, nor of the alias that they hold.
        info.calling_user_id = Some(from.user.mc_id.clone());
        info.functional_alias =
            info.functional_alias.filter(|alias| self.active_aliases(&party).contains(alias));
        info.client_id = info.client_id.or_else(|| self.client_id_of(&from.client));

        let group = info
            .request_uri
            .as_ref()
            .and_then(|uri| self.directory.groups.find(uri, service))
            .map(|(group, _)| group.id);
        let is_raise = info.alert_ind == Some(true) && info.adhoc_alert_ind.is_none();
        if is_raise && !self.has_room_for(&party, group.as_ref()) {
            return Err(Refusal::TooManyAffiliations);
        }
        let remote = group.as_ref().and_then(|group| self.remote_controller(group, service));
        let Some(controller) = remote.filter(|_| info.adhoc_alert_ind.is_none()) else {
            self.settings.identities.controlling.as_ref().ok_or(Refusal::NoControllingFunction)?;
            return self.decide_emergency(EmergencyRequest { from, info, emergency }).map(Some);
        };
        // The request made here would have the ICSI, and so hide from that function that this one has none.
        if !emergency.has_icsi {
            return Err(Refusal::Denied(None));
        }
        let location = emergency.location.map(|report| report.relayed().body(service));
        let body = info.body(service).and(location);
        let request = Outgoing::from_function(
            "MESSAGE",
            service,
            &self.settings.identities.participating,
            controller,
            body,
        );
        let client_id = info.client_id.unwrap_or_else(|| from.client.address.to_string());
        let affiliate = group.filter(|_| is_raise).map(|group| (from.client, client_id, group));
        self.send_once(&party, Purpose::Relay(Relay::new(ticket, affiliate)), request);
        Ok(None)
    }
}
