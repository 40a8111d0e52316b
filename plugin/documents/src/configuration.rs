//! The service configuration (TS 24.484 §8.4, §9.4, §10.4) and the UE configuration (§8.2, §9.2, §10.2).

use mcx_wire::{Service, xml::Writer};

use crate::{Reader, boolean, entry, leaves};

/// Stands for "no limit" where a schema requires a number.
const UNLIMITED_ACTIVATIONS: u32 = 1_000_000;
const FILE_AVAILABILITY_S: &str = "3600";

const FLOOR_CONTROL: [(&str, &str); 17] = [
    ("T1-end-of-rtp-media", "PT4S"),
    ("T3-stop-talking-grace", "PT3S"),
    ("T7-floor-idle", "PT2S"),
    ("T8-floor-revoke", "PT1S"),
    ("T11-end-of-RTP-dual", "PT4S"),
    ("T12-stop-talking-dual", "PT30S"),
    ("T15-conversation", "PT30S"),
    ("T16-map-group-to-bearer", "PT0.5S"),
    ("T17-unmap-group-to-bearer", "PT0.2S"),
    ("T20-floor-granted", "PT1S"),
    ("T55-connect", "PT2S"),
    ("T56-disconnect", "PT2S"),
    ("C7-floor-idle", "10"),
    ("C17-unmap-group-to-bearer", "3"),
    ("C20-floor-granted", "3"),
    ("C55-connect", "3"),
    ("C56-disconnect", "3"),
];

/// In the namespace `mcpttp` of RFC 8101, whose highest level is 15.
const RESOURCE_PRIORITIES: [(&str, &str); 3] =
    [("emergency", "14"), ("imminent-peril", "12"), ("normal", "4")];

pub(crate) fn service_configuration(reader: &Reader<'_>) -> String {
    let namespace = format!("urn:3gpp:ns:{}ServiceConfig:1.0", reader.service);
    Writer::document("service-configuration-info", &[("xmlns", &namespace)], |writer| {
        writer.element("service-configuration-params", &[("domain", reader.settings.domain())], |writer| {
            writer.element("on-network", &[], |writer| on_network(writer, reader));
        });
    })
}

fn on_network(writer: &mut Writer, reader: &Reader<'_>) {
    let service = reader.service;
    if service == Service::Mcptt {
        writer.element("fc-timers-counters", &[], |writer| leaves(writer, &FLOOR_CONTROL));
    }
    // Both are on where they are left out, and this server neither decrypts nor verifies.
    writer.element("signalling-protection", &[], |writer| {
        boolean(writer, "confidentiality-protection", false);
        boolean(writer, "integrity-protection", false);
    });
    writer.element(&format!("protection-between-{service}-servers"), &[], |writer| {
        boolean(writer, "allow-signalling-protection", false);
    });
    if service == Service::Mcdata {
        writer.element("file-availability", &[], |writer| {
            writer.leaf("default-file-availability", FILE_AVAILABILITY_S)
        });
    } else {
        resource_priorities(writer);
    }
    writer.extensions(|writer| {
        if service == Service::Mcdata {
            resource_priorities(writer);
        }
        functional_aliases(writer, reader);
    });
}

fn resource_priorities(writer: &mut Writer) {
    for (name, level) in RESOURCE_PRIORITIES {
        writer.element(&format!("{name}-resource-priority"), &[], |writer| {
            leaves(
                writer,
                &[("resource-priority-namespace", "mcpttp"), ("resource-priority-priority", level)],
            );
        });
    }
}

/// Only the reader's own, and with no other user: the whole list would tell every handset of every user.
fn functional_aliases(writer: &mut Writer, reader: &Reader<'_>) {
    writer.element("functional-alias-list", &[], |writer| {
        for alias in &reader.aliases {
            writer.element("functional-alias-entry", &[], |writer| {
                writer.leaf("functional-alias", alias.uri.as_str());
                let most = alias.max_activations.unwrap_or(UNLIMITED_ACTIVATIONS);
                writer.leaf("max-simultaneous-activations", &most.to_string());
                boolean(writer, "allow-takeover", alias.allow_takeover);
                let users = format!("{}-user-list", reader.service);
                writer.element(&users, &[], |writer| entry(writer, "entry", reader.mc_id()));
                if reader.service == Service::Mcdata {
                    writer.leaf("functional-alias-priority", "1");
                }
            });
        }
    });
}

/// What one service calls the elements about calls in its UE configuration.
struct CallNames {
    service: &'static str,
    private_call: &'static str,
    /// The start of the names of the limits N10, N4 and N5.
    counter: &'static str,
}

/// Only MCPTT's schema was at hand. MCVideo's names are second-hand, and MCData's document has just what the two share.
pub(crate) fn ue_configuration(reader: &Reader<'_>) -> String {
    let service = reader.service;
    let calls = match service {
        Service::Mcptt => Some(CallNames { service: "MCPTT", private_call: "private-call", counter: "N" }),
        Service::Mcvideo => {
            Some(CallNames { service: "MCVIDEO", private_call: "MCVIDEO-Private-Call", counter: "Nc" })
        }
        Service::Mcdata => None,
    };
    let namespace = format!("urn:3gpp:{service}:{service}UEConfig:1.0");
    let attributes =
        [("xmlns", &*namespace), ("domain", reader.settings.domain()), ("XUI-URI", reader.mc_id())];
    Writer::document(&format!("{service}-UE-configuration"), &attributes, |writer| {
        writer.element("common", &[], |writer| {
            calls.iter().for_each(|names| call_limits(writer, reader, names))
        });
        writer.element("on-network", &[], |writer| {
            boolean(writer, "IPv6Preferred", false);
            boolean(writer, "Relay-Service", false);
        });
    })
}

fn call_limits(writer: &mut Writer, reader: &Reader<'_>, names: &CallNames) {
    let CallNames { service, private_call, counter } = names;
    writer.element(private_call, &[], |writer| writer.leaf(&format!("Max-Simul-Call-{counter}10"), "1"));
    let mut groups: Vec<&str> = reader.groups.iter().map(|(_, group)| group.group_id.as_str()).collect();
    if groups.is_empty() {
        // The schema requires one.
        groups.push("");
    }
    writer.element(&format!("{service}-Group-Call"), &[], |writer| {
        writer.leaf(&format!("Max-Simul-Call-{counter}4"), "1");
        writer.leaf(&format!("Max-Simul-Trans-{counter}5"), "1");
        writer.element(&format!("Prioritized-{service}-Group"), &[], |writer| {
            for group in groups {
                writer.element(&format!("{service}-Group-Priority"), &[], |writer| {
                    leaves(
                        writer,
                        &[(&format!("{service}-Group-ID"), group), ("group-priority-hierarchy", "0")],
                    );
                });
            }
        });
    });
}
