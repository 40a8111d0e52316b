//! Location requests (§13.2.3) and the reporting configuration (§13.2.2).

use chrono::TimeDelta;
use mcx_model::{Compatibility, Permission};
use mcx_wire::{
    Outgoing, Refusal, Uri,
    body::digest,
    info::Info,
    location::{Configuration, Fix, LocationRequest, Report, Reporting},
};

use crate::{
    clients::{Clients, Originator},
    directory::Directory,
    notices::Message,
    records::{Client, Entity, LocationQuery, Update, Version},
    sending::{Purpose, Sending, Stream, Topic},
    situation::Situation,
    step::Step,
    table::{Origin, Table},
};

/// A stored position that is older is not passed on; the client is asked instead.
const FRESH: TimeDelta = TimeDelta::seconds(30);
/// How long a request for a position, or its answer, is worth delivering.
const REQUEST_LIFETIME_S: u32 = 60;
/// For authorised clients whose user has no location profile. Some clients report at the minimum
/// interval whatever the period, so the two are alike.
const DEFAULT_REPORTING: Reporting =
    Reporting { minimum_interval_s: 10, period_s: Some(10), distance_m: None, serving_cell: false };

/// A user asks where others are.
#[derive(Clone, Copy)]
pub(crate) struct Inquiry<'a> {
    pub(crate) from: &'a Originator,
    pub(crate) request: &'a LocationRequest,
    pub(crate) targets: &'a [Uri],
    pub(crate) alias: Option<&'a Uri>,
}

/// The inquiries that wait for a client's next report.
#[derive(Debug, Default)]
pub(crate) struct LocationQueries(Table<LocationQuery>);

impl LocationQueries {
    pub(crate) fn table(&self) -> &Table<LocationQuery> {
        &self.0
    }

    /// §13.2.3.2. Gives the answers that are known already, and the requests for the others.
    pub(crate) fn inquire(
        &mut self,
        step: &mut Step,
        situation: Situation<'_>,
        clients: &Clients,
        inquiry: &Inquiry<'_>,
    ) -> Result<Vec<Message>, Refusal> {
        let mut messages = Vec::new();
        let (Inquiry { from, request, .. }, directory) = (*inquiry, situation.directory);
        for target in targets_of(situation, inquiry)? {
            let Some(profile) =
                directory.users().of(&target).filter(|profile| profile.may(Permission::ReportLocation))
            else {
                continue;
            };
            let addresses = clients.bound_addresses(directory, &target);
            let known =
                addresses.iter().filter_map(|address| situation.positions.latest(&target.at(address)));
            let latest = known.max_by_key(|known| known.track.received());
            if let Some(known) =
                latest.filter(|known| !request.refresh && step.time() - known.track.received() < FRESH)
            {
                let fix = Fix {
                    time: known.track.fix().time.or(Some(known.track.received())),
                    ..*known.track.fix()
                };
                let report = Report { emergency: known.emergency, fix: Some(fix), ..Report::default() };
                let report = Report { reporting_uri: Some(profile.mc_id.clone()), ..report };
                messages.extend(pass_on(situation, &from.client, request, report));
                continue;
            }
            // Several people may be waiting; one request to the client serves them all.
            let serial =
                self.0.of(&target).first().map_or_else(|| step.new_id(), |query| query.serial.clone());
            messages.extend(poll(directory, clients, &target, &serial));
            let query = LocationQuery {
                user: target.id,
                service: target.service,
                serial,
                requester: from.user().id.clone(),
                requester_address: from.client.address.clone(),
                request: request.clone(),
                expires_at: step.after(REQUEST_LIFETIME_S),
                written_at: Version::default(),
            };
            self.0.put(step, query);
        }
        Ok(messages)
    }

    /// Gives the report to pass on to each who waits for it.
    pub(crate) fn answer(
        &mut self,
        step: &mut Step,
        situation: Situation<'_>,
        from: &Originator,
        report: &Report,
    ) -> Vec<Message> {
        let mut messages = Vec::new();
        for query in self.0.select(from.user(), |query| report.id.as_deref() == Some(&query.serial)) {
            self.0.delete(step, &query);
            let requester = Entity::new(&query.requester, query.service).at(&query.requester_address);
            let report = Report { reporting_uri: Some(from.profile.mc_id.clone()), ..report.clone() };
            messages.extend(pass_on(situation, &requester, &query.request, report));
        }
        messages
    }

    pub(crate) fn prune(&mut self, step: &mut Step, user: &Entity) {
        self.0.expire_where(step, user, |step, query| step.has_come(user, query.expires_at));
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<LocationQuery>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

fn targets_of(situation: Situation<'_>, inquiry: &Inquiry<'_>) -> Result<Vec<Entity>, Refusal> {
    let (directory, service) = (situation.directory, inquiry.from.user().service);
    if inquiry.targets.is_empty() && inquiry.alias.is_none() {
        return Err(Refusal::NoLocationTarget);
    }
    if !inquiry.from.profile.may(Permission::RequestLocation) {
        return Err(Refusal::LocationRequestDenied);
    }
    let mut users: Vec<Entity> =
        inquiry.targets.iter().filter_map(|uri| Some(directory.users().find(uri, service)?.0)).collect();
    if let Some((alias, _)) = inquiry.alias.and_then(|uri| directory.aliases().find(uri, service)) {
        users.extend(situation.aliases.table().entities_about(service, &alias.id));
    }
    users.sort();
    users.dedup();
    Ok(users)
}

/// §13.2.3.1: a request for a report, to each of the user's clients.
pub(crate) fn poll(
    directory: &Directory,
    clients: &Clients,
    user: &Entity,
    request_id: &str,
) -> Vec<Message> {
    let Some(profile) = directory.users().of(user) else { return Vec::new() };
    let request = LocationRequest::new(request_id.to_owned()).body(user.service);
    let body = Info::to(&profile.mc_id).body(user.service).and(Some(request));
    let ask =
        |address: &Uri| short_lived(directory, user.at(address), "location-request".into(), body.clone());
    clients.bound_addresses(directory, user).iter().map(ask).collect()
}

fn short_lived(directory: &Directory, to: Client, topic: String, body: mcx_wire::body::Body) -> Message {
    let from = directory.participating_psi().clone();
    Message { to, topic, from, body, lifetime_s: REQUEST_LIFETIME_S, own_alert: None }
}

/// The report's `reporting_uri` says whose position it is.
fn pass_on(
    situation: Situation<'_>,
    requester: &Client,
    request: &LocationRequest,
    report: Report,
) -> Option<Message> {
    let passes_filter = request.filter.as_ref().is_none_or(|(area, inside)| {
        let shape = situation.areas.get(area).and_then(|area| area.fence.shape.as_ref());
        shape.zip(report.fix).is_some_and(|(shape, fix)| shape.contains((&fix).into()) == *inside)
    });
    if !passes_filter {
        return None;
    }
    let profile = situation.directory.users().of(&requester.user)?;
    let (service, target) = (requester.user.service, report.reporting_uri.clone());
    let topic = format!("location {}", target.as_ref().map(Uri::key).unwrap_or_default());
    let report = Report { id: Some(request.id.clone()), reporting_uri: target, ..report.relayed() };
    let body = match profile.needs(Compatibility::LocationAnswerAlone) {
        true => report.body(service),
        false => Info::to(&profile.mc_id).body(service).and(Some(report.body(service))),
    };
    Some(short_lived(situation.directory, requester.clone(), topic, body))
}

/// Sends the reporting configuration until the client has acknowledged the current one since it started.
pub(crate) fn send_configuration(
    step: &mut Step,
    directory: &Directory,
    clients: &Clients,
    sending: &mut Sending,
    client: &Client,
) {
    let (Some(profile), Some(contact)) = (directory.users().of(&client.user), clients.contact(client)) else {
        return;
    };
    let (may_report, was_configured) =
        (profile.may(Permission::ReportLocation), contact.configured.is_some());
    let (normal, emergency) = match directory.profile_of(profile) {
        // One that asks for nothing stops the reports.
        _ if !may_report && was_configured => (None, None),
        _ if !may_report => return,
        Some(chosen) => (Some(chosen.normal), chosen.emergency.or(Some(chosen.normal))),
        None if was_configured || clients.bindings_at(client).next().is_some() => {
            (Some(DEFAULT_REPORTING), Some(DEFAULT_REPORTING))
        }
        None => return,
    };
    let service = client.user.service;
    let has_old_spelling = profile.needs(Compatibility::OldCoordinateSpelling);
    let configuration = Configuration { update: false, normal, emergency, has_old_spelling }.body(service);
    let content = digest(&configuration.text) ^ clients.started(client).unwrap_or_default().micros();
    let (digest, stream) = (format!("{content:016x}"), Stream::new(client, Topic::Configuration));
    if contact.configured.as_deref() != Some(&digest) && sending.may_send(step, &stream, content) {
        let body = Info::to(&profile.mc_id).body(service).and(Some(configuration));
        let request =
            Outgoing::from_function("MESSAGE", service, directory.participating_psi(), &client.address, body);
        sending.send(
            step,
            stream,
            content,
            Purpose::Configuration { client: client.clone(), digest },
            request,
        );
    }
}
