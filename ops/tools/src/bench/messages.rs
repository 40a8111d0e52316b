//! The fleet's SIP, as an IMS core would pass it on. It is literal, so that making it costs little.

use std::net::SocketAddr;

use chrono::{SecondsFormat, Utc};
use mcx_geofence::Point;
use mcx_wire::location::coding;

const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";

/// Where every alert and cancellation says that its sender is. No area of a fleet is near it.
pub fn scene() -> Point {
    Point::new(-3.0, 42.0)
}

/// A method, headers of its own, and a body.
pub struct Request(&'static str, String, String);

/// On a heading of 275 degrees at 10 km/h.
const SLOW: &str = "3113000A00FFFF";

fn location(point: Point, velocity: &str) -> String {
    let (longitude, latitude) =
        (coding::longitude_code(point.longitude), coding::latitude_code(point.latitude));
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?><location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\">\
         <Report ReportType=\"NonEmergency\"><TriggerId>periodic</TriggerId><CurrentLocation><CurrentCoordinate>\
         <longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
         <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude></CurrentCoordinate>\
         <anyExt><CL_BearingAndSpeed><BearingAndSpeed>{velocity}</BearingAndSpeed></CL_BearingAndSpeed>\
         <locTimestamp>{}</locTimestamp></anyExt></CurrentLocation></Report></location-info>",
        Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true)
    )
}

impl Request {
    pub fn report(point: Point) -> Self {
        Self("MESSAGE", format!("Content-Type: {LOCATION}\r\n"), location(point, SLOW))
    }

    pub fn report_of_train(point: Point, heading_deg: f32, speed_kmh: f32) -> Self {
        let velocity = coding::velocity_code(heading_deg, speed_kmh);
        Self("MESSAGE", format!("Content-Type: {LOCATION}\r\n"), location(point, &velocity))
    }

    pub fn alert(group: u32, raise: bool) -> Self {
        let body = format!(
            "--b\r\nContent-Type: {INFO}\r\n\r\n<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>\
             <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:g{group}@mcx.example</mcpttURI></mcptt-request-uri>\
             <alert-ind type=\"Normal\"><mcpttBoolean>{raise}</mcpttBoolean></alert-ind></mcptt-Params></mcpttinfo>\r\n\
             --b\r\nContent-Type: {LOCATION}\r\n\r\n{}\r\n--b--\r\n",
            location(scene(), SLOW)
        );
        Self("MESSAGE", "Content-Type: multipart/mixed;boundary=b\r\n".into(), body)
    }

    /// A second client of `user` joins the group, or leaves it.
    pub fn affiliation(user: u32, group: u32, join: bool) -> Self {
        let entry =
            if join { format!("<a:affiliation group=\"sip:g{group}@mcx.example\"/>") } else { String::new() };
        let body = format!(
            "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:a=\"urn:3gpp:ns:mcpttPresInfo:1.0\" \
             entity=\"sip:u{user}@mcx.example\"><tuple id=\"second\"><status>{entry}</status></tuple></presence>"
        );
        let headers = "Event: presence\r\nExpires: 4294967295\r\nContent-Type: application/pidf+xml\r\n";
        Self("PUBLISH", headers.into(), body)
    }

    /// `number` is the end of the Via branch, by which the answer is known.
    pub fn text(&self, transport: &str, via: SocketAddr, user: u32, number: u64) -> String {
        let Self(method, headers, body) = self;
        format!(
            "{method} sip:pf@mcx.example SIP/2.0\r\nVia: SIP/2.0/{transport} {via};branch=z9hG4bK.{number}\r\n\
             Max-Forwards: 68\r\nFrom: <sip:u{user}@ims.example>;tag={number}\r\nTo: <sip:pf@mcx.example>\r\n\
             Call-ID: {number}@ims.example\r\nCSeq: 1 {method}\r\nP-Asserted-Identity: <sip:u{user}@ims.example>\r\n\
             P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt\r\n\
             Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n\
             {headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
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
    Answer { status: u16, number: u64 },
    Notice { user: u32, topic: Topic, value: bool, call: &'t str },
}

fn after<'t>(text: &'t str, start: &str, end: char) -> Option<&'t str> {
    text.split_once(start)?.1.split(end).next()
}

fn alert_topic(text: &str) -> Option<Topic> {
    if text.contains("<alert-ind-rcvd") {
        return Some(Topic::Receipt);
    }
    let from = after(text, "calling-user-id type=\"Normal\"><mcpttURI>sip:u", '@')?;
    Some(Topic::Alert { from: from.parse().ok()? })
}

pub fn read(text: &str) -> Option<Heard<'_>> {
    if let Some(rest) = text.strip_prefix("SIP/2.0 ") {
        let number = after(rest, "z9hG4bK.", '\r')?.split(';').next()?;
        return Some(Heard::Answer { status: rest.get(..3)?.parse().ok()?, number: number.parse().ok()? });
    }
    let (topic, value) = match after(text, "<emergency-alert-area-ind>", '<') {
        Some(value) => (Topic::Area, value),
        None => (alert_topic(text)?, after(text, "<alert-ind type=\"Normal\"><mcpttBoolean>", '<')?),
    };
    let user = after(text, "MESSAGE sip:u", '@')?.parse().ok()?;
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
