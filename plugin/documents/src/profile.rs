//! The user profile (TS 24.484 §8.3, §9.3, §10.3).

use mcx_model::{Group, Id, Permission, User};
use mcx_wire::{Service, xml::Writer};

use crate::{COMMON_POLICY, Reader, boolean, entry, spelt};

/// The rights that are children of `<actions>`.
const RIGHTS: [(Permission, &str); 5] = [
    (Permission::ActivateEmergencyAlert, "allow-activate-emergency-alert"),
    (Permission::CancelEmergencyAlert, "allow-cancel-emergency-alert"),
    (Permission::RequestAffiliatedGroups, "allow-request-affiliated-groups"),
    (Permission::RequestToAffiliateOtherUsers, "allow-request-to-affiliate-other-users"),
    (Permission::RecommendToAffiliateOtherUsers, "allow-recommend-to-affiliate-other-users"),
];

/// Those of later releases, which are in its `<anyExt>`.
const LATER_RIGHTS: [(Permission, &str); 6] = [
    (Permission::QueryFunctionalAliasOtherUser, "allow-query-functional-alias-other-user"),
    (Permission::TakeoverFunctionalAliasOtherUser, "allow-takeover-functional-alias-other-user"),
    (Permission::FunctionalAliasBindingWithGroup, "allow-functional-alias-binding-with-group"),
    (Permission::ActivateAdhocGroupEmergencyAlert, "allow-activate-adhoc-group-emergency-alert"),
    (Permission::CancelAdhocGroupEmergencyAlert, "allow-cancel-adhoc-group-emergency-alert"),
    (
        Permission::ReceiveAdhocGroupEmergencyAlertParticipants,
        "allow-to-recv-adhoc-group-emergency-alert-participants-info",
    ),
];

pub(crate) fn user_profile(reader: &Reader<'_>) -> String {
    let namespace = match reader.service {
        Service::Mcptt => "urn:3gpp:mcptt:user-profile:1.0".into(),
        service => format!("urn:3gpp:ns:{service}:user-profile:1.0"),
    };
    let attributes = [
        ("xmlns", &*namespace),
        ("xmlns:cp", COMMON_POLICY),
        ("XUI-URI", reader.mc_id()),
        ("user-profile-index", "1"),
    ];
    Writer::document(&format!("{}-user-profile", reader.service), &attributes, |writer| {
        boolean(writer, "Status", true);
        writer.empty("Pre-selected-indication", &[]);
        writer.element("Common", &[("index", "0")], |writer| common(writer, reader));
        writer.element("OnNetwork", &[("index", "0")], |writer| on_network(writer, reader));
        writer.element("cp:ruleset", &[], |writer| {
            writer.element("cp:rule", &[("id", "rights")], |writer| {
                writer.element("cp:actions", &[], |writer| rights(writer, reader));
            });
        });
    })
}

fn common(writer: &mut Writer, reader: &Reader<'_>) {
    let service = spelt(reader.service);
    entry(writer, &format!("{service}UserID"), reader.mc_id());
    let organization = |writer: &mut Writer| {
        reader.user.organization.iter().for_each(|name| writer.leaf("MissionCriticalOrganization", name));
    };
    if reader.service == Service::Mcdata {
        organization(writer);
        alert_group(writer, "GroupEmergencyAlert", reader);
    } else {
        writer.element(&format!("{service}-group-call"), &[], |writer| {
            alert_group(writer, "EmergencyAlert", reader)
        });
        organization(writer);
    }
}

/// The user's dedicated group. Otherwise a group for when none is selected: the first that takes alerts, with
/// the implicit affiliations coming first.
fn alert_group(writer: &mut Writer, name: &str, reader: &Reader<'_>) {
    let takes_alerts = |group: &&Group| {
        crate::offers_alerts(group, reader.service) && !group.disabled && !group.preconfigured_group_use_only
    };
    let all = reader.groups.iter().map(|(_, group)| *group);
    let (group, how) = match &reader.user.dedicated_alert_group {
        Some(id) => (member_group(reader, id), "DedicatedGroup"),
        None => (implicit_groups(reader).chain(all).find(takes_alerts), "UseCurrentlySelectedGroup"),
    };
    let Some(group) = group else { return };
    writer.element(name, &[], |writer| {
        writer.element("entry", &[("entry-info", how)], |writer| {
            writer.leaf("uri-entry", group.group_id.as_str())
        });
    });
}

fn member_group<'a>(reader: &Reader<'a>, id: &Id) -> Option<&'a Group> {
    reader.groups.iter().find(|(found, _)| *found == id).map(|(_, group)| *group)
}

fn implicit_groups<'a>(reader: &Reader<'a>) -> impl Iterator<Item = &'a Group> {
    reader.user.implicit_affiliations.iter().filter_map(|id| member_group(reader, id))
}

fn on_network(writer: &mut Writer, reader: &Reader<'_>) {
    groups(writer, reader);
    let most = reader.user.max_affiliations.unwrap_or(User::MAX_AFFILIATIONS);
    writer.leaf("MaxAffiliationsN2", &most.to_string());
    list(writer, "ImplicitAffiliations", implicit_groups(reader).map(|group| group.group_id.as_str()));
    writer.extensions(|writer| {
        list(writer, "FunctionalAliasList", reader.aliases.iter().map(|alias| alias.uri.as_str()));
        if let Some(most) = reader.user.max_authorizations {
            writer.leaf("user-max-simultaneous-authorizations", &most.to_string());
        }
    });
}

/// An element of the schemas' `ListEntryType`. Some clients cannot read an empty one.
fn list<'u>(writer: &mut Writer, name: &str, uris: impl Iterator<Item = &'u str>) {
    let mut uris = uris.enumerate().peekable();
    if uris.peek().is_none() {
        return;
    }
    writer.element(name, &[("index", "0")], |writer| {
        for (index, uri) in uris {
            writer.element("entry", &[("index", &index.to_string())], |writer| writer.leaf("uri-entry", uri));
        }
    });
}

fn groups(writer: &mut Writer, reader: &Reader<'_>) {
    let (settings, uris) = (reader.settings, reader.groups.iter().map(|(_, group)| group.group_id.as_str()));
    match reader.service {
        Service::Mcptt => list(writer, "MCPTTGroupInfo", uris),
        Service::Mcvideo => uris.for_each(|uri| {
            writer.element("MCVideoGroupInfo", &[], |writer| entry(writer, "MCVideo-Group-ID", uri));
        }),
        Service::Mcdata => uris.for_each(|uri| {
            writer.element("MCDataGroupInfo", &[], |writer| {
                entry(writer, "MCData-Group-ID", uri);
                entry(writer, "GMS-App-Serv-Id", &settings.root);
                entry(writer, "IdMS-Token-Endpoint", &settings.token_endpoint);
                entry(writer, "GroupKMSURI", settings.kms.as_deref().unwrap_or_default());
                writer.leaf("RelativePresentationPriority", "0");
            });
        }),
    }
}

/// A client does not try what its profile forbids, so a right is true wherever this server would allow the request.
fn rights(writer: &mut Writer, reader: &Reader<'_>) {
    let (user, is_data) = (reader.user, reader.service == Service::Mcdata);
    let may = |right| match right {
        Permission::CancelEmergencyAlert => {
            user.may(right) || user.may(Permission::CancelEmergencyAlertAnyUser)
        }
        Permission::CancelAdhocGroupEmergencyAlert => {
            user.may(right) || user.may(Permission::CancelAdhocGroupEmergencyAlertAnyUser)
        }
        _ => user.may(right),
    };
    let peril = |writer: &mut Writer| {
        boolean(writer, "allow-cancel-imminent-peril", may(Permission::CancelImminentPeril))
    };
    RIGHTS.iter().for_each(|&(right, name)| boolean(writer, name, may(right)));
    if is_data {
        boolean(
            writer,
            "allow-cancel-emergency-alert-any-user",
            may(Permission::CancelEmergencyAlertAnyUser),
        );
    } else {
        boolean(writer, "allow-cancel-group-emergency", may(Permission::CancelGroupEmergency));
        peril(writer);
    }
    writer.extensions(|writer| {
        LATER_RIGHTS.iter().for_each(|&(right, name)| boolean(writer, name, may(right)));
        if is_data {
            peril(writer);
        }
    });
}
