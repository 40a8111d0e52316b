//! What a SIP worker does with a request: classify, parse, check the sender, then answer or hand over.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::Context;
use mcx_jwt::UnknownKey;
use mcx_procedures::{Attempt, SelfTestSettings, Sighting};
use mcx_wire::{
    Refusal, Response, Service,
    request::{Kind, Package, Request},
    sip,
};

use crate::{
    host::{Message, Suspension},
    link::Post,
    module::Module,
    shared::{CAPACITY, Key, Rate, Report},
};

/// What is shed first comes first.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Report,
    Other,
    Alert,
}

impl Class {
    /// With this many requests waiting for the engine, the class is refused. Each holds a transaction.
    fn most_pending(self) -> u64 {
        match self {
            Self::Report => 500,
            Self::Other => 1500,
            Self::Alert => 2500,
        }
    }

    fn refusal(self, why: &'static str) -> Refusal {
        if self == Self::Alert { Refusal::NoResources(why) } else { Refusal::Unavailable(why) }
    }
}

/// The rate and the burst allowed to one identity, of each class of request that needs a transaction.
const REQUESTS_PER_IDENTITY: Rate = Rate { per_second: 100, burst: 500 };
/// The same for plain reports, and only while the engine is behind with them.
const REPORTS_PER_IDENTITY: Rate = Rate { per_second: 5, burst: 10 };
/// Plain reports have an allowance apart from those of the classes.
const PLAIN_REPORTS: u64 = Class::Alert as u64 + 1;
/// With this many plain reports waiting, the engine is behind.
const REPORT_BACKLOG: u64 = CAPACITY / 4;

/// How many refused alerts the workers may tell the engine of, of each sender and of all that are not trusted.
const REFUSALS: Rate = Rate { per_second: 1, burst: 5 };
const REFUSED_ALERTS: u64 = PLAIN_REPORTS + 1;

/// Keys that are younger than this are taken to be all that the issuer has. It is longer than a 503 asks to wait.
const KEYS_FRESH: Duration = Duration::from_secs(15);

enum Verdict {
    NotOurs,
    Answer(Response),
    Taken,
}

/// `mcx_handle()`. `identity` is the sender, if the script has authenticated it. Returns whether the request was ours.
pub fn handle(module: &Module, message: &mut Message<'_>, identity: Option<&str>) -> bool {
    let verdict = decide(module, message, identity).unwrap_or_else(|(service, refusal)| {
        log::debug!("refused a {service} request: {refusal:?}");
        Verdict::Answer(module.config.settings.identities.refuse(service, &refusal))
    });
    if let Verdict::Answer(response) = &verdict {
        module.shared.count(response.status);
        message.reply(response);
    }
    !matches!(verdict, Verdict::NotOurs)
}

fn decide(
    module: &Module,
    message: &mut Message<'_>,
    identity: Option<&str>,
) -> Result<Verdict, (Service, Refusal)> {
    let source = message.source();
    let Ok(parsed) = sip::Message::parse(message.bytes()) else { return Ok(Verdict::NotOurs) };
    if is_self_test(module, &parsed) {
        return Ok(Verdict::Answer(Response::ok()));
    }
    let is_trusted = || identity.is_some() || module.config.trusts(source);
    let classified =
        mcx_wire::classify(&parsed, &module.config.settings.identities).inspect_err(|(service, refusal)| {
            if parsed.method() == "MESSAGE" && may_be_an_alert(parsed.body) {
                let asserted = || parsed.headers.uris("P-Asserted-Identity").next();
                let sender = identity.map_or_else(asserted, sip::address).filter(|_| is_trusted());
                report_refusal(
                    module,
                    Attempt { service: *service, sender, caller: None, group: None, fix: None },
                    refusal,
                );
            }
        });
    let Some(mut request) = classified? else { return Ok(Verdict::NotOurs) };
    let in_dialog = parsed.headers.tag("To").is_some();
    // Debug builds can be made to panic, so that tests can show what that costs.
    if cfg!(debug_assertions) && parsed.headers.get("X-Mcx-Panic").is_some() {
        panic!("asked to by X-Mcx-Panic");
    }
    let service = request.service;
    let established = establish_sender(module, &mut request, identity, source);
    let attempt = Attempt::of(&request).map(|attempt| match established {
        Ok(()) => attempt,
        Err(_) => Attempt { sender: None, caller: None, group: None, fix: None, ..attempt },
    });
    established.and_then(|()| hand_over(module, message, request, in_dialog)).map_err(|refusal| {
        attempt.into_iter().for_each(|attempt| report_refusal(module, attempt, &refusal));
        (service, refusal)
    })
}

/// For a body that cannot be read: it has an alert indicator, which is not plainly false.
fn may_be_an_alert(body: &[u8]) -> bool {
    let text = String::from_utf8_lossy(body);
    let indicator = text.split("alert-ind").skip(1).find(|rest| !rest.starts_with("-rcvd"));
    indicator.and_then(|rest| rest.split("</").next()).is_some_and(|value| !value.contains("false"))
}

/// The core may route the test message back to a node, which then stands in for its recipient.
fn is_self_test(module: &Module, message: &sip::Message<'_>) -> bool {
    let is_for_it = |test: &SelfTestSettings| message.request_uri().as_ref() == Some(&test.to);
    message.body == SelfTestSettings::TEXT.as_bytes()
        && module.config.settings.self_test.as_ref().is_some_and(is_for_it)
}

fn report_refusal(module: &Module, attempt: Attempt, refusal: &Refusal) {
    let key = attempt.sender.as_ref().map_or(Key::NOBODY, |sender| module.shared.key(sender));
    if module.shared.throttle.allows(key, REFUSED_ALERTS, module.uptime().as_micros() as u64, REFUSALS) {
        // If the engine's queue is full, the metrics still count the refusal.
        let _ = module.link.post(&Post::Refused(Box::new(attempt.refused(refusal))));
    }
}

fn establish_sender(
    module: &Module,
    request: &mut Request,
    identity: Option<&str>,
    source: Option<std::net::IpAddr>,
) -> Result<(), Refusal> {
    match identity {
        Some(identity) => {
            let uri = sip::address(identity).ok_or(Refusal::Forbidden("the sender was not authenticated"))?;
            if let Kind::Register(register) = &mut request.kind
                && !module.config.trusts(source)
            {
                if register.public_id != uri {
                    return Err(Refusal::Forbidden("only a trusted peer may register somebody else"));
                }
                // Only the core can say which other identities are the sender's.
                register.associated.clear();
            }
            request.senders = vec![uri];
        }
        None if !module.config.trusts(source) => {
            return Err(Refusal::Forbidden("the source is not a trusted peer"));
        }
        None => {}
    }
    // A third-party REGISTER is the trusted core's own word about the user in To.
    if let Kind::Register(register) = &request.kind {
        request.senders = vec![register.public_id.clone()];
    }
    if request.senders.is_empty() {
        Err(Refusal::Forbidden("P-Asserted-Identity is missing or unreadable"))
    } else {
        Ok(())
    }
}

fn hand_over(
    module: &Module,
    message: &mut Message<'_>,
    mut request: Request,
    in_dialog: bool,
) -> Result<Verdict, Refusal> {
    let (shared, sender) = (&module.shared, &request.senders[0]);
    let (now, key) = (module.uptime().as_micros() as u64, shared.key(sender));
    if shared.ready_until.load(Relaxed) < now {
        return Err(Refusal::Unavailable("the node has not loaded its data"));
    }
    let class = match &request.kind {
        Kind::Report(report)
            if report.id.is_none()
                && !request.to_controlling
                && request.info.request_uri.is_none()
                && shared.admissions.admits(key, request.service) =>
        {
            let is_fair = shared.reports.depth() < REPORT_BACKLOG
                || shared.throttle.allows(key, PLAIN_REPORTS, now, REPORTS_PER_IDENTITY);
            let sighting = Sighting::of(report, &request.info);
            if !(is_fair && shared.reports.push(&Report { sender: key, service: request.service, sighting }))
            {
                return Err(Class::Report.refusal("too many location reports"));
            }
            module.wake_engine();
            return Ok(Verdict::Answer(Response::ok()));
        }
        Kind::Report(_) => Class::Report,
        kind if kind.is_urgent() => Class::Alert,
        _ => Class::Other,
    };

    let settings = &module.config.settings;
    let is_server = settings.peer_functions.contains(sender) || settings.identities.contains(sender);
    if !is_server && !shared.throttle.allows(key, class as u64, now, REQUESTS_PER_IDENTITY) {
        return Err(class.refusal("too many requests from this identity"));
    }
    if shared.pending.load(Relaxed) >= class.most_pending() {
        return Err(class.refusal("the node is overloaded"));
    }
    complete(module, message, &mut request)?;
    let ticket = match message.suspend(in_dialog) {
        Suspension::Suspended(ticket) => ticket,
        Suspension::Retransmission => return Ok(Verdict::Taken),
        Suspension::Failed => return Err(class.refusal("no transaction could be made")),
    };
    shared.pending.fetch_add(1, Relaxed);
    module.link.post(&Post::Request(ticket, Box::new(request))).map(|()| Verdict::Taken).map_err(|_| {
        shared.pending.fetch_sub(1, Relaxed);
        class.refusal("the node is overloaded")
    })
}

/// Adds what only the host can tell. Signatures are checked here, to spread that work over the workers.
fn complete(module: &Module, message: &mut Message<'_>, request: &mut Request) -> Result<(), Refusal> {
    let (sender, mut has_unknown_key) = (&request.senders[0], false);
    // Only the token's presence travels on.
    let mut claims_of = |token: &mut Option<String>| {
        let token = std::mem::take(token.as_mut()?);
        let verifier =
            module.config.verifier.as_ref().context("neither jwks_file nor a URL in token_issuer is set");
        let claims = verifier.and_then(|verifier| verifier.claims(&token));
        has_unknown_key |= claims.as_ref().is_err_and(|why| why.is::<UnknownKey>());
        Some(claims)
    };
    let holder = |service: Service, claims: anyhow::Result<serde_json::Value>| {
        let found = claims.and_then(|claims| mcx_jwt::holder(&claims, service));
        found
            .inspect_err(|why| log::info!("the {service} access token from {sender} was refused: {why}"))
            .ok()
    };
    match &mut request.kind {
        Kind::Publish(publish) => {
            publish.authorised =
                claims_of(&mut request.info.access_token).and_then(|claims| holder(request.service, claims))
        }
        Kind::Register(register) => {
            for credential in &mut register.credentials {
                credential.authorised = claims_of(&mut credential.access_token)
                    .and_then(|claims| holder(credential.service, claims));
            }
        }
        Kind::Subscribe(subscribe) => {
            subscribe.received_at = message.received_at();
            if subscribe.package == Package::XcapDiff {
                match claims_of(&mut request.info.access_token) {
                    Some(Ok(claims)) => subscribe.authorised = mcx_jwt::holders(&claims),
                    Some(Err(why)) => log::info!("the access token from {sender} was refused: {why}"),
                    None => {}
                }
            }
        }
        _ => {}
    }
    // A REGISTER must not fail, lest it cost the user their IMS registration.
    if has_unknown_key && ask_for_keys(module) && !matches!(request.kind, Kind::Register(_)) {
        return Err(Refusal::Unavailable("the token's key is not known yet, and is being fetched"));
    }
    Ok(())
}

/// Has the issuer's keys fetched again, and says whether those at hand may be out of date.
fn ask_for_keys(module: &Module) -> bool {
    let shared = &module.shared;
    shared.keys_wanted.store(1, Relaxed);
    let fetched = Duration::from_micros(shared.keys_fetched.load(Relaxed));
    module.config.discovery.is_some() && (fetched.is_zero() || fetched + KEYS_FRESH < module.uptime())
}
