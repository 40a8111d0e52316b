//! Literal requests, written without the product's own formats. `$` stands for the service.

use crate::world::{Text, World};

pub const PF: &str = "sip:pf@mcx.example";
pub const CF: &str = "sip:cf@mcx.example";
pub const PEER: &str = "sip:peer@mcx.example";
pub const FOREVER: &str = "Expires: 4294967295\r\n";
pub const ICSI: &str =
    "Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.$\";require;explicit\r\n";
pub const INFO: &str = "application/vnd.3gpp.$-info+xml";
pub const LOCATION: &str = "application/vnd.3gpp.$-location-info+xml";
pub const RAISE: &str = "<alert-ind type=\"Normal\"><$Boolean>true</$Boolean></alert-ind>";
pub const CANCEL: &str = "<alert-ind type=\"Normal\"><$Boolean>false</$Boolean></alert-ind>";

pub fn uri(element: &str, name: &str) -> String {
    format!("<{element} type=\"Normal\"><$URI>sip:{name}@mcx.example</$URI></{element}>")
}

pub fn client_id(client: &str) -> String {
    format!("<$-client-id><$String>{client}</$String></$-client-id>")
}

pub fn info(about: &str, more: &str) -> (&'static str, String) {
    (
        INFO,
        format!(
            "<$info xmlns=\"urn:3gpp:ns:$Info:1.0\"><$-Params>{}{more}</$-Params></$info>",
            uri("$-request-uri", about)
        ),
    )
}

pub fn pidf(extension: &str, entity: &str, tuple: &str, status: &str, more: &str) -> (&'static str, String) {
    let namespaces =
        format!("xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:a=\"urn:3gpp:ns:${extension}:1.0\"");
    (
        "application/pidf+xml",
        format!(
            "<presence {namespaces} entity=\"sip:{entity}@mcx.example\"><tuple id=\"{tuple}\"><status>{status}</status></tuple>{more}</presence>"
        ),
    )
}

/// A report from a latitude and a longitude, coded as TS 23.032 §6.1 says.
pub fn location((latitude, longitude): (f64, f64), extensions: &str) -> (&'static str, String) {
    let latitude = (latitude.abs() * 8388608.0 / 90.0) as u32 + if latitude < 0.0 { 8388608 } else { 0 };
    let longitude = (longitude * 16777216.0 / 360.0).floor().rem_euclid(16777216.0);
    let point = format!(
        "<longitude><threebytes>{longitude}</threebytes></longitude><latitude><threebytes>{latitude}</threebytes></latitude>"
    );
    let report = format!(
        "<Report ReportType=\"NonEmergency\"><CurrentLocation><CurrentCoordinate>{point}</CurrentCoordinate><anyExt>{extensions}</anyExt></CurrentLocation></Report>"
    );
    (LOCATION, format!("<location-info xmlns=\"urn:3gpp:ns:$LocationInfo:1.0\">{report}</location-info>"))
}

/// The extension of a report that gives its heading and speed.
pub fn moving(heading: u16, kmh: u16) -> String {
    format!(
        "<CL_BearingAndSpeed><BearingAndSpeed>{:04X}{kmh:04X}00FFFF</BearingAndSpeed></CL_BearingAndSpeed>",
        0x3000 | heading
    )
}

impl World {
    /// From `sip:<name>@ims.example` to the participating function, or from the peer to the controlling one.
    pub fn request(&mut self, name: &str, method: &str, headers: &str, parts: &[(&str, String)]) -> Text {
        let framed = || {
            parts
                .iter()
                .map(|(kind, text)| format!("--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n"))
                .collect::<String>()
                + "--b--\r\n"
        };
        let (kind, body) = match parts {
            [] => (String::new(), String::new()),
            [(kind, text)] => (format!("Content-Type: {kind}\r\n"), text.clone()),
            _ => ("Content-Type: multipart/mixed;boundary=b\r\n".into(), framed()),
        };
        let (identity, function) =
            if name == "peer" { (PEER.into(), CF) } else { (format!("sip:{name}@ims.example"), PF) };
        self.send(&identity, method, function, &format!("{headers}{kind}"), body)
    }

    #[track_caller]
    pub fn report(&mut self, name: &str, place: (f64, f64), extensions: &str) {
        self.request(name, "MESSAGE", "", &[location(place, extensions)]).is(200);
    }

    pub fn publish(&mut self, name: &str, headers: &str, parts: &[(&str, String)]) -> Text {
        self.request(name, "PUBLISH", &format!("Event: presence\r\n{headers}"), parts)
    }

    pub fn affiliate_as(&mut self, from: &str, name: &str, client: &str, groups: &[&str]) -> Text {
        let status: String = groups
            .iter()
            .map(|group| format!("<a:affiliation group=\"sip:{group}@mcx.example\"/>"))
            .collect();
        self.publish(
            from,
            FOREVER,
            &[info(name, ""), pidf("PresInfo", name, client, &status, "<a:p-id>p&amp;1</a:p-id>")],
        )
    }

    #[track_caller]
    pub fn affiliate(&mut self, name: &str, groups: &[&str]) -> Text {
        self.affiliate_as(name, name, "cab", groups).is(200)
    }

    pub fn activate(&mut self, name: &str, alias: &str, more: &str) -> Text {
        let status = format!("<a:functionalAlias functionalAliasID=\"sip:{alias}@mcx.example\"/>{more}");
        self.publish(
            name,
            FOREVER,
            &[info(name, ""), pidf("PresInfoFA", name, "cab", &status, "<a:p-id-fa>f1</a:p-id-fa>")],
        )
    }

    pub fn emergency(&mut self, name: &str, group: &str, elements: &str) -> Text {
        self.emergency_as(name, "cab", group, elements)
    }

    pub fn emergency_as(&mut self, name: &str, client: &str, group: &str, elements: &str) -> Text {
        self.request(name, "MESSAGE", ICSI, &[info(group, &format!("{elements}{}", client_id(client)))])
    }

    /// An alert or a cancellation on the yard that is accepted, with its receipt.
    #[track_caller]
    pub fn signals(&mut self, name: &str, elements: &str) -> Text {
        self.emergency(name, "yard", elements).is(200);
        self.hears(name).says("alert-ind-rcvd", "true").says("client-id", "cab")
    }

    /// NOTIFYs go to `sip:<name>-watch@…`.
    pub fn subscribe(&mut self, name: &str, about: &str, more: &str) -> Text {
        let headers = format!(
            "From: <sip:{name}@ims.example>;tag=t\r\nTo: <{PF}>\r\nCall-ID: {name}{about}$\r\nCSeq: 1 SUBSCRIBE\r\nEvent: presence\r\n{FOREVER}"
        );
        let (route, host) = match self.address_behind_scscf() {
            Some(address) => ("", address.to_string()),
            None => ("Record-Route: <sip:one.example;lr>, <sip:two.example;lr>\r\n", "ue.example".into()),
        };
        self.request(
            name,
            "SUBSCRIBE",
            &format!("{headers}{route}Contact: <sip:{name}-watch@{host}>\r\n"),
            &[info(about, more)],
        )
    }
}
