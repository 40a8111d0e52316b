//! Subscriptions to documents (RFC 5875; TS 24.484 §6.3.13). The user is the access token's.

use mcx_documents::{Selector, diff};
use mcx_wire::{Error, Refusal, Service, body::Body, request::Subscribe};

use super::View;
use crate::records::{Entity, Subscription, WatchedDocument};

impl View<'_> {
    /// The token's user, and those of the listed documents that are in the token's services. One that the user cannot
    /// read yet is watched too, since they may become a member of its group.
    pub(super) fn documents_asked_for(
        &self,
        subscribe: &Subscribe,
    ) -> Result<(Entity, Vec<WatchedDocument>), Refusal> {
        self.documents.settings().ok_or(Refusal::Unavailable("no mcx-admin serves the documents yet"))?;
        let users = self.directory.users();
        let named: Vec<Entity> = subscribe
            .authorised
            .iter()
            .filter_map(|(service, mc_id)| Some(users.find(mc_id, *service)?.0))
            .collect();
        let user = named.first().ok_or(Refusal::AuthorisationFailed)?;
        let is_granted = |service: Service| named.contains(&Entity::new(&user.id, service));
        if subscribe.documents.is_empty() {
            return Err(
                Error::Malformed("the SUBSCRIBE has no resource list that names a document".into()).into()
            );
        }
        let (mut documents, mut can_read_one) = (Vec::new(), false);
        for path in &subscribe.documents {
            let Some(selector) = Selector::parse(path) else { continue };
            if matches!(selector, Selector::Personal { service, .. } if !is_granted(service)) {
                continue;
            }
            can_read_one = can_read_one || self.documents.etag(self.directory, &user.id, &selector).is_some();
            // For a directory, the NOTIFY names the document in it (RFC 5875 §4.1).
            let in_directory = format!("{path}{}", selector.file());
            let is_directory =
                path.ends_with('/') && Selector::parse(&in_directory).as_ref() == Some(&selector);
            documents.push(WatchedDocument {
                path: if is_directory { in_directory } else { path.clone() },
                etag: None,
            });
        }
        if !can_read_one {
            return Err(Refusal::Forbidden("the token's user may read none of these documents"));
        }
        Ok((user.clone(), documents))
    }

    /// A refresh with a list and a token replaces the list. With no token, it can only repeat it.
    pub(super) fn change_documents(
        &self,
        subscription: &mut Subscription,
        subscribe: &Subscribe,
    ) -> Result<(), Refusal> {
        let is_watched = |path: &String| {
            let asked = Selector::parse(path);
            asked.is_none()
                || subscription.documents.iter().flatten().any(|held| Selector::parse(&held.path) == asked)
        };
        if subscribe.documents.is_empty()
            || (subscribe.authorised.is_empty() && subscribe.documents.iter().all(is_watched))
        {
            return Ok(());
        }
        let (user, documents) = self.documents_asked_for(subscribe)?;
        if user.id != subscription.subject {
            return Err(Refusal::AuthorisationFailed);
        }
        (subscription.documents, subscription.notified) = (Some(documents), None);
        Ok(())
    }

    /// The watched documents with the tags that they have now.
    pub(super) fn documents_now(&self, subscription: &Subscription) -> Vec<WatchedDocument> {
        let etag =
            |path: &str| self.documents.etag(self.directory, &subscription.subject, &Selector::parse(path)?);
        let watched = subscription.documents.iter().flatten();
        watched.map(|held| WatchedDocument { path: held.path.clone(), etag: etag(&held.path) }).collect()
    }

    /// The documents that have changed. It lists them all at first, on a refresh, and after a NOTIFY that may have been lost.
    pub(super) fn diff(&self, subscription: &Subscription, now: &[WatchedDocument]) -> Option<Body> {
        let pairs = || subscription.documents.iter().flatten().zip(now);
        let is_partial = subscription.notified.is_some() && pairs().any(|(old, new)| old != new);
        let listed = pairs().filter(|(old, new)| old != new || (!is_partial && new.etag.is_some()));
        let changes = listed.map(|(old, new)| diff::Change {
            path: &new.path,
            previous_etag: old.etag.as_deref().filter(|_| old != new),
            new_etag: new.etag.as_deref(),
        });
        Some(diff::body(&self.documents.settings()?.root, &changes.collect::<Vec<_>>()))
    }
}
