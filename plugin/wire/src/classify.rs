//! Decides whether a SIP request is ours, and what it asks.

use memchr::memmem;

use crate::{
    BULLETIN_TYPE, Error, Refusal, Response, Service, TAG_PREFIX, Uri,
    body::{Parts, digest},
    info::{Info, label},
    lists::{self, Commands},
    location::{self, Location},
    malformed,
    pidf::{self, Presence},
    request::{Credential, Emergency, Kind, Package, Publish, Register, Request, Subscribe},
    sip::{self, Headers, Message},
};

const MAX_BODY: usize = 48 * 1024;
const MAX_ROUTES: usize = 16;
/// What `Require` may name: caller preferences, a list of targets, and what is meant for the first hop.
const OPTION_TAGS: [&str; 4] = ["pref", "recipient-list-message", "sec-agree", "path"];

/// The public service identities of this server.
#[derive(Debug, Clone)]
pub struct Identities {
    pub participating: Uri,
    /// Absent on a server that controls no group itself.
    pub controlling: Option<Uri>,
}

impl Identities {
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
            info: Box::default(),
            kind: Kind::Bulletin(String::from_utf8_lossy(message.body).into_owned()),
        }));
    }
    let named = named_service(&message.headers);
    if named == Named::Other {
        return Ok(None);
    }
    let target = message.request_uri();
    let mut reader = Reader {
        message,
        parts: Parts::default(),
        addressed: target.as_ref().is_some_and(|target| ours.contains(target)),
        service: if let Named::Service(service) = named { Some(service) } else { None },
        info: Box::default(),
    };
    let kind = reader.split().and_then(|()| read(&mut reader));
    let kind = check_general_headers(&message.headers, kind);
    let service = reader.service.unwrap_or(Service::Mcptt);
    let to_controlling = target.is_some() && target == ours.controlling;
    let request = |kind| Request { service, senders, to_controlling, info: reader.info, kind };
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
    parts: Parts<'a>,
    /// The Request-URI is one of our identities.
    addressed: bool,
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
        let (info, headers) = (&self.info, &self.message.headers);
        if info.alert_ind.or(info.emergency_ind).or(info.adhoc_alert_ind).is_some() {
            // A notification or a receipt on its way to somebody's client.
            let for_a_client = info.calling_group_id.is_some()
                || info.alert_ind_rcvd.or(info.adhoc_alert_ind_rcvd).is_some();
            if for_a_client && !self.addressed {
                return Ok(None);
            }
            // An alert is never refused for its location.
            let location = match Location::among(service, &self.parts) {
                Some(Ok(Location::Report(report))) => Some(report),
                _ => None,
            };
            let has_icsi = headers
                .icsi_refs("Accept-Contact")
                .iter()
                .any(|icsi| icsi.eq_ignore_ascii_case(service.names().icsi));
            let fingerprint = fingerprint(headers);
            return Ok(Some(Kind::Emergency(Emergency { location, has_icsi, fingerprint })));
        }
        if let Some(part) = self.parts.get(service.names().command_type).filter(|_| self.addressed) {
            self.check_size()?;
            return Ok(Some(Kind::AffiliationCommand(Commands::parse(part)?)));
        }
        let Some(location) = Location::among(service, &self.parts) else { return Ok(None) };
        self.check_size()?;
        Ok(match location? {
            // The location that comes with some other procedure's request.
            _ if info.request_type.is_some() => None,
            Location::Report(report) if self.addressed || report.reporting_uri.is_none() => {
                Some(Kind::Report(report))
            }
            Location::Request(request) if self.addressed => {
                let targets =
                    self.parts.get(lists::RESOURCE_LISTS_TYPE).map(lists::resource_list).transpose()?;
                Some(Kind::LocationRequest { request, targets: targets.unwrap_or_default() })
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
        let ordinary_presence = matches!(presence, Some(Ok(_)));
        if self.service.is_none() && (ordinary_presence || !self.addressed) {
            return Ok(None);
        }
        self.check_size()?;
        let has_info = self.read_info()?;
        let package = match sip::bare(headers.get("Event").unwrap_or_default()) {
            "presence" => Package::Presence,
            "poc-settings" => Package::PocSettings,
            _ => return Err(Refusal::BadEvent),
        };
        // RFC 3903 §6 steps 3 and 5.
        if headers.list("SIP-If-Match").count() > 1 {
            return Err(malformed("SIP-If-Match holds more than one entity tag").into());
        }
        let settings =
            self.parts.get("application/poc-settings+xml").map(crate::xml::Document::parse).transpose()?;
        if !self.message.body.is_empty() && !has_info && pidf.is_none() && settings.is_none() {
            return Err(Refusal::Unsupported(
                "Accept",
                "multipart/mixed, application/pidf+xml, application/poc-settings+xml",
            ));
        }
        Ok(Some(Kind::Publish(Publish {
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
        match sip::bare(event) {
            "presence" => {}
            _ if to_tag.is_some() => return Err(Refusal::BadEvent),
            _ => return Ok(None),
        }
        if !self.read_info()? && to_tag.is_none() && !(self.addressed && self.service.is_some()) {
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
        let mut credentials = Vec::new();
        for part in self.parts.0.iter().filter(|part| part.media_type == "message/sip") {
            let inner = Message::parse(part.content).ok().filter(|inner| inner.method() == "REGISTER");
            let content_type =
                inner.as_ref().and_then(|inner| inner.headers.get("Content-Type")).unwrap_or_default();
            let parts = Parts::split(content_type, inner.as_ref().map_or(b"", |inner| inner.body))
                .unwrap_or_default();
            for service in Service::ALL {
                if let Some(part) = parts.get(service.names().info_type) {
                    self.check_size()?;
                    let Info { client_id, access_token, .. } = Info::parse(service, part)?;
                    let call_id = inner.as_ref().and_then(|inner| inner.headers.get("Call-ID"));
                    let registration = call_id.map(|call_id| format!("{:016x}", digest(call_id)));
                    credentials.push(Credential {
                        service,
                        client_id,
                        access_token,
                        registration,
                        authorised: None,
                    });
                }
            }
        }
        let headers = &self.message.headers;
        // A client's own REGISTER names itself in From and To, and belongs to the host's registrar.
        let third_party = headers.uris("From").next() != headers.uris("To").next();
        if credentials.is_empty() && !(self.addressed && third_party) {
            return Ok(None);
        }
        let in_contact = headers.list("Contact").find_map(|contact| sip::parameter(contact, "expires"));
        Ok(Some(Kind::Register(Register {
            public_id: headers.uris("To").next().ok_or_else(|| malformed("To is missing or unreadable"))?,
            expires: in_contact.map(sip::seconds).transpose()?.or(headers.expires()?),
            credentials,
        })))
    }
}
