//! The per-group PUBLISH from another server (TS 24.282 §8.3.3.3), whose steps the comments number.

use mcx_wire::{Error, Refusal, Response, Service, Uri, info::Info, request::Publish};

use super::Controlling;
use crate::{
    messages::AffiliationRequest,
    missing,
    publications::{Statement, accept_silently, lasting_expiry},
    records::{Filed, Published},
    table::Removal,
};

impl Controlling<'_> {
    pub(crate) fn publish_group(
        &mut self,
        service: Service,
        peer: &Uri,
        info: &Info,
        publish: &Publish,
    ) -> Result<Response, Refusal> {
        let directory = self.directory;
        let matched =
            self.publications.matched(self.step.time(), service, std::slice::from_ref(peer), publish)?;
        let matched = matched.filter(|found| found.kind == Published::Group);
        // 1, 2
        let (group, user) = match &matched {
            Some(found) if !publish.has_body => (
                directory.groups().get(&found.scope, service).map(|group| group.group_id.clone()),
                directory.users().of(&found.entity()).map(|profile| profile.mc_id.clone()),
            ),
            _ => (info.request_uri.clone(), info.calling_user_id.clone()),
        };
        let group_uri = group.ok_or_else(|| missing(service, "request-uri"))?;
        let user_uri = user.ok_or_else(|| missing(service, "calling-user-id"))?;
        // 3
        let expires = lasting_expiry(publish.expires, None)?;
        // 4
        let (group, _) = directory.own_group(&group_uri, service).ok_or(Refusal::Denied(None))?;
        // 5
        let member = directory
            .users()
            .find(&user_uri, service)
            .filter(|(user, _)| directory.is_member(user, &group.id));
        let (user, _) = member.ok_or(Refusal::Denied(None))?;
        // 6: from here on the answer is 200, unless the user may not leave.
        if let Some(response) = self.publications.answer_copy(self.step, &user, publish, expires) {
            return Ok(response);
        }
        let mut client_ids: Vec<&str> = Vec::new();
        match (&publish.presence, &matched) {
            (Some(presence), _) => {
                // 7, 8
                let tuple = presence.tuples.iter().find(|tuple| tuple.id.parse().as_ref() == Ok(&user_uri));
                let is_about_the_group = presence.entity.as_ref() == Some(&group_uri);
                let (Some(tuple), true) = (tuple, is_about_the_group) else {
                    return Ok(accept_silently(self.step, service, expires));
                };
                if expires > 0 {
                    client_ids.extend(tuple.entries.iter().filter_map(|entry| entry.holder.as_deref()));
                }
            }
            (None, _) if expires == 0 => {}
            (None, Some(found)) => return Ok(self.publications.refresh(self.step, found, expires)),
            (None, None) => {
                return Err(Error::Malformed("the PUBLISH has no application/pidf+xml part".into()).into());
            }
        }
        let is_affiliated = self.affiliations.table().of(&user).iter().any(|row| row.group == group.id);
        if client_ids.is_empty()
            && is_affiliated
            && self.alias_bindings.forbid_leaving(
                directory,
                self.aliases,
                self.affiliations,
                &user,
                &group.id,
            )
        {
            return Err(Refusal::Forbidden("a functional alias of the user forbids the de-affiliation"));
        }
        // 9, 10, 11
        self.affiliations.leave(self.step, directory, &user, Removal::Asked, |row| {
            row.group == group.id && !client_ids.contains(&&*row.client_id)
        });
        for client_id in client_ids {
            let address = self.affiliations.address_of(directory, self.clients, &user, client_id);
            let client = &user.at(address.as_ref().unwrap_or(peer));
            let request = AffiliationRequest { client, client_id, group: &group.id, expires };
            self.affiliations.decide(self.step, directory, request);
        }
        // 12. The NOTIFYs of 13 and the late entry of 14 follow from the records.
        let statement = Statement {
            user: &user,
            kind: Published::Group,
            scope: &group.id,
            publisher: peer,
            request: publish,
            takeover_possible: Vec::new(),
            expires,
        };
        Ok(self.publications.accept(self.step, statement))
    }
}
