//! Where a SIP URI says to send: a transport, and an address or a name to look up (RFC 3263 §4).

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use anyhow::{Context, Result, ensure};
use mcx_wire::{Uri, sip};

const TRANSPORTS: [&str; 4] = ["udp", "tcp", "tls", "sctp"];
const PORT: u16 = 5060;
const TLS_PORT: u16 = 5061;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Destination {
    /// An IPv6 address is without its brackets.
    pub host: String,
    pub port: Option<u16>,
    transport: &'static str,
}

impl Destination {
    pub fn of(uri: &Uri) -> Result<Self> {
        let key = uri.key();
        ensure!(uri.is_routable() && key.starts_with("sip"), "{uri:?} is not a sip: or sips: URI");
        let (host, port) = match uri.host().rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => {
                let port = port.parse().ok().filter(|port| *port > 0);
                (host, Some(port.with_context(|| format!("{uri:?} has no valid port"))?))
            }
            _ => (uri.host(), None),
        };
        let named = sip::parameter(uri.as_str(), "transport").unwrap_or("udp");
        let known = TRANSPORTS.into_iter().find(|known| known.eq_ignore_ascii_case(named));
        let transport =
            known.with_context(|| format!("the transport of {uri:?} is none of {TRANSPORTS:?}"))?;
        let transport = if key.starts_with("sips:") { "tls" } else { transport };
        Ok(Self { host: host.trim_matches(['[', ']']).to_ascii_lowercase(), port, transport })
    }

    pub fn is_stream(&self) -> bool {
        self.transport != "udp"
    }

    pub fn port_or_default(&self) -> u16 {
        self.port.unwrap_or(if self.transport == "tls" { TLS_PORT } else { PORT })
    }

    /// Absent if its host is a name.
    pub fn address(&self) -> Option<SocketAddr> {
        Some((self.host.parse::<IpAddr>().ok()?, self.port_or_default()).into())
    }

    /// The name of its SRV records.
    pub fn service_name(&self) -> String {
        match self.transport {
            "tls" => format!("_sips._tcp.{}", self.host),
            transport => format!("_sip._{transport}.{}", self.host),
        }
    }

    /// The URI of one of its addresses.
    pub fn at(&self, address: SocketAddr) -> Uri {
        let uri = format!("sip:{address}{}", self.transport_parameter());
        uri.parse().expect("an address and a known transport make a URI")
    }

    fn transport_parameter(&self) -> String {
        if self.is_stream() { format!(";transport={}", self.transport) } else { String::new() }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        write!(f, "sip:{}{port}{}", self.host.escape_default(), self.transport_parameter())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(text: &str) -> Result<Destination> {
        Destination::of(&text.parse().unwrap())
    }

    #[test]
    fn an_address_needs_no_look_up_and_gets_the_port_of_its_transport() {
        for (text, sent_to) in [
            ("sip:core@192.0.2.1;lr", "sip:192.0.2.1:5060"),
            ("sip:[2001:db8::1];transport=TCP", "sip:[2001:db8::1]:5060;transport=tcp"),
            ("sips:[2001:db8::1]:7;transport=tcp", "sip:[2001:db8::1]:7;transport=tls"),
            ("sip:192.0.2.1;transport=tls", "sip:192.0.2.1:5061;transport=tls"),
        ] {
            let destination = of(text).unwrap();
            assert_eq!(destination.at(destination.address().unwrap()).as_str(), sent_to);
        }
    }

    #[test]
    fn a_name_has_the_service_of_its_transport_and_nonsense_is_refused() {
        let names = ["sip:Core.example", "sip:core.example;transport=tcp", "sips:core.example"];
        assert_eq!(
            names.map(|text| of(text).unwrap().service_name()),
            ["_sip._udp.core.example", "_sip._tcp.core.example", "_sips._tcp.core.example"]
        );
        assert!(["tel:+1", "sip:a:0", "sip:a:x", "sip:a;transport=ws"].iter().all(|text| of(text).is_err()));
    }
}
