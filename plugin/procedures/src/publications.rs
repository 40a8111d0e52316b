//! Entity tags (RFC 3903), which every kind of PUBLISH shares.

use chrono::TimeDelta;
use mcx_model::{Compatibility, User};
use mcx_wire::{Error, FOREVER, Refusal, Response, Service, TAG_PREFIX, Time, Uri, request::Publish};

use crate::{
    directory::Directory,
    records::{Entity, Filed, Fingerprints, Publication, Published, Update, Version},
    step::Step,
    table::{Origin, Removal, Table},
};

/// The most publications kept for one user in one service. Clients choose their own IDs.
const MAX_PUBLICATIONS: usize = 256;
/// A publication outlives its expiry by this long, so that the `p-id` of a removal is still echoed.
const ECHO_TIME: TimeDelta = TimeDelta::seconds(64);
/// A node that has missed a client's start goes on counting versions from before it. The tag that the
/// start got must stay ahead of those, so that the client's next refresh reveals the start.
const VERSIONS_SKIPPED_AT_START: u32 = 1000;

/// What a PUBLISH that has been accepted says.
pub(crate) struct Statement<'a> {
    pub(crate) user: &'a Entity,
    pub(crate) kind: Published,
    pub(crate) scope: &'a str,
    pub(crate) publisher: &'a Uri,
    pub(crate) request: &'a Publish,
    pub(crate) takeover_possible: Vec<Uri>,
    pub(crate) expires: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Publications(Table<Publication>);

impl Publications {
    pub(crate) fn table(&self) -> &Table<Publication> {
        &self.0
    }

    /// The publication that `SIP-If-Match` names (RFC 3903 §6 step 3).
    ///
    /// Some clients keep using an old tag and do not recover from 412. So a tag of ours is refused
    /// only where the request means nothing without it.
    pub(crate) fn matched(
        &self,
        now: Time,
        service: Service,
        publishers: &[Uri],
        publish: &Publish,
    ) -> Result<Option<Publication>, Refusal> {
        let Some(tag) = &publish.if_match else { return Ok(None) };
        let (serial, version) = serial_and_version(tag).ok_or(Refusal::UnknownEntityTag)?;
        let mut named = self.0.about(service, serial);
        match named.find(|found| found.expires_at > now && publishers.contains(&found.publisher)) {
            Some(found) if found.version == version || publish.has_body || publish.expires == Some(0) => {
                Ok(Some(found.clone()))
            }
            None if publish.has_body => Ok(None),
            _ => Err(Refusal::UnknownEntityTag),
        }
    }

    /// The answer to a late copy of a PUBLISH that has taken effect already, and must not undo a newer one.
    pub(crate) fn answer_copy(
        &self,
        step: &Step,
        user: &Entity,
        publish: &Publish,
        expires: u32,
    ) -> Option<Response> {
        let has_seen = |row: &&Publication| fingerprints(step, row).contains(&publish.fingerprint);
        let held = self.0.of(user).iter().find(has_seen)?;
        Some(tagged(held.service, &held.serial, held.version, expires))
    }

    /// Records the statement, and gives the 200 with its new tag.
    pub(crate) fn accept(&mut self, step: &mut Step, statement: Statement<'_>) -> Response {
        let Statement { user, kind, scope, publisher, request, takeover_possible, expires } = statement;
        let held = self.0.of(user);
        let earlier = held.iter().find(|row| row.kind == kind && row.scope == scope);
        let earlier_settings = earlier.and_then(|row| row.settings.clone());
        let seen = earlier.map(|row| fingerprints(step, row)).unwrap_or_default();
        let (serial, version) = match earlier.filter(|row| row.expires_at > step.time()) {
            Some(row) if kind == Published::Settings && request.if_match.is_none() => {
                (row.serial.clone(), row.version.wrapping_add(VERSIONS_SKIPPED_AT_START))
            }
            Some(row) => (row.serial.clone(), row.version.wrapping_add(1)),
            None => (step.new_id(), 1),
        };
        if earlier.is_none()
            && held.len() >= MAX_PUBLICATIONS
            && let Some(oldest) = held.iter().min_by_key(|row| row.published_at).cloned()
        {
            self.0.delete(step, &oldest);
        }
        let response = tagged(user.service, &serial, version, expires);
        let publication = Publication {
            user: user.id.clone(),
            service: user.service,
            kind,
            scope: scope.into(),
            publisher: publisher.clone(),
            serial,
            version,
            p_id: request.presence.as_ref().and_then(|presence| presence.p_id.as_deref()).map(Box::from),
            settings: request.settings.clone().map(Box::new).or(earlier_settings),
            takeover_possible: takeover_possible.into(),
            fingerprints: Some(seen.and(&request.fingerprint)),
            published_at: step.stamp(),
            expires_at: step.after(expires),
            written_at: Version::default(),
        };
        self.0.put(step, publication);
        response
    }

    /// Gives a publication a new tag and expiry, and nothing to echo (RFC 3903 §4.3).
    pub(crate) fn refresh(&mut self, step: &mut Step, held: &Publication, expires: u32) -> Response {
        let version = held.version.wrapping_add(1);
        self.0.put(step, Publication { version, expires_at: step.after(expires), ..held.clone() });
        tagged(held.service, &held.serial, version, expires)
    }

    /// Drops what one client has published.
    pub(crate) fn remove_client(
        &mut self,
        step: &mut Step,
        user: &Entity,
        client_id: &str,
        removal: Removal,
    ) {
        for row in self.0.select(user, |row| row.kind != Published::Group && row.scope == client_id) {
            self.0.remove(step, &row, removal);
        }
    }

    pub(crate) fn prune(&mut self, step: &mut Step, directory: &Directory, user: &Entity) {
        let is_gone = directory.users().of(user).is_none();
        self.0.expire_where(step, user, |step, row| {
            step.has_come(user, row.expires_at + ECHO_TIME) || (is_gone && step.may_judge(user, row.stamp()))
        });
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<Publication>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

/// The 200 of a PUBLISH that changes nothing. Its tag names no state.
pub(crate) fn accept_silently(step: &mut Step, service: Service, expires: u32) -> Response {
    tagged(service, &step.new_id(), 0, expires)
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

/// RFC 3903 §6 step 5.
pub(crate) fn no_body() -> Refusal {
    Error::Malformed("a PUBLISH needs a body with the state to publish, or SIP-If-Match".into()).into()
}

/// Whether the request's tag is newer than `held`: another node has taken a PUBLISH that this one has missed.
pub(crate) fn is_ahead_of(publish: &Publish, held: &Publication) -> bool {
    let named = publish.if_match.as_deref().and_then(serial_and_version);
    named.is_some_and(|(_, version)| version > held.version)
}

fn fingerprints(step: &Step, row: &Publication) -> Fingerprints {
    row.fingerprints.as_ref().map(|seen| seen.at(step.age_of(row.published_at))).unwrap_or_default()
}

fn serial_and_version(tag: &str) -> Option<(&str, u32)> {
    let fields: Vec<&str> = tag.trim_matches('"').strip_prefix(TAG_PREFIX)?.split('-').collect();
    let [_service, serial, version] = fields[..] else { return None };
    Some((serial, version.parse().ok()?))
}

fn tagged(service: Service, serial: &str, version: u32, expires: u32) -> Response {
    Response::ok()
        .with("Expires", expires)
        .with("SIP-ETag", format!("{TAG_PREFIX}{service}-{serial}-{version}"))
}
