//! Who is affiliated to which group (§9.2.2; TS 24.282 §8.3).

use mcx_model::{Id, User};
use mcx_wire::{
    FOREVER, Outgoing, Response, Time, Uri,
    body::digest,
    info::Info,
    pidf::{Entry, Presence, Topic as PidfTopic, Tuple},
};

use crate::{
    Set,
    clients::Clients,
    directory::Directory,
    effect::EventKind,
    messages::AffiliationRequest,
    records::{Affiliation, Client, Entity, Filed, Status, Update, Version},
    sending::{Purpose, Sending, Stream, Topic},
    step::Step,
    table::{Origin, Removal, Table},
};

const MAX_AFFILIATIONS: usize = User::MAX_AFFILIATIONS as usize;

#[derive(Debug, Default)]
pub(crate) struct Affiliations(Table<Affiliation>);

impl Affiliations {
    pub(crate) fn table(&self) -> &Table<Affiliation> {
        &self.0
    }

    pub(crate) fn at<'a>(&'a self, client: &'a Client) -> impl Iterator<Item = &'a Affiliation> {
        self.0.of(&client.user).iter().filter(|row| row.address == client.address)
    }

    /// The clients that are affiliated to a group. One with several client IDs comes once for each.
    pub(crate) fn clients_in<'a>(&'a self, group: &'a Entity) -> impl Iterator<Item = Client> {
        self.0.about(group.service, &group.id).map(|row| row.entity().at(&row.address))
    }

    /// The client ID to use where a request gives none.
    pub(crate) fn client_id_of(&self, clients: &Clients, client: &Client) -> Option<String> {
        let bound =
            clients.bindings_at(client).max_by_key(|binding| binding.since).map(|binding| &binding.client_id);
        bound.or_else(|| self.at(client).next().map(|row| &row.client_id)).map(|id| id.to_string())
    }

    /// The client IDs of the devices that are known to use the address.
    pub(crate) fn devices<'a>(&'a self, clients: &'a Clients, client: &'a Client) -> Vec<&'a str> {
        let bound = clients.bindings_at(client).map(|binding| &*binding.client_id);
        let mut ids: Vec<&str> = bound.chain(self.at(client).map(|row| &*row.client_id)).collect();
        // The address stands in for an ID that was not yet known.
        ids.retain(|id| *id != client.address.as_str());
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// Where a client ID that somebody else names can be reached, if the user is served here.
    pub(crate) fn address_of(
        &self,
        directory: &Directory,
        clients: &Clients,
        user: &Entity,
        client_id: &str,
    ) -> Option<Uri> {
        let bound = clients.bindings().get(user, client_id).map(|binding| &binding.address);
        let known = self.0.of(user).iter().find(|row| row.client_id == client_id).map(|row| &row.address);
        let local = known.filter(|address| !directory.is_peer_function(address));
        bound.or(local).cloned().or_else(|| clients.bound_addresses(directory, user).pop())
    }

    /// Whether N2 lets the user be affiliated to `group`, which may be unknown (§9.2.2.2.3 step 6).
    pub(crate) fn has_room_for(&self, directory: &Directory, user: &Entity, group: Option<&Id>) -> bool {
        let held = self.0.of(user);
        let staying = || held.iter().filter(|row| row.status != Status::Deaffiliating).map(|row| &row.group);
        if staying().any(|held| Some(held) == group) {
            return true;
        }
        let limit = directory.users().of(user).and_then(|profile| profile.max_affiliations);
        held.len() < MAX_AFFILIATIONS
            && limit.is_none_or(|limit| staying().collect::<Set<_>>().len() < limit as usize)
    }

    /// The participating function's side: checks N2, then asks the group's controlling function. This
    /// server's own decides at once. Another server's is asked by [`Self::publish_to_remote_groups`].
    pub(crate) fn join(&mut self, step: &mut Step, directory: &Directory, request: AffiliationRequest<'_>) {
        let (user, group) = (&request.client.user, request.group);
        if !self.has_room_for(directory, user, Some(group)) {
            return;
        }
        match directory.remote_controller(group, user.service) {
            Some(_) => self.add(step, request, Status::Affiliating),
            None => self.decide(step, directory, request),
        }
    }

    /// The controlling function's side, for a group of this server: only a member is affiliated.
    pub(crate) fn decide(&mut self, step: &mut Step, directory: &Directory, request: AffiliationRequest<'_>) {
        if directory.may_affiliate(&request.client.user, request.group) {
            self.add(step, request, Status::Affiliated);
        }
    }

    /// Records an affiliation. One that is there already keeps its age, so a refresh repeats no alert.
    fn add(&mut self, step: &mut Step, request: AffiliationRequest<'_>, status: Status) {
        let AffiliationRequest { client, client_id, group, expires } = request;
        let all = self.0.of(&client.user);
        let held = all.iter().find(|row| row.group == *group && row.client_id == client_id);
        if held.is_none() {
            if all.len() >= MAX_AFFILIATIONS {
                return;
            }
            step.emit(EventKind::Affiliated, &client.user, |event| event.group = Some(group.clone()));
        }
        let since = held.map_or(step.time(), |held| held.since);
        let is_settled = held.is_some_and(|held| held.status == Status::Affiliated);
        let affiliation = Affiliation {
            user: client.user.id.clone(),
            service: client.user.service,
            group: group.clone(),
            client_id: client_id.into(),
            address: client.address.clone(),
            status: if is_settled { Status::Affiliated } else { status },
            since,
            joined: held.map_or_else(|| Some(step.stamp()), |held| held.joined),
            expires_at: step.expiry(since, expires),
            written_at: Version::default(),
        };
        self.0.affirm(step, affiliation);
    }

    /// §9.2.2.3.7, for the sender of an alert that has been accepted.
    pub(crate) fn add_implicitly(&mut self, step: &mut Step, client: &Client, client_id: &str, group: &Id) {
        let staying =
            self.at(client).filter(|row| row.group == *group && row.status != Status::Deaffiliating);
        match staying.max_by_key(|row| row.client_id == client_id).cloned() {
            Some(held) => self.0.affirm(step, held),
            None => self.add(
                step,
                AffiliationRequest { client, client_id, group, expires: FOREVER },
                Status::Affiliated,
            ),
        }
    }

    /// Ends the user's affiliations that `test` picks. Another server's controlling function is told first.
    pub(crate) fn leave(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        user: &Entity,
        removal: Removal,
        test: impl Fn(&Affiliation) -> bool,
    ) {
        for row in self.0.select(user, test) {
            let is_remote = directory.remote_controller(&row.group, row.service).is_some();
            if is_remote && directory.users().of(user).is_some() {
                self.0.put(step, Affiliation { status: Status::Deaffiliating, ..row });
            } else {
                self.remove(step, &row, removal);
            }
        }
    }

    fn remove(&mut self, step: &mut Step, row: &Affiliation, removal: Removal) {
        self.0.remove(step, row, removal);
        step.emit(EventKind::Deaffiliated, &row.entity(), |event| event.group = Some(row.group.clone()));
    }

    /// A client has refreshed what its affiliations depend on, perhaps at a new address or with a new expiry.
    pub(crate) fn refresh(
        &mut self,
        step: &mut Step,
        client: &Client,
        client_id: &str,
        expires_at: Option<Time>,
    ) {
        for row in self.0.select(&client.user, |row| row.client_id == client_id) {
            let expires_at = expires_at.unwrap_or(row.expires_at);
            self.0.affirm(step, Affiliation { address: client.address.clone(), expires_at, ..row });
        }
    }

    pub(crate) fn renumber(&mut self, step: &mut Step, client: &Client, address: &Uri) {
        for row in self.0.select(&client.user, |row| row.address == client.address) {
            self.0.put(step, Affiliation { address: address.clone(), ..row });
        }
    }

    /// Ends those that have expired, or that the provisioning no longer allows.
    pub(crate) fn prune(&mut self, step: &mut Step, directory: &Directory, user: &Entity) {
        for row in self.0.of(user).to_vec() {
            if !directory.may_affiliate(user, &row.group) && step.may_judge(user, row.stamp()) {
                self.remove(step, &row, Removal::Lapsed);
            } else if step.has_come(user, row.expires_at) {
                self.leave(step, directory, user, Removal::Lapsed, |other| *other == row);
            }
        }
    }

    /// §9.2.2.2.6: one PUBLISH per user and group of another server, listing all the clients that stay.
    pub(crate) fn publish_to_remote_groups(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        sending: &mut Sending,
        user: &Entity,
    ) {
        let service = user.service;
        for Affiliation { group, .. } in self.0.select(user, |row| row.status != Status::Affiliated) {
            let staying =
                self.0.select(user, |row| row.group == group && row.status != Status::Deaffiliating);
            let client_ids: Vec<String> = staying.into_iter().map(|row| row.client_id.to_string()).collect();
            let (Some(profile), Some(definition)) =
                (directory.users().of(user), directory.groups().get(&group, service))
            else {
                continue;
            };
            let Some(controller) = directory.remote_controller(&group, service) else {
                // The group has become one of ours.
                self.handle_response(step, user, &group, &client_ids, &Response::ok());
                continue;
            };
            let stream = Stream::new(&user.at(controller), Topic::GroupPublication(group.clone()));
            let content = digest(&client_ids.join("\n"));
            if !sending.may_send(step, &stream, content) {
                continue;
            }
            let entries = client_ids.iter().map(|id| Entry { holder: Some(id.clone()), ..Entry::default() });
            let tuples = vec![Tuple::new(profile.mc_id.as_str(), entries.collect())];
            let p_id = Some(step.new_id().to_string());
            let presence = Presence::new(PidfTopic::Affiliation, &definition.group_id, tuples, p_id);
            let info =
                Info { calling_user_id: Some(profile.mc_id.clone()), ..Info::to(&definition.group_id) };
            let body = info.body(service).and(Some(presence.body(service)));
            let request =
                Outgoing::from_function("PUBLISH", service, directory.participating_psi(), controller, body)
                    .with("Event", "presence")
                    .with("Expires", if client_ids.is_empty() { 0 } else { FOREVER });
            let purpose = Purpose::GroupPublication { user: user.clone(), group, client_ids };
            sending.send(step, stream, content, purpose, request);
        }
    }

    /// A refusal ends the affiliation of all the user's clients. Silence or overload is tried again:
    /// the client has had its 200, and would otherwise miss the group's alerts without knowing.
    pub(crate) fn handle_response(
        &mut self,
        step: &mut Step,
        user: &Entity,
        group: &Id,
        listed: &[String],
        response: &Response,
    ) {
        if response.status == 408 || (500..600).contains(&response.status) {
            return;
        }
        for row in self.0.select(user, |row| row.group == *group) {
            let was_listed = listed.iter().any(|id| row.client_id == **id);
            if !response.is_success() || (row.status == Status::Deaffiliating && !was_listed) {
                self.remove(step, &row, Removal::Asked);
            } else if row.status == Status::Affiliating && was_listed {
                self.0.put(step, Affiliation { status: Status::Affiliated, ..row });
            }
        }
    }

    /// The group's server has refused to let the user leave, as it does for an alias. They ask to be affiliated
    /// again, so that the two servers agree even if the refusal was for another reason.
    pub(crate) fn rejoin(&mut self, step: &mut Step, user: &Entity, group: &Id) {
        for row in self.0.select(user, |row| row.group == *group) {
            self.0.put(step, Affiliation { status: Status::Affiliating, ..row });
        }
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<Affiliation>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::{client, directory, id};

    fn join(
        affiliations: &mut Affiliations,
        step: &mut Step,
        directory: &Directory,
        group: &str,
        expires: u32,
    ) {
        affiliations.join(
            step,
            directory,
            AffiliationRequest { client: &client("ann"), client_id: "cab", group: &id(group), expires },
        );
    }

    fn groups(affiliations: &Affiliations) -> Vec<String> {
        affiliations.at(&client("ann")).map(|row| row.group.to_string()).collect()
    }

    #[test]
    fn n2_refuses_a_new_group_but_no_refresh_which_is_no_new_arrival() {
        let (affiliations, step) = (&mut Affiliations::default(), &mut Step::for_test());
        let directory = &directory(json!({"max_affiliations": 1}));
        let joined = |affiliations: &Affiliations| affiliations.at(&client("ann")).next().unwrap().joined();
        join(affiliations, step, directory, "yard", 60);
        let first = joined(affiliations);
        step.pass(50);
        join(affiliations, step, directory, "depot", 60);
        join(affiliations, step, directory, "yard", 60);
        step.pass(50);
        affiliations.prune(step, directory, &client("ann").user);
        assert_eq!((groups(affiliations), joined(affiliations)), (vec!["yard".to_owned()], first));
    }

    #[test]
    fn an_affiliation_ends_with_its_time_or_its_group() {
        let (affiliations, step) = (&mut Affiliations::default(), &mut Step::for_test());
        let directory = &mut directory(json!({}));
        join(affiliations, step, directory, "yard", 60);
        join(affiliations, step, directory, "depot", FOREVER);
        step.pass(60);
        affiliations.prune(step, directory, &client("ann").user);
        assert_eq!(groups(affiliations), ["depot"]);
        directory.set_group(&id("depot"), None);
        affiliations.prune(step, directory, &client("ann").user);
        assert!(groups(affiliations).is_empty());
    }
}
