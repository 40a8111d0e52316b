//! The group document (TS 24.481 §7.2).

use mcx_model::{Group, Id};
use mcx_wire::{
    Error, Service, Uri,
    body::{Body, digest},
    xml::{self, Writer},
};

use crate::{COMMON_POLICY, Document, boolean};

const MEDIA_TYPE: &str = "application/vnd.oma.poc.groups+xml";
/// Of a request for an operation on a group (§7.3).
pub const OPERATION_TYPE: &str = "application/vnd.3gpp.GMOP+xml";

/// A group, with a way to find the URIs of the aliases that it names.
pub struct Definition<'a> {
    pub group: &'a Group,
    pub alias_uri: &'a dyn Fn(&Id) -> Option<&'a Uri>,
}

/// A member's MCPTT, MCData and MCVideo ID.
pub type Member<'a> = [&'a Uri; Service::COUNT];

/// Stands for a list of members in an entity tag. It does not depend on their order, so a node keeps it up to
/// date member by member, and never writes out a large group's list.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MembersDigest(u64);

impl MembersDigest {
    fn of(member: Member<'_>) -> u64 {
        digest(&member.map(Uri::as_str).join(" "))
    }

    pub fn add(&mut self, member: Member<'_>) {
        self.0 = self.0.wrapping_add(Self::of(member));
    }

    pub fn remove(&mut self, member: Member<'_>) {
        self.0 = self.0.wrapping_sub(Self::of(member));
    }
}

impl Definition<'_> {
    pub fn etag(&self, members: MembersDigest) -> String {
        format!("{:016x}", digest(&format!("{}{}", self.text(None), members.0)))
    }

    /// With no `members`, it has no list, and its tag is not the document's.
    pub fn document(&self, members: Option<&[Member<'_>]>) -> Document {
        let mut digest = MembersDigest::default();
        members.into_iter().flatten().for_each(|member| digest.add(*member));
        Document { body: Body::new(MEDIA_TYPE, self.text(members)), etag: self.etag(digest) }
    }

    fn text(&self, members: Option<&[Member<'_>]>) -> String {
        let namespaces = [
            ("xmlns", "urn:oma:xml:poc:list-service"),
            ("xmlns:cp", COMMON_POLICY),
            ("xmlns:oxe", "urn:oma:xml:xdm:extensions"),
            ("xmlns:mcpttgi", "urn:3gpp:ns:mcpttGroupInfo:1.0"),
        ];
        Writer::document("group", &namespaces, |writer| {
            writer.element("list-service", &[("uri", self.group.group_id.as_str())], |writer| {
                if let Some(members) = members {
                    writer.element("list", &[], |writer| members.iter().for_each(|ids| member(writer, *ids)));
                }
                self.write_rule(writer);
                self.write_services(writer);
                self.write_settings(writer);
            });
        })
    }

    fn write_rule(&self, writer: &mut Writer) {
        writer.element("cp:ruleset", &[], |writer| {
            writer.element("cp:rule", &[("id", "members")], |writer| {
                writer.element("cp:conditions", &[], |writer| {
                    if !self.group.open {
                        writer.empty("is-list-member", &[]);
                    }
                });
                writer.element("cp:actions", &[], |writer| self.write_actions(writer));
            });
        });
    }

    fn write_actions(&self, writer: &mut Writer) {
        boolean(writer, "mcpttgi:on-network-allow-getting-member-list", true);
        for service in self.group.services.iter() {
            let (alerts, prefix) = match service {
                Service::Mcptt => ("mcpttgi:allow-MCPTT-emergency-alert", ""),
                Service::Mcdata => ("mcpttgi:mcdata-allow-emergency-alert", "mcdata-"),
                Service::Mcvideo => ("mcpttgi:mcvideo-allow-emergency-alert", "mcvideo-"),
            };
            boolean(writer, alerts, crate::offers_alerts(self.group, service));
            let affiliations = format!("mcpttgi:{prefix}on-network-allow-getting-affiliation-list");
            boolean(writer, &affiliations, self.group.members_may_subscribe);
        }
    }

    fn write_services(&self, writer: &mut Writer) {
        writer.element("oxe:supported-services", &[], |writer| {
            for service in self.group.services.iter() {
                let media = match service {
                    Service::Mcptt => Some("mcpttgi:mcptt-speech"),
                    Service::Mcvideo => Some("mcpttgi:mcvideo-video-media"),
                    Service::Mcdata => None,
                };
                writer.element("oxe:service", &[("enabler", service.names().icsi)], |writer| {
                    let Some(media) = media else { return };
                    writer.element("oxe:group-media", &[], |writer| writer.empty(media, &[]));
                });
            }
        });
    }

    fn write_settings(&self, writer: &mut Writer) {
        let group = self.group;
        if group.disabled {
            writer.empty("mcpttgi:on-network-disabled", &[]);
        }
        boolean(writer, "mcpttgi:preconfigured-group-use-only", group.preconfigured_group_use_only);
        for (name, aliases) in [
            ("mcpttgi:forbidden-deaffiliation-FAs", &group.forbidden_deaffiliation_aliases),
            ("mcpttgi:forbidden-deaffiliation-if-last-FAs", &group.forbidden_deaffiliation_if_last_aliases),
        ] {
            if aliases.is_empty() {
                continue;
            }
            writer.element(name, &[], |writer| {
                for uri in aliases.iter().filter_map(self.alias_uri) {
                    writer.element("mcpttgi:entry", &[], |writer| {
                        writer.leaf("mcpttgi:uri-entry", uri.as_str())
                    });
                }
            });
        }
    }
}

fn member(writer: &mut Writer, [mcptt, mcdata, mcvideo]: Member<'_>) {
    writer.element("entry", &[("uri", mcptt.as_str())], |writer| {
        writer.empty("mcpttgi:mcvideo-mcvideo-id", &[("uri", mcvideo.as_str())]);
        writer.empty("mcpttgi:mcdata-mcdata-id", &[("uri", mcdata.as_str())]);
    });
}

/// Whether an operation asks for the document without its members, which is the only one that is served.
pub fn asks_without_members(operation: &[u8]) -> Result<bool, Error> {
    let document = xml::Document::parse(operation)?;
    let request = document.expect_root("document")?.child("request");
    Ok(request.and_then(|request| request.child("get-excluding-memberlist")).is_some())
}
