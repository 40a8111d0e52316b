//! Who is affiliated to a group (TS 24.282 §8.3.3).

use mcx_model::Id;
use mcx_wire::{Error, FOREVER, Refusal, Response, Service, Uri, info::Info, request::Publish};

use super::missing;
use crate::{
    EventKind, Server,
    participating::{MAX_HOLDINGS, Statement},
    state::{
        Client, Party,
        records::{Affiliation, Published, Status},
        table::Filed,
    },
};

impl Server {
    /// The per-group PUBLISH: TS 24.282 §8.3.3.3, whose steps the comments number.
    pub(super) fn publish_group(
        &mut self,
        service: Service,
        peer: &Uri,
        info: &Info,
        publish: &Publish,
    ) -> Result<Response, Refusal> {
        let matched = self
            .matched(service, std::slice::from_ref(peer), publish)?
            .filter(|found| found.kind == Published::Group);
        // 1, 2
        let (group, user) = match matched.as_ref().filter(|_| !publish.has_body) {
            Some(found) => (
                self.directory.groups.get(&found.scope, service).map(|group| group.group_id.clone()),
                self.directory.users.of(&found.party()).map(|user| user.mc_id.clone()),
            ),
            None => (info.request_uri.clone(), info.calling_user_id.clone()),
        };
        let group_uri = group.ok_or_else(|| missing(service, "request-uri"))?;
        let user_uri = user.ok_or_else(|| missing(service, "calling-user-id"))?;
        // 3
        let expires = Self::lasting_expiry(publish.expires, None)?;
        // 4
        let (group, _) = self.own_group(&group_uri, service).ok_or(Refusal::Denied(None))?;
        // 5
        let member = self
            .directory
            .users
            .find(&user_uri, service)
            .filter(|(user, _)| self.directory.is_member(user, &group.id));
        let (user, _) = member.ok_or(Refusal::Denied(None))?;
        // 6: from here on the answer is 200.
        let mut clients: Vec<&str> = Vec::new();
        match (&publish.presence, &matched) {
            (Some(presence), _) => {
                // 7, 8
                let tuple = presence.tuples.iter().find(|tuple| tuple.id.parse().as_ref() == Ok(&user_uri));
                let Some(tuple) = tuple.filter(|_| presence.entity.as_ref() == Some(&group_uri)) else {
                    return Ok(self.accept_silently(service, expires));
                };
                clients.extend(
                    tuple.entries.iter().filter(|_| expires > 0).filter_map(|entry| entry.holder.as_deref()),
                );
            }
            (None, _) if expires == 0 => {}
            (None, Some(found)) => return Ok(self.refresh(found, expires)),
            (None, None) => {
                return Err(Error::Malformed("the PUBLISH has no application/pidf+xml part".into()).into());
            }
        }
        // 9, 10, 11
        for dropped in self
            .tables
            .affiliations
            .select(&user, |row| row.group == group.id && !clients.contains(&&*row.client_id))
        {
            self.remove_affiliation(&dropped);
        }
        for client_id in clients {
            let address = self.address_of(&user, client_id).unwrap_or_else(|| peer.clone());
            self.add_affiliation(&user.at(&address), client_id, &group.id, Status::Affiliated, expires);
        }
        // 12. The NOTIFYs of 13 and the late entry of 14 follow from the records.
        let p_id = publish.presence.as_ref().and_then(|presence| presence.p_id.clone());
        Ok(self
            .accept(Statement { p_id, ..Statement::new(&user, Published::Group, &group.id, peer, expires) }))
    }

    /// Records an affiliation. One that is there already keeps its age, so a refresh repeats no alert.
    pub(crate) fn add_affiliation(
        &mut self,
        client: &Client,
        client_id: &str,
        group: &Id,
        status: Status,
        expires: u32,
    ) {
        let party = &client.party;
        let held = self
            .tables
            .affiliations
            .of(party)
            .iter()
            .find(|row| row.group == *group && row.client_id == client_id);
        let (status, since) = match held {
            Some(held) if held.status == Status::Affiliated => (held.status, held.since),
            Some(held) => (status, held.since),
            None if self.tables.affiliations.of(party).len() >= MAX_HOLDINGS => return,
            None => {
                self.note_stray(client);
                self.emit(EventKind::Affiliated, party, |event| event.group = Some(group.clone()));
                (status, self.now)
            }
        };
        self.put(Affiliation {
            user: party.id.clone(),
            service: party.service,
            group: group.clone(),
            client_id: client_id.to_owned(),
            address: client.address.clone(),
            status,
            since,
            expires_at: self.expiry(since, expires),
        });
    }

    pub(crate) fn remove_affiliation(&mut self, affiliation: &Affiliation) {
        self.delete(affiliation);
        self.emit(EventKind::Deaffiliated, &affiliation.party(), |event| {
            event.group = Some(affiliation.group.clone())
        });
    }

    /// §9.2.2.3.7, for the sender of an alert that has been accepted.
    pub(crate) fn affiliate_implicitly(&mut self, client: &Client, client_id: &str, group: &Id) {
        let held = self.tables.affiliations.of(&client.party);
        if !held.iter().any(|row| {
            row.group == *group && row.address == client.address && row.status != Status::Deaffiliating
        }) {
            self.add_affiliation(client, client_id, group, Status::Affiliated, FOREVER);
        }
    }

    /// The clients that are affiliated to a group, each once.
    pub(super) fn affiliated_clients(&self, group: &Party) -> Vec<Client> {
        let mut seen = crate::Set::default();
        let rows = self.tables.affiliations.about(group.service, &group.id);
        rows.map(|row| row.party().at(&row.address)).filter(|client| seen.insert(client.clone())).collect()
    }
}
