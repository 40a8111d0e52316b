//! Decides whether a SIP request is ours, and what it asks.

use memchr::memmem;

use crate::{
    BULLETIN_TYPE, Error, FOREVER, Refusal, Response, Service, TAG_PREFIX, Uri,
    body::{Parts, digest},
    info::{self, ALIAS_BINDING, Info, label},
    lists::{self, Commands},
    location::{self, Location},
    malformed,
    pidf::{self, Presence},
    registration::{HandsetMarks, Register},
    request::{Emergency, Kind, Package, Publish, Request, Subscribe},
    settings::{self, ServiceSettings},
    sip::{self, Headers, Message},
};

const MAX_BODY: usize = 48 * 1024;
const MAX_ROUTES: usize = 16;
const MAX_PRIORITIES: usize = 8;
const MAX_PRIORITY_BYTES: usize = 64;
/// What `Require` may name: caller preferences, a list of targets, a priority, and what is meant for the first hop.
const OPTION_TAGS: [&str; 5] = ["pref", "recipient-list-message", "resource-priority", "sec-agree", "path"];

/// The public service identities of this server.
#[derive(Debug, Clone)]
pub struct Identities {
    pub participating: Uri,
    /// Absent on a server that controls no group itself.
    pub controlling: Option<Uri>,
    /// The participating function's identity is also that of the proxy for subscriptions to documents.
    pub serves_documents: bool,
}

impl Identities {
    /// Of a server that serves no documents.
    pub fn new(participating: Uri, controlling: Option<Uri>) -> Self {
        Self { participating, controlling, serves_documents: false }
    }

    /// Whether both functions have the same identity.
    pub fn is_single(&self) -> bool {
        self.controlling.as_ref() == Some(&self.participating)
    }

    /// This server's response for a refusal.
    pub fn refuse(&self, service: Service, refusal: &Refusal) -> Response {
        refusal.response(service, self.participating.host())
    }

    pub fn contains(&self, uri: &Uri) -> bool {
        *uri == self.participating || self.controlling.as_ref() == Some(uri)
    }
}

/// What `message` asks of this server: `Ok(None)` if it is not ours.
pub fn classify(message: &Message<'_>, ours: &Identities) -> Result<Option<Request>, (Service, Refusal)> {
    let read = match message.method() {
        "MESSAGE" => Reader::message,
        "PUBLISH" => Reader::publish,
        "SUBSCRIBE" => Reader::subscribe,
        "REGISTER" => Reader::register,
        _ => return Ok(None),
    };
    let senders: Vec<Uri> = message.headers.uris("P-Asserted-Identity").take(2).collect();
    if senders.iter().any(|sender| ours.contains(sender)) {
        // Whatever else this server sent may pass through the same host on its way to the client.
        let is_bulletin = message.headers.get("Content-Type") == Some(BULLETIN_TYPE);
        return Ok(is_bulletin.then(|| Request {
            service: Service::Mcptt,
            senders,
            to_controlling: false,
            priority: None,
            info: Box::default(),
            kind: Kind::Bulletin(String::from_utf8_lossy(message.body).into_owned()),
        }));
    }
    let named = named_service(&message.headers);
    if named == Named::Other {
        return Ok(None);
    }
    let is_for_participating = message.request_uri_text() == ours.participating.as_str();
    let target = if is_for_participating { Some(ours.participating.clone()) } else { message.request_uri() };
    let mut reader = Reader {
        message,
        parts: Parts::default(),
        serves_documents: ours.serves_documents,
        addressed: target.as_ref().is_some_and(|target| ours.contains(target)),
        service: if let Named::Service(service) = named { Some(service) } else { None },
        info: Box::default(),
    };
    let kind = reader.split().and_then(|()| read(&mut reader));
    let kind = check_general_headers(&message.headers, kind);
    let service = reader.service.unwrap_or(Service::Mcptt);
    let to_controlling = target.is_some() && target == ours.controlling && !ours.is_single();
    let request = |kind| {
        let priority = if matches!(kind, Kind::Report(_)) { None } else { priority(&message.headers) };
        Request { service, senders, to_controlling, priority, info: reader.info, kind }
    };
    kind.map(|kind| kind.map(request)).map_err(|refusal| (service, refusal))
}

/// RFC 3261 §8.2.2.3 and §8.2.3. They come last, since they are for whoever the request belongs to.
fn check_general_headers(headers: &Headers<'_>, reading: Reading) -> Reading {
    match &reading {
        Err(Refusal::Unreadable(_))
            if headers.list("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity")) =>
        {
            Err(Refusal::Unsupported("Accept-Encoding", "identity"))
        }
        // An alert is better heard than not, and a refused REGISTER may cost the user their registration.
        Ok(None | Some(Kind::Emergency(_) | Kind::Register(_))) | Err(_) => reading,
        Ok(_) => {
            let is_unknown = |tag: &&str| {
                !tag.is_empty() && !OPTION_TAGS.iter().any(|known| known.eq_ignore_ascii_case(tag))
            };
            let unknown: Vec<_> = headers.list("Require").filter(is_unknown).collect();
            if unknown.is_empty() { reading } else { Err(Refusal::BadExtension(unknown.join(", "))) }
        }
    }
}

/// The values of `Resource-Priority` that are well formed (RFC 4412 §3.1).
fn priority(headers: &Headers<'_>) -> Option<String> {
    let is_token = |text: &str| {
        !text.is_empty()
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-!%*_+`'~".contains(&byte))
    };
    let is_well_formed = |value: &&str| {
        value.len() <= MAX_PRIORITY_BYTES
            && value.split_once('.').is_some_and(|(namespace, level)| is_token(namespace) && is_token(level))
    };
    let values: Vec<_> =
        headers.list("Resource-Priority").filter(is_well_formed).take(MAX_PRIORITIES).collect();
    (!values.is_empty()).then(|| values.join(", "))
}

/// The same in every copy of a request (RFC 3261 §8.2.2.2).
fn fingerprint(headers: &Headers<'_>) -> String {
    let identity = [headers.get("Call-ID"), headers.tag("From"), headers.get("CSeq")];
    format!("{:016x}", digest(&identity.map(Option::unwrap_or_default).join("\n")))
}

#[derive(PartialEq)]
enum Named {
    Nothing,
    Service(Service),
    /// MCData short data or file distribution, whose ICSIs only begin like the MCData one.
    Other,
}

fn named_service(headers: &Headers<'_>) -> Named {
    let named = |icsi: &str| match Service::find(|names| names.icsi.eq_ignore_ascii_case(icsi)) {
        Some(service) => Some(Named::Service(service)),
        None => icsi.strip_prefix(Service::Mcdata.names().icsi)?.starts_with('.').then_some(Named::Other),
    };
    let asserted = ["P-Asserted-Service", "P-Asserted-Service-Id", "P-Preferred-Service"].into_iter();
    let accepted = || headers.icsi_refs("Accept-Contact").iter().find_map(|icsi| named(icsi));
    asserted.flat_map(|name| headers.list(name)).find_map(named).or_else(accepted).unwrap_or(Named::Nothing)
}

struct Reader<'m, 'a> {
    message: &'m Message<'a>,
    parts: Parts<'m>,
    /// The Request-URI is one of our identities.
    addressed: bool,
    serves_documents: bool,
    service: Option<Service>,
    info: Box<Info>,
}

type Reading = Result<Option<Kind>, Refusal>;

impl Reader<'_, '_> {
    /// Splits the body. Its media types name the service more surely than the headers do.
    fn split(&mut self) -> Result<(), Refusal> {
        match Parts::of(self.message) {
            Ok(parts) => self.parts = parts,
            Err(error) => {
                let mentions = |text: &str| {
                    memmem::find(self.message.body, text.as_bytes()).is_some()
                        || self.message.headers.get("Content-Type").is_some_and(|value| value.contains(text))
                };
                let mentioned =
                    Service::find(|names| mentions(names.info_type) || mentions(names.location_type));
                self.service = mentioned.or(self.service);
                if self.service.is_some() && !mentions("vnd.3gpp.mcdata-signalling") {
                    return Err(error.into());
                }
            }
        }
        let has = |media_type| self.parts.get(media_type).is_some();
        let typed = Service::find(|names| {
            has(names.info_type) || has(names.location_type) || has(names.command_type)
        });
        self.service = typed.or(self.service);
        Ok(())
    }

    fn check_size(&self) -> Result<(), Error> {
        if self.message.body.len() > MAX_BODY {
            return Err(Error::TooLarge(format!("the body is larger than {MAX_BODY} bytes")));
        }
        Ok(())
    }

    /// Reads the info part, and says whether there is one.
    fn read_info(&mut self) -> Result<bool, Error> {
        let Some(service) = self.service else { return Ok(false) };
        let Some(part) = self.parts.get(service.names().info_type) else { return Ok(false) };
        self.check_size()?;
        *self.info = Info::parse(service, part)?;
        Ok(true)
    }

    /// Reads the info part again, with all that must be passed on if the request is for another server.
    fn read_whole_info(&mut self, service: Service) -> Result<(), Error> {
        if let Some(part) = self.parts.get(service.names().info_type) {
            *self.info = Info::parse_whole(service, part)?;
        }
        Ok(())
    }

    fn resource_list<T>(&self, read: fn(&str, &str) -> Result<T, Error>) -> Result<Vec<T>, Error> {
        self.check_size()?;
        self.parts
            .get(lists::RESOURCE_LISTS_TYPE)
            .map_or(Ok(Vec::new()), |part| lists::resource_list(part, read))
    }

    fn emergency(&mut self, service: Service) -> Reading {
        // A notification or a receipt on its way to somebody's client.
        let is_for_a_client = self.info.calling_group_id.is_some() || self.info.is_receipt();
        if is_for_a_client && !self.addressed {
            return Ok(None);
        }
        self.read_whole_info(service)?;
        // An alert is never refused for its location.
        let location = match Location::among(service, &self.parts) {
            Some(Ok(Location::Report(report))) => Some(report),
            _ => None,
        };
        let part = self.parts.get(service.names().location_type).filter(|_| location.is_some());
        let headers = &self.message.headers;
        let icsis = headers.icsi_refs("Accept-Contact");
        Ok(Some(Kind::Emergency(Emergency {
            location,
            location_part: part.and_then(|part| location::copy_if_standard(service, part)),
            has_icsi: icsis.iter().any(|icsi| icsi.eq_ignore_ascii_case(service.names().icsi)),
            fingerprint: fingerprint(headers),
        })))
    }

    fn message(&mut self) -> Reading {
        if self.parts.0.iter().any(|part| {
            matches!(
                &*part.media_type,
                "application/vnd.3gpp.mcdata-signalling" | "application/vnd.3gpp.mcdata-payload"
            )
        }) {
            return Ok(None);
        }
        if self.service.is_none() && self.addressed && self.parts.get(location::GENERIC_TYPE).is_some() {
            self.service = Some(Service::Mcptt);
        }
        let Some(service) = self.service else { return Ok(None) };
        self.read_info()?;
        if self.info.has_indicator() {
            return self.emergency(service);
        }
        if self.info.request_type.as_deref() == Some(ALIAS_BINDING) && self.addressed {
            self.read_whole_info(service)?;
            return Ok(Some(Kind::AliasBinding(self.resource_list(info::uri)?)));
        }
        if let Some(part) = self.parts.get(service.names().command_type).filter(|_| self.addressed) {
            self.check_size()?;
            self.read_whole_info(service)?;
            return Ok(Some(Kind::AffiliationCommand(Commands::parse(part)?)));
        }
        let Some(location) = Location::among(service, &self.parts) else { return Ok(None) };
        self.check_size()?;
        Ok(match location? {
            // The location that comes with some other procedure's request.
            _ if self.info.request_type.is_some() => None,
            Location::Report(report) if self.addressed || report.reporting_uri.is_none() => {
                Some(Kind::Report(report))
            }
            Location::Request(request) if self.addressed => {
                Some(Kind::LocationRequest { request, targets: self.resource_list(info::uri)? })
            }
            Location::Configuration(_) if self.addressed => Some(Kind::LocationConfiguration),
            _ => None,
        })
    }

    fn publish(&mut self) -> Reading {
        let headers = &self.message.headers;
        let if_match = headers.get("SIP-If-Match");
        let pidf = self.parts.get(pidf::MEDIA_TYPE);
        let presence = pidf.map(Presence::parse);
        self.service = self.service.or_else(|| match &presence {
            Some(Ok((_, service))) => *service,
            Some(Err(_)) => Service::find(|names| {
                let mentions = |text: &str| memmem::find(pidf.unwrap_or_default(), text.as_bytes()).is_some();
                mentions(names.affiliation_namespace) || mentions(names.alias_namespace)
            }),
            None => None,
        });
        // Our entity tags read `mcx-<service>-…`, as a refresh may name the service nowhere else.
        let tagged = if_match.and_then(|tag| tag.strip_prefix(TAG_PREFIX)?.split('-').next()?.parse().ok());
        self.service = self.service.or(tagged);
        // A client that writes no namespace leaves its last group with a PIDF that has nothing of MCPTT in it.
        let is_leaving = matches!(headers.expires(), Ok(Some(0 | FOREVER)))
            && pidf.is_some_and(|pidf| memmem::find(pidf, b"basic>").is_none());
        let ordinary_presence = matches!(presence, Some(Ok(_))) && !is_leaving;
        if self.service.is_none() && (ordinary_presence || !self.addressed) {
            return Ok(None);
        }
        self.check_size()?;
        let has_info = self.read_info()?;
        let package = Package::named(sip::bare(headers.get("Event").unwrap_or_default()));
        let package = package.filter(|package| *package != Package::XcapDiff).ok_or(Refusal::BadEvent)?;
        // RFC 3903 §6 steps 3 and 5.
        if headers.list("SIP-If-Match").count() > 1 {
            return Err(malformed("SIP-If-Match holds more than one entity tag").into());
        }
        let settings = self.parts.get(settings::MEDIA_TYPE).map(ServiceSettings::parse).transpose()?;
        if !self.message.body.is_empty() && !has_info && pidf.is_none() && settings.is_none() {
            return Err(Refusal::Unsupported(
                "Accept",
                "multipart/mixed, application/pidf+xml, application/poc-settings+xml",
            ));
        }
        let settings = settings.flatten();
        let mut handset = HandsetMarks::of(headers.list("Contact").next());
        handset.instance =
            handset.instance.or(settings.as_ref().map(|settings| HandsetMarks::mark(&settings.id)));
        Ok(Some(Kind::Publish(Publish {
            settings,
            handset,
            package,
            expires: headers.expires()?,
            if_match: if_match.map(|tag| label("SIP-If-Match", tag)).transpose()?,
            has_body: !self.message.body.is_empty(),
            presence: presence.transpose()?.map(|(presence, _)| presence),
            fingerprint: fingerprint(headers),
            authorised: None,
        })))
    }

    fn subscribe(&mut self) -> Reading {
        let headers = &self.message.headers;
        let to_tag = headers.tag("To");
        let event = headers.get("Event").unwrap_or_default();
        if to_tag.is_some_and(|tag| !tag.starts_with(TAG_PREFIX)) {
            return Ok(None);
        }
        // The host may serve other MCX event packages, such as document changes, at the same identity.
        let package = match Package::named(sip::bare(event)) {
            Some(Package::XcapDiff) if !self.serves_documents && to_tag.is_none() => return Ok(None),
            Some(package) => package,
            None if to_tag.is_some() => return Err(Refusal::BadEvent),
            None => return Ok(None),
        };
        let is_for_us = self.addressed && (self.service.is_some() || package == Package::XcapDiff);
        if !self.read_info()? && to_tag.is_none() && !is_for_us {
            return Ok(None);
        }
        let missing = |name: &str| malformed(format!("{name} is missing or unreadable"));
        let token = |name: &str, text: Option<&str>| match text {
            Some(text) if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                label(name, text)
            }
            _ => Err(missing(name)),
        };
        let party = |name| headers.uris(name).next().ok_or_else(|| missing(name));
        let record_route: Vec<Uri> = headers.uris("Record-Route").collect();
        if record_route.len() > MAX_ROUTES {
            return Err(
                Error::TooLarge(format!("there are more than {MAX_ROUTES} Record-Route values")).into()
            );
        }
        let cseq = headers.get("CSeq").and_then(|value| value.split_ascii_whitespace().next()?.parse().ok());
        Ok(Some(Kind::Subscribe(Box::new(Subscribe {
            package,
            documents: if package == Package::XcapDiff { self.resource_list(label)? } else { Vec::new() },
            authorised: Vec::new(),
            expires: headers.expires()?,
            filter: self.parts.get(lists::FILTER_TYPE).map(lists::filtered_tuple).transpose()?.flatten(),
            event_id: sip::parameter(event, "id").map(|id| token("the Event id", Some(id))).transpose()?,
            call_id: token("Call-ID", headers.get("Call-ID"))?,
            cseq: cseq.ok_or_else(|| missing("CSeq"))?,
            from: party("From")?,
            from_tag: token("the From tag", headers.tag("From"))?,
            to: party("To")?,
            to_tag: to_tag.map(|tag| token("the To tag", Some(tag))).transpose()?,
            contact: headers.uris("Contact").next(),
            record_route,
            received_at: None,
        }))))
    }

    fn register(&mut self) -> Reading {
        let headers = &self.message.headers;
        // A client's own REGISTER names itself in From and To, and belongs to the host's registrar.
        let is_third_party = headers.uris("From").next() != headers.uris("To").next();
        if !(self.addressed && is_third_party || Register::is_for_mcx(&self.parts)) {
            return Ok(None);
        }
        Ok(Some(Kind::Register(Register::read(headers, &self.parts, &self.check_size())?)))
    }
}
