//! Location reports (§13.2.4), requests (§13.2.3) and configuration (§13.2.2).

use chrono::TimeDelta;
use mcx_geofence::{Outcome, Point, Subject};
use mcx_model::Permission;
use mcx_wire::{
    Outgoing, Refusal, Response, Service, Uri,
    body::digest,
    info::Info,
    location::{Configuration, Fix, LocationRequest, Report, Reporting},
};

use super::Originator;
use crate::{
    Server,
    courier::{Purpose, lane},
    state::{
        Client, Party,
        records::{Contact, LocationQuery},
        tracks::{Shortcut, Slot},
    },
};

/// A stored position that is older is not passed on; the client is asked instead.
const FRESH: TimeDelta = TimeDelta::seconds(30);
/// How long a request for a position, or its answer, is worth delivering.
const REQUEST_LIFETIME_S: u32 = 60;
/// For authorised clients whose user has no location profile. Some clients report at the minimum
/// interval whatever the period, so the two are alike.
const DEFAULT_REPORTING: Reporting =
    Reporting { minimum_interval_s: 10, period_s: Some(10), distance_m: None };

impl Server {
    /// TS 24.282 §17.2.4: authorise, use the location, then look at both kinds of area.
    pub(super) fn report(&mut self, from: &Originator, report: &Report) -> Result<(), Refusal> {
        if !from.user.may(Permission::ReportLocation) {
            return Err(Refusal::NotAuthorised);
        }
        self.take_fix(&from.client, report.fix, report.emergency);
        for query in self
            .tables
            .location_queries
            .select(from.party(), |query| report.id.as_deref() == Some(&query.serial))
        {
            self.delete(&query);
            let requester = Party::new(&query.requester, query.service).at(&query.requester_address);
            self.pass_on(&requester, &query.request, &from.user.mc_id, report);
        }
        Ok(())
    }

    pub(crate) fn take_fix(&mut self, client: &Client, fix: Option<Fix>, emergency: bool) {
        let was_here = self.hear_from(client, true);
        if let Some(fix) = fix
            && let Outcome::Moved { from } = self.tracks.advance(client, fix, emergency, self.now)
        {
            // Another node has judged the way since this one's last fix.
            self.moved(client, from.filter(|_| was_here));
        }
    }

    fn moved(&mut self, client: &Client, from: Option<Point>) {
        self.judge_position(client, from);
        if self.adhoc_concern_changed(client) {
            self.agenda.touch(client.party.clone());
        }
    }

    /// Notes what the client's next report may leave out of [`take_fix`](Self::take_fix), and gives its slot.
    pub(crate) fn open_shortcut(&mut self, client: &Client) -> Slot {
        let (party, slot) = (&client.party, self.tracks.slot(client));
        let is_followed = self.areas.follows_anybody() && self.is_followed(&party.id);
        let shortcut = match is_followed || !self.tables.area_states.of(party).is_empty() {
            _ if self.courier.has_lanes(party) => Shortcut::None,
            true => Shortcut::Known,
            false => Shortcut::Clear,
        };
        self.tracks.at_mut(slot).into_iter().for_each(|tracked| tracked.shortcut = shortcut);
        slot
    }

    /// Most reports touch nothing but their own track and the index of areas. Returns false, having done
    /// nothing, if this one must take the long way.
    pub(crate) fn take_fix_by_shortcut(
        &mut self,
        slot: Slot,
        service: Service,
        sender: &Uri,
        fix: Option<Fix>,
        emergency: bool,
    ) -> bool {
        let shortcut = self.tracks.shortcut(slot, service, sender);
        if let Some(fix) = fix.filter(|_| shortcut > Shortcut::None)
            && let Some(Outcome::Moved { from }) = self.tracks.advance_at(slot, fix, emergency, self.now)
            && let Some(tracked) = self.tracks.at(slot)
        {
            let place = Subject { track: Some(&tracked.track), came_from: from, ..Subject::default() };
            if shortcut < Shortcut::Clear
                || !self.alerts.adhoc.is_empty()
                || self.areas.near(&place).next().is_some()
            {
                self.moved(&tracked.client.clone(), from);
            }
        }
        shortcut > Shortcut::None
    }

    /// §13.2.3.2: a user asks where others are.
    pub(super) fn request_locations(
        &mut self,
        from: &Originator,
        info: &Info,
        request: &LocationRequest,
        targets: &[Uri],
    ) -> Result<Response, Refusal> {
        let service = from.party().service;
        if targets.is_empty() && info.location_of_functional_alias.is_none() {
            return Err(Refusal::NoLocationTarget);
        }
        if !from.user.may(Permission::RequestLocation) {
            return Err(Refusal::LocationRequestDenied);
        }
        let mut parties: Vec<Party> =
            targets.iter().filter_map(|uri| Some(self.directory.users.find(uri, service)?.0)).collect();
        if let Some((alias, _)) = info
            .location_of_functional_alias
            .as_ref()
            .and_then(|uri| self.directory.aliases.find(uri, service))
        {
            parties.extend(self.tables.activations.parties_about(service, &alias.id));
        }
        parties.sort();
        parties.dedup();
        for target in parties {
            let Some(user) =
                self.directory.users.of(&target).filter(|user| user.may(Permission::ReportLocation)).cloned()
            else {
                continue;
            };
            let known = self
                .bound_addresses(&target)
                .into_iter()
                .filter_map(|address| self.tracks.get(&target.at(&address)));
            match known.max_by_key(|known| known.track.received()) {
                Some(known) if !request.refresh && self.now - known.track.received() < FRESH => {
                    let fix = Fix {
                        time: known.track.fix().time.or(Some(known.track.received())),
                        ..*known.track.fix()
                    };
                    let report = Report { emergency: known.emergency, fix: Some(fix), ..Report::default() };
                    self.pass_on(&from.client, request, &user.mc_id, &report);
                }
                _ => {
                    // Several people may be waiting; one request to the client serves them all.
                    let waiting =
                        self.tables.location_queries.of(&target).first().map(|query| query.serial.clone());
                    let serial = waiting.unwrap_or_else(|| self.new_id());
                    self.poll(&target, &serial);
                    self.put(LocationQuery {
                        user: target.id,
                        service,
                        serial,
                        requester: from.party().id.clone(),
                        requester_address: from.client.address.clone(),
                        request: request.clone(),
                        expires_at: self.after(REQUEST_LIFETIME_S),
                    });
                }
            }
        }
        Ok(Response::ok())
    }

    /// §13.2.3.1: asks each of the user's clients for a report. Returns whether there is any.
    pub(crate) fn poll(&mut self, party: &Party, request_id: &str) -> bool {
        let Some(user) = self.directory.users.of(party) else { return false };
        let request = LocationRequest::new(request_id.to_owned()).body(party.service);
        let body = Info::to(&user.mc_id).body(party.service).and(Some(request));
        let addresses = self.bound_addresses(party);
        for address in &addresses {
            let function = self.settings.identities.participating.clone();
            self.owe(
                &party.at(address),
                "location-request".into(),
                function,
                body.clone(),
                REQUEST_LIFETIME_S,
            );
        }
        !addresses.is_empty()
    }

    fn pass_on(&mut self, requester: &Client, request: &LocationRequest, target: &Uri, report: &Report) {
        let passes = request.filter.as_ref().is_none_or(|(area, inside)| {
            let shape = self.areas.get(area).and_then(|area| area.fence.shape.as_ref());
            shape.zip(report.fix).is_some_and(|(shape, fix)| shape.contains((&fix).into()) == *inside)
        });
        let Some(user) = self.directory.users.of(&requester.party).filter(|_| passes) else { return };
        let service = requester.party.service;
        let report =
            Report { id: Some(request.id.clone()), reporting_uri: Some(target.clone()), ..report.relayed() };
        let body = Info::to(&user.mc_id).body(service).and(Some(report.body(service)));
        let function = self.settings.identities.participating.clone();
        self.owe(requester, format!("location {}", target.key()), function, body, REQUEST_LIFETIME_S);
    }

    /// Sends the reporting configuration until the client has acknowledged the current one.
    pub(crate) fn send_configuration(&mut self, client: &Client) {
        let party = &client.party;
        let (Some(user), Some(contact)) = (self.directory.users.of(party), self.contact(client)) else {
            return;
        };
        let profile = self.directory.profiles.get(user.location_profile.as_deref().unwrap_or("default"));
        let (normal, emergency) = match profile {
            // One that asks for nothing stops the reports.
            _ if !user.may(Permission::ReportLocation) && contact.configured.is_some() => (None, None),
            _ if !user.may(Permission::ReportLocation) => return,
            Some(profile) => (Some(profile.normal), profile.emergency.or(Some(profile.normal))),
            None if contact.configured.is_some() || self.bindings_at(client).next().is_some() => {
                (Some(DEFAULT_REPORTING), Some(DEFAULT_REPORTING))
            }
            None => return,
        };
        let configuration = Configuration { update: false, normal, emergency }.body(party.service);
        let content = digest(&configuration.text);
        let (digest, lane) = (format!("{content:016x}"), lane(&client.address, "configuration"));
        if contact.configured.as_ref() == Some(&digest) {
            return;
        }
        let body = Info::to(&user.mc_id).body(party.service).and(Some(configuration));
        if self.may_send(party, &lane, content) {
            let request = Outgoing::from_function(
                "MESSAGE",
                party.service,
                &self.settings.identities.participating,
                &client.address,
                body,
            );
            self.send(
                party,
                lane,
                content,
                Purpose::Configuration { address: client.address.clone(), digest },
                request,
            );
        }
    }

    pub(crate) fn configuration_landed(&mut self, client: &Client, digest: String, response: &Response) {
        if let Some(contact) = self.contact(client).filter(|_| response.is_success()).cloned() {
            self.put(Contact { configured: Some(digest), ..contact });
        }
    }
}
