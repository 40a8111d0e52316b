//! A third-party REGISTER (§7.3.2): which handset it is about, and what it authorises, refreshes or ends.

use mcx_model::Services;
use mcx_wire::{
    Refusal, Response, Service, Uri,
    registration::{Credential, HandsetMarks, Register},
};

use super::{Participating, authorisation::DEFAULT_EXPIRES};
use crate::{
    clients::{Authorisation, is_shared},
    records::{Binding, Filed, Handset},
    table::Removal,
};

/// Whether a binding is that of the handset whose REGISTER is enclosed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Whose {
    Its,
    Anothers,
    /// The contact of its PUBLISH is not that of the REGISTER, which can be so for the same handset too.
    Unlike,
    Unknown,
}

impl Participating<'_> {
    /// The client never sees this response, and a failure might cost it its IMS registration, so a refusal is only logged.
    pub(crate) fn register(&mut self, register: &Register) -> Response {
        let expires = register.expires.unwrap_or(DEFAULT_EXPIRES);
        let held = self.bindings_under(register);
        if expires == 0 {
            // The network de-registers a client that it has lost, too.
            deregistered(register, held).iter().for_each(|binding| self.lapse(binding, Removal::Asked));
            return Response::ok().with("Expires", 0);
        }
        for (binding, whose) in held {
            self.reregister(register, binding, whose, expires);
        }
        for credential in &register.credentials {
            let outcome = match (&credential.fault, &credential.access_token) {
                (Some(fault), _) => Err(fault.clone()),
                (None, Some(_)) => self
                    .authorise_by_register(register, credential, expires)
                    .map_err(|why| format!("{why:?}")),
                (None, None) => Ok(()),
            };
            if let Err(why) = outcome {
                log::info!(
                    "{} was not authorised for {} by its REGISTER: {why}",
                    register.public_id,
                    credential.service
                );
            }
        }
        Response::ok().with("Expires", expires)
    }

    /// The bindings at the identities that the REGISTER is about.
    fn bindings_under(&self, register: &Register) -> Vec<(Binding, Whose)> {
        let mut found: Vec<(Binding, Whose)> = Vec::new();
        for identity in register.identities() {
            let key = identity.key();
            for binding in
                Service::ALL.iter().flat_map(|&service| self.clients.bindings().about(service, &key))
            {
                // Another registration may share an identity with this one, and is not this one for that.
                let is_apart = !binding.associated().is_empty()
                    && !register.identities().any(|own| *own == binding.address)
                    && !binding.associated().contains(&register.public_id);
                if !is_apart && !found.iter().any(|(other, _)| other == binding) {
                    found.push((binding.clone(), whose(register, binding)));
                }
            }
        }
        // A handset has one client ID in all its services, but need not name it in each.
        let own: Vec<_> =
            found.iter().filter(|(_, whose)| *whose == Whose::Its).map(|(own, _)| own.clone()).collect();
        for (binding, whose) in found.iter_mut().filter(|(_, whose)| *whose != Whose::Anothers) {
            if own.iter().any(|own| own.user == binding.user && own.client_id == binding.client_id) {
                *whose = Whose::Its;
            }
        }
        found
    }

    fn reregister(&mut self, register: &Register, mut binding: Binding, whose: Whose, expires: u32) {
        if whose == Whose::Anothers {
            return;
        }
        if whose == Whose::Its && has_left_service(register, &binding) {
            return self.log_off(&binding.entity(), &binding.client_id);
        }
        let mut handset =
            handset_after(register, &binding.address, binding.handset.as_deref(), whose == Whose::Its);
        // The earlier contact is forgotten here, before the authorisation could compare it.
        handset.is_shared |= has_token(register, binding.service) && is_shared(&binding, handset.marks, true);
        binding.handset = (handset != Handset::default()).then(|| Box::new(handset));
        if binding.registered {
            self.refresh_holdings(&binding.entity().at(&binding.address), &binding.client_id);
        }
        self.clients.reregister(self.step, binding, expires);
    }

    /// A client keeps one Call-ID for all its registrations until it restarts (RFC 3261 §10.2).
    fn authorise_by_register(
        &mut self,
        register: &Register,
        credential: &Credential,
        expires: u32,
    ) -> Result<(), Refusal> {
        let address = &register.public_id;
        let from = &self.token_holder(credential.service, credential.authorised.as_ref(), address)?;
        let client_id = credential.client_id.as_deref().unwrap_or(address.as_str());
        let registration = register.handset.as_ref().and_then(|handset| handset.registration.as_deref());
        let held = self.clients.bindings().get(from.user(), client_id);
        let is_start = held.is_none_or(|held| {
            held.registration.as_deref().zip(registration).is_some_and(|(old, new)| old != new)
        });
        let before = held.filter(|held| held.address == *address).and_then(|held| held.handset.as_deref());
        let handset = handset_after(register, address, before, true);
        self.authorise(&Authorisation {
            from,
            client_id,
            expires,
            has_token: true,
            by_register: true,
            registration,
            handset,
            is_start,
        })
    }
}

/// The surest sign that both have decides: the client ID, then the SIP instance, then the contact or the Call-ID.
fn whose(register: &Register, binding: &Binding) -> Whose {
    let Some(handset) = &register.handset else { return Whose::Unknown };
    let told_by = |is_same| if is_same { Whose::Its } else { Whose::Anothers };
    let named: Vec<&str> = register.credentials.iter().filter_map(|part| part.client_id.as_deref()).collect();
    if named.contains(&&*binding.client_id)
        || handset.marks.instance == Some(HandsetMarks::mark(&binding.client_id))
    {
        return Whose::Its;
    }
    let names_another = |part: &Credential| part.service == binding.service && part.client_id.is_some();
    // The address stands in for a client ID that was not given.
    if register.credentials.iter().any(names_another) && binding.client_id != binding.address.as_str() {
        return Whose::Anothers;
    }
    let marks = binding.handset.as_ref().map(|held| held.marks).unwrap_or_default();
    let same_instance = marks.instance.zip(handset.marks.instance).map(|(held, new)| held == new);
    let same_contact = marks.contact.zip(handset.marks.contact).map(|(held, new)| held == new);
    let same_call =
        binding.registration.as_deref().zip(handset.registration.as_deref()).map(|(held, new)| held == new);
    match (same_instance, same_contact, same_call) {
        (Some(is_same), ..) if is_same || binding.registered => told_by(is_same),
        (_, Some(true), _) | (_, _, Some(true)) => Whose::Its,
        (_, Some(false), _) if binding.registered => Whose::Anothers,
        (_, Some(false), _) => Whose::Unlike,
        _ => Whose::Unknown,
    }
}

/// The bindings that a de-registration ends. Where it cannot be told whose it is, a handset is rather kept than left unwarned.
fn deregistered(register: &Register, held: Vec<(Binding, Whose)>) -> Vec<Binding> {
    let those = |wanted: Whose| -> Vec<Binding> {
        held.iter().filter(|(_, whose)| *whose == wanted).map(|(binding, _)| binding.clone()).collect()
    };
    if register.handset.is_none() || register.has_contacts_left == Some(false) {
        return held.into_iter().map(|(binding, _)| binding).collect();
    }
    let (own, unknown) = (those(Whose::Its), those(Whose::Unknown));
    if own
        .iter()
        .chain(&unknown)
        .any(|binding| binding.handset.as_ref().is_some_and(|handset| handset.is_shared))
    {
        log::info!(
            "a handset of {} has de-registered, but another has given the same client ID, so all stay bound",
            register.public_id
        );
        return Vec::new();
    }
    let is_one_handset = unknown.iter().all(|binding| binding.client_id == unknown[0].client_id);
    let has_unlike = !those(Whose::Unlike).is_empty();
    if own.is_empty() && is_one_handset && !has_unlike && register.has_contacts_left.is_none() {
        return unknown;
    }
    if own.is_empty() && (has_unlike || !unknown.is_empty()) {
        log::info!(
            "a handset of {} has de-registered, but nothing says which, so all stay bound",
            register.public_id
        );
    }
    own
}

fn has_token(register: &Register, service: Service) -> bool {
    register.credentials.iter().any(|part| part.service == service && part.access_token.is_some())
}

/// §7.2.1: a handset leaves one service by registering again without its feature tags. One that has not been seen with them stays.
fn has_left_service(register: &Register, binding: &Binding) -> bool {
    let Some(handset) = &register.handset else { return false };
    let service = binding.service;

    let was_tagged =
        binding.handset.as_ref().and_then(|held| held.tagged).is_some_and(|before| before.contains(service));
    was_tagged
        && !has_token(register, service)
        && handset.marks.contact.is_some()
        && !handset.services.contains(&service)
}

/// What is known of the handset at `address` after this REGISTER. `is_its` says that the enclosed one is that handset's.
fn handset_after(register: &Register, address: &Uri, before: Option<&Handset>, is_its: bool) -> Handset {
    let mut handset = before.cloned().unwrap_or_default();
    if !register.associated.is_empty() {
        handset.associated =
            crate::clients::distinct(register.identities().filter(|identity| *identity != address)).into();
    }
    if let Some(own) = register.handset.as_ref().filter(|own| is_its && own.marks.contact.is_some()) {
        handset.marks = own.marks;
        handset.tagged =
            Some(own.services.iter().copied().collect()).filter(|tagged| *tagged != Services::NONE);
    }
    handset
}
