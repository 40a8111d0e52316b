//! Entity tags (RFC 3903), which every kind of PUBLISH shares.

use mcx_model::{Compatibility, User};
use mcx_wire::{FOREVER, Refusal, Response, Service, TAG_PREFIX, Uri, request::Publish};

use crate::{
    Server,
    state::{
        Party,
        records::{Publication, Published},
    },
};

/// The most publications kept for one user in one service. Clients choose their own IDs.
const MAX_PUBLICATIONS: usize = 256;

/// What a PUBLISH that has been accepted says.
pub(crate) struct Statement<'a> {
    pub(crate) party: &'a Party,
    pub(crate) kind: Published,
    pub(crate) scope: &'a str,
    pub(crate) publisher: &'a Uri,
    pub(crate) p_id: Option<String>,
    pub(crate) takeover_possible: Vec<Uri>,
    pub(crate) expires: u32,
}

impl<'a> Statement<'a> {
    pub(crate) fn new(
        party: &'a Party,
        kind: Published,
        scope: &'a str,
        publisher: &'a Uri,
        expires: u32,
    ) -> Self {
        Self { party, kind, scope, publisher, p_id: None, takeover_possible: Vec::new(), expires }
    }
}

impl Server {
    /// The publication that `SIP-If-Match` names (RFC 3903 §6 step 3).
    ///
    /// Some clients keep using an old tag and do not recover from 412. So a tag of ours is refused
    /// only where the request means nothing without it.
    pub(crate) fn matched(
        &self,
        service: Service,
        publishers: &[Uri],
        publish: &Publish,
    ) -> Result<Option<Publication>, Refusal> {
        let Some(tag) = &publish.if_match else { return Ok(None) };
        let fields =
            tag.trim_matches('"').strip_prefix(TAG_PREFIX).map(|rest| rest.split('-').collect::<Vec<_>>());
        let Some([_, serial, version]) = fields.as_deref() else { return Err(Refusal::UnknownEntityTag) };
        let version: u32 = version.parse().map_err(|_| Refusal::UnknownEntityTag)?;
        let mut named = self.tables.publications.about(service, serial);
        match named.find(|found| found.expires_at > self.now && publishers.contains(&found.publisher)) {
            Some(found) if found.version == version || publish.has_body || publish.expires == Some(0) => {
                Ok(Some(found.clone()))
            }
            None if publish.has_body => Ok(None),
            _ => Err(Refusal::UnknownEntityTag),
        }
    }

    /// The expiry of an affiliation or alias PUBLISH: 0 or the longest (§9.2.2.2.3; TS 24.282 §8.3.3.3 step 3).
    pub(crate) fn lasting_expiry(expires: Option<u32>, publisher: Option<&User>) -> Result<u32, Refusal> {
        match expires {
            Some(seconds @ (0 | FOREVER)) => Ok(seconds),
            _ if publisher.is_some_and(|user| user.needs(Compatibility::LenientExpires)) => {
                Ok(expires.unwrap_or(FOREVER))
            }
            _ => Err(Refusal::IntervalTooBrief),
        }
    }

    /// What to grant `user` of the `seconds` asked for.
    pub(crate) fn granted(seconds: u32, user: Option<&User>) -> u32 {
        if user.is_some_and(|user| user.needs(Compatibility::SignedExpires)) {
            seconds.min(i32::MAX as u32)
        } else {
            seconds
        }
    }

    /// Records the statement, and gives the 200 with its new tag.
    pub(crate) fn accept(&mut self, statement: Statement<'_>) -> Response {
        let Statement { party, kind, scope, publisher, p_id, takeover_possible, expires } = statement;
        let held = self.tables.publications.of(party);
        let earlier = held.iter().find(|row| row.kind == kind && row.scope == scope);
        let oldest = held
            .iter()
            .min_by_key(|row| row.published_at)
            .filter(|_| earlier.is_none() && held.len() >= MAX_PUBLICATIONS)
            .cloned();
        let earlier = earlier
            .filter(|row| row.expires_at > self.now)
            .map(|row| (row.serial.clone(), row.version.wrapping_add(1)));
        let (serial, version) = earlier.unwrap_or_else(|| (self.new_id(), 1));
        oldest.iter().for_each(|oldest| self.delete(oldest));
        let response = tagged(party.service, &serial, version, expires);
        self.put(Publication {
            user: party.id.clone(),
            service: party.service,
            kind,
            scope: scope.to_owned(),
            publisher: publisher.clone(),
            serial,
            version,
            p_id,
            takeover_possible,
            published_at: self.now,
            expires_at: self.after(expires),
        });
        response
    }

    /// The 200 of a PUBLISH that changes nothing. Its tag names no state.
    pub(crate) fn accept_silently(&mut self, service: Service, expires: u32) -> Response {
        tagged(service, &self.new_id(), 0, expires)
    }

    /// Gives a publication a new tag and expiry, and nothing to echo.
    pub(crate) fn refresh(&mut self, publication: &Publication, expires: u32) -> Response {
        let publication = Publication {
            version: publication.version.wrapping_add(1),
            expires_at: self.after(expires),
            ..publication.clone()
        };
        let response = tagged(publication.service, &publication.serial, publication.version, expires);
        self.put(publication);
        response
    }
}

fn tagged(service: Service, serial: &str, version: u32, expires: u32) -> Response {
    Response::ok()
        .with("Expires", expires)
        .with("SIP-ETag", format!("{TAG_PREFIX}{service}-{serial}-{version}"))
}
