//! What a client has seen on the wire, and how to put it in words.

use std::fmt;

use mcx_wire::{Uri, info::Info, location::Fix, pidf::Topic};
use serde::Serialize;

use crate::{Purpose, Received};

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    /// A request of the client's has had its final response; 408 if none came.
    Answered {
        #[serde(flatten)]
        purpose: Purpose,
        status: u16,
        warning: Option<String>,
        /// The group that the server made for an ad hoc alert.
        adhoc_group: Option<Uri>,
    },
    Received(Received),
    Unreadable {
        why: String,
    },
}

fn list(uris: &[Uri]) -> String {
    if uris.is_empty() { "none".into() } else { uris.iter().map(Uri::as_str).collect::<Vec<_>>().join(", ") }
}

fn name(uri: &Option<Uri>) -> &str {
    uri.as_ref().map_or("?", Uri::as_str)
}

fn place(fix: &Option<Fix>) -> String {
    fix.map(|fix| format!(" at {:.5},{:.5}", fix.latitude, fix.longitude)).unwrap_or_default()
}

fn describe_request(purpose: &Purpose) -> String {
    match purpose {
        Purpose::Register => "REGISTER".into(),
        Purpose::Authorise => "PUBLISH service authorisation".into(),
        Purpose::Subscribe => "SUBSCRIBE".into(),
        Purpose::Affiliate { groups } => format!("PUBLISH affiliations: {}", list(groups)),
        Purpose::Activate { aliases } => format!("PUBLISH aliases: {}", list(aliases)),
        Purpose::Report { latitude: Some(latitude), longitude: Some(longitude) } => {
            format!("MESSAGE location {latitude:.5},{longitude:.5}")
        }
        Purpose::Report { .. } => "MESSAGE location unknown".into(),
        Purpose::Alert { group } => format!("MESSAGE emergency alert on {group}"),
        Purpose::Cancel { group, .. } => format!("MESSAGE cancellation on {group}"),
        Purpose::EndEmergency { group } => format!("MESSAGE end of the emergency on {group}"),
        Purpose::EndImminentPeril { group } => format!("MESSAGE end of imminent peril on {group}"),
        Purpose::BindAlias { alias, binds } => {
            format!("MESSAGE {}binding of {alias}", if *binds { "" } else { "un" })
        }
        Purpose::AdhocAlert { criteria } => format!("MESSAGE ad hoc alert for {criteria:?}"),
        Purpose::AdhocCancel { group } => format!("MESSAGE ad hoc cancellation on {group}"),
    }
}

fn describe_emergency(info: &Info, fix: &Option<Fix>) -> String {
    let (user, group) = (name(&info.calling_user_id), name(&info.calling_group_id));
    let alias = info.functional_alias.as_ref().map(|alias| format!(" as {alias}")).unwrap_or_default();
    let organization =
        info.mc_org.as_ref().map(|organization| format!(" ({organization:?})")).unwrap_or_default();
    let alert = info.alert_ind.or(info.adhoc_alert_ind).map(|raised| match raised {
        true => format!("EMERGENCY ALERT from {user}{alias}{organization}{}", place(fix)),
        false => {
            format!("alert of {} cancelled by {user}", info.originated_by.as_ref().map_or(user, Uri::as_str))
        }
    });
    let states = [("emergency", info.emergency_ind), ("imminent peril", info.imminentperil_ind)];
    let states = states
        .into_iter()
        .filter_map(|(what, state)| Some(format!("{what} {}", if state? { "in progress" } else { "over" })));
    format!("{} on {group}", alert.into_iter().chain(states).collect::<Vec<_>>().join("; "))
}

fn describe_received(received: &Received) -> String {
    let crossed = |inside: &bool| if *inside { "entered" } else { "left" };
    match received {
        Received::LocationConfiguration { configuration } => match configuration.normal {
            Some(reporting) => {
                format!("reporting configuration: at most every {} s", reporting.minimum_interval_s)
            }
            None => "reporting configuration: no reports".into(),
        },
        Received::LocationRequest { .. } => "location request".into(),
        Received::LocationReport { user, fix } => format!("position of {}{}", name(user), place(fix)),
        Received::Emergency { info, fix } => describe_emergency(info, fix),
        Received::Receipt { info } if info.alert_ind.or(info.adhoc_alert_ind) == Some(true) => {
            "receipt: the alert stands".into()
        }
        Received::Receipt { info } if info.emergency_ind_rcvd.is_some() => {
            "receipt: the emergency is over".into()
        }
        Received::Documents { paths, has_changed } => {
            format!(
                "NOTIFY documents {}: {}",
                if *has_changed { "changed" } else { "watched" },
                paths.join(", ").escape_debug()
            )
        }
        Received::Receipt { .. } => "receipt: it is cancelled".into(),
        Received::AlertArea { inside, group } => {
            format!("{} an emergency alert area of {}", crossed(inside), name(group))
        }
        Received::GroupArea { inside, group } => format!("{} the area of group {group}", crossed(inside)),
        Received::AffiliationCommand { from, commands } => format!(
            "{} asks to affiliate to {} and leave {}",
            name(from),
            list(&commands.affiliate),
            list(&commands.deaffiliate)
        ),
        Received::Status { presence } => {
            let entries = presence.tuples.iter().flat_map(|tuple| &tuple.entries);
            let entries: Vec<_> = entries
                .map(|entry| {
                    format!(
                        "{} {}",
                        name(&entry.uri),
                        entry.status.as_deref().unwrap_or_default().escape_debug()
                    )
                })
                .collect();
            let topic = if presence.topic == Topic::Alias { "aliases" } else { "affiliations" };
            format!("NOTIFY {topic}: {}", if entries.is_empty() { "none".into() } else { entries.join(", ") })
        }
        other => format!("{other:?}"),
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answered { purpose, status, warning, adhoc_group } => {
                let note = warning
                    .as_deref()
                    .map(|warning| warning.replace(char::is_control, " "))
                    .or(adhoc_group.as_ref().map(Uri::to_string));
                write!(
                    f,
                    "-> {}: {status}{}",
                    describe_request(purpose),
                    note.map(|note| format!(" ({note})")).unwrap_or_default()
                )
            }
            Self::Received(received) => write!(f, "<- {}", describe_received(received)),
            Self::Unreadable { why } => write!(f, "<- unreadable: {why:?}"),
        }
    }
}
