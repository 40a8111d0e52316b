//! The fleet's SIP, as an S-CSCF would pass it on. It is literal, so that making it costs little.

use std::net::SocketAddr;

use mcx_geofence::Point;
use mcx_wire::location::coding;

use super::{
    identities::{IMS_DOMAIN, group_uri, mc_id, public_id, user_of},
    markups::{self, MULTIPART},
};

/// Where every alert and cancellation says that its sender is. No area of a fleet is near it.
pub fn scene() -> Point {
    Point::new(-3.0, 42.0)
}

pub struct Request {
    pub user: u32,
    /// It is an alert or a cancellation.
    pub is_urgent: bool,
    method: &'static str,
    /// Those that only this method has.
    headers: &'static str,
    media_type: &'static str,
    body: String,
}

/// On a heading of 275 degrees at 10 km/h.
const SLOW: &str = "3113000A00FFFF";

impl Request {
    fn message(user: u32, (media_type, body): (&'static str, String)) -> Self {
        Self { user, is_urgent: false, method: "MESSAGE", headers: "", media_type, body }
    }

    pub fn report(user: u32, point: Point) -> Self {
        Self::message(user, markups::report(user, point, SLOW))
    }

    pub fn report_of_train(user: u32, point: Point, heading_deg: f32, speed_kmh: f32) -> Self {
        Self::message(user, markups::report(user, point, &coding::velocity_code(heading_deg, speed_kmh)))
    }

    pub fn alert(user: u32, group: u32, raise: bool) -> Self {
        let elements = format!(
            "<mcptt-request-uri type=\"Normal\"><mcpttURI>{}</mcpttURI></mcptt-request-uri>\
             <alert-ind type=\"Normal\"><mcpttBoolean>{raise}</mcpttBoolean></alert-ind>",
            group_uri(group)
        );
        let body = markups::with_info(user, &elements, &markups::location(user, scene(), SLOW));
        Self { is_urgent: true, ..Self::message(user, (MULTIPART, body)) }
    }

    /// A second client of `user` joins the group, or leaves it.
    pub fn affiliation(user: u32, group: u32, join: bool) -> Self {
        let entry =
            if join { format!("<a:affiliation group=\"{}\"/>", group_uri(group)) } else { String::new() };
        let body = format!(
            "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:a=\"urn:3gpp:ns:mcpttPresInfo:1.0\" \
             entity=\"{}\"><tuple id=\"second\"><status>{entry}</status></tuple></presence>",
            mc_id(user)
        );
        let headers = "Event: presence\r\nExpires: 4294967295\r\n";
        Self { method: "PUBLISH", headers, ..Self::message(user, ("application/pidf+xml", body)) }
    }

    /// `number` is the end of the first Via's branch, by which the answer is known.
    pub fn text(&self, transport: &str, via: SocketAddr, number: u64) -> String {
        let Self { user, method, headers, media_type, body, .. } = self;
        let [number, via, length] = [number.to_string(), via.to_string(), body.len().to_string()];
        let (identity, telephone) = (public_id(*user), format!("tel:+3270{user:07}"));
        #[rustfmt::skip]
        let pieces = [
            method, " sip:pf@mcx.example SIP/2.0\r\n",
            "Via: SIP/2.0/", transport, " ", &via, ";branch=z9hG4bK.", &number, "\r\n",
            "Via: SIP/2.0/UDP 198.51.100.20:5060;branch=z9hG4bK8c1e.4f0d2b7a61c39e58a7d4", &number, ".0\r\n",
            "Via: SIP/2.0/UDP [2001:db8:45:1c::7a3]:5064;received=2001:db8:45:1c::7a3;rport=5064;branch=z9hG4bK17", &number, "\r\n",
            "Route: <sip:pf@mcx.example;lr>, <sip:iscmark@scscf.", IMS_DOMAIN, ";lr;s=1;h=0;d=0;a=7369703a3030313031>\r\n",
            "Max-Forwards: 67\r\nFrom: <", &identity, ">;tag=6e2f", &number, "\r\nTo: <sip:pf@mcx.example>\r\n",
            "Call-ID: 0b8d51c7-e34a-", &number, "@2001:db8:45:1c::7a3\r\nCSeq: 1 ", method, "\r\n",
            "P-Asserted-Identity: <", &identity, ">\r\nP-Asserted-Identity: <", &telephone, ">\r\n",
            "P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt\r\n",
            "P-Served-User: <", &identity, ">;sescase=orig;regstate=reg\r\n",
            "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010001234\r\n",
            "P-Charging-Vector: icid-value=495653a4c1d27e", &number, ";icid-generated-at=198.51.100.20;orig-ioi=", IMS_DOMAIN, "\r\n",
            "P-Charging-Function-Addresses: ccf=cdf.", IMS_DOMAIN, "\r\nP-Visited-Network-ID: ", IMS_DOMAIN, "\r\n",
            "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n",
            "Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n",
            "User-Agent: cab-radio/4.2\r\n", headers, "Content-Type: ", media_type, "\r\nContent-Length: ", &length, "\r\n\r\n", body,
        ];
        pieces.concat()
    }
}

/// What a client is told about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Topic {
    Area,
    /// The alert of the user `from`.
    Alert {
        from: u32,
    },
    Receipt,
}

pub enum Heard<'t> {
    Answer {
        status: u16,
        number: u64,
    },
    /// A reporting configuration, which another release may word otherwise than the one on record.
    Configuration,
    Notice {
        user: u32,
        topic: Topic,
        value: bool,
        call: &'t str,
    },
}

fn after<'t>(text: &'t str, start: &str, end: char) -> Option<&'t str> {
    text[memchr::memmem::find(text.as_bytes(), start.as_bytes())? + start.len()..].split(end).next()
}

fn alert_topic(text: &str) -> Option<Topic> {
    if text.contains("<alert-ind-rcvd") {
        return Some(Topic::Receipt);
    }
    Some(Topic::Alert { from: user_of(after(text, "calling-user-id type=\"Normal\"><mcpttURI>", '@')?)? })
}

pub fn read(text: &str) -> Option<Heard<'_>> {
    if let Some(rest) = text.strip_prefix("SIP/2.0 ") {
        let number = after(rest, "z9hG4bK.", '\r')?.split(';').next()?;
        return Some(Heard::Answer { status: rest.get(..3)?.parse().ok()?, number: number.parse().ok()? });
    }
    let (topic, value) = match after(text, "<emergency-alert-area-ind>", '<') {
        Some(value) => (Topic::Area, value),
        None if after(text, "<Configuration ", '>').is_some() => return Some(Heard::Configuration),
        None => (alert_topic(text)?, after(text, "<alert-ind type=\"Normal\"><mcpttBoolean>", '<')?),
    };
    let user = user_of(text.strip_prefix("MESSAGE ")?)?;
    Some(Heard::Notice { user, topic, value: value.parse().ok()?, call: after(text, "Call-ID: ", '\r')? })
}

pub const OK: &str = "SIP/2.0 200 OK\r\n";
pub const UNAVAILABLE: &str = "SIP/2.0 480 Temporarily Unavailable\r\n";

pub fn answer(status_line: &str, request: &str) -> String {
    let head = request.split_inclusive('\n').take_while(|line| *line != "\r\n");
    let copied = head.filter(|line| {
        ["Via:", "From:", "To:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name))
    });
    let copied = copied.map(|line| match line.starts_with("To:") {
        true => line.replace('\r', ";tag=ue\r").into(),
        false => std::borrow::Cow::Borrowed(line),
    });
    [status_line.into()].into_iter().chain(copied).chain(["Content-Length: 0\r\n\r\n".into()]).collect()
}
