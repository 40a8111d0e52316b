//! Tells the requests that reach a client apart (TS 24.282 §6.2.1.1).

use mcx_wire::{
    Error, Service, Uri,
    body::Parts,
    info::Info,
    lists::Commands,
    location::{Configuration, Fix, Location},
    pidf::{self, Presence},
    sip::Message,
    xml::Document,
};
use serde::Serialize;

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "received", rename_all = "kebab-case")]
pub enum Received {
    LocationConfiguration {
        configuration: Configuration,
    },
    LocationRequest {
        id: String,
    },
    /// Another user's position, which this one asked for.
    LocationReport {
        user: Option<Uri>,
        fix: Option<Fix>,
    },
    /// Somebody's alert, a cancellation, or a change of a group's emergency or imminent peril state.
    Emergency {
        info: Box<Info>,
        fix: Option<Fix>,
    },
    /// The server has this client's alert or cancellation.
    Receipt {
        info: Box<Info>,
    },
    AlertArea {
        inside: bool,
        group: Option<Uri>,
    },
    GroupArea {
        inside: bool,
        group: Uri,
    },
    AffiliationCommand {
        from: Option<Uri>,
        commands: Commands,
    },
    /// A NOTIFY with the user's affiliations or aliases.
    Status {
        presence: Presence,
    },
    /// A NOTIFY with the paths of documents, and whether any has changed since the last.
    Documents {
        paths: Vec<String>,
        has_changed: bool,
    },
    // The rest are recognised, but are not this client's business.
    ShortData,
    ShortDataDisposition,
    FileDistribution,
    FileDisposition,
    AbsoluteUriDiscovery,
    DeferredCommunications,
    RegroupCreation,
    RegroupRemoval,
    Other,
}

pub(super) fn info(service: Service, message: &Message<'_>) -> Result<Option<Info>, Error> {
    Parts::of(message)?.get(service.names().info_type).map(|part| Info::parse(service, part)).transpose()
}

impl Received {
    pub fn classify(service: Service, message: &Message<'_>) -> Result<Self, Error> {
        let (parts, info) = (Parts::of(message)?, Box::new(info(service, message)?.unwrap_or_default()));
        if let Some(data) = Self::data_traffic(message, &parts, &info)? {
            return Ok(data);
        }
        let location = Location::among(service, &parts);
        // A receipt carries the alert indicator too, and an alert a location.
        if info.alert_ind_rcvd.or(info.adhoc_alert_ind_rcvd).or(info.emergency_ind_rcvd) == Some(true) {
            return Ok(Self::Receipt { info });
        }
        if info.has_indicator() {
            let fix = if let Some(Ok(Location::Report(report))) = location { report.fix } else { None };
            return Ok(Self::Emergency { info, fix });
        }
        if let Some(inside) = info.emergency_alert_area_ind {
            return Ok(Self::AlertArea { inside, group: info.associated_group_id });
        }
        if let Some(inside) = info.group_geo_area_ind {
            let group = info
                .associated_group_id
                .ok_or_else(|| Error::Malformed("a group area notification names no group".into()))?;
            return Ok(Self::GroupArea { inside, group });
        }
        if let Some(part) = parts.get(service.names().command_type) {
            return Ok(Self::AffiliationCommand {
                from: info.calling_user_id,
                commands: Commands::parse(part)?,
            });
        }
        if let Some(part) = parts.get(mcx_documents::diff::MEDIA_TYPE) {
            let diff = Document::parse(part)?;
            let documents = || diff.root().all("document");
            return Ok(Self::Documents {
                paths: documents()
                    .filter_map(|document| Some(document.attribute("sel")?.into_owned()))
                    .collect(),
                has_changed: documents().any(|document| document.attribute("previous-etag").is_some()),
            });
        }
        if let Some(part) = parts.get(pidf::MEDIA_TYPE) {
            return Ok(Self::Status { presence: Presence::parse(part)?.0 });
        }
        Ok(match location.transpose()? {
            Some(Location::Configuration(configuration)) => Self::LocationConfiguration { configuration },
            Some(Location::Request(request)) => Self::LocationRequest { id: request.id },
            Some(Location::Report(report)) => {
                Self::LocationReport { user: report.reporting_uri, fix: report.fix }
            }
            None => Self::Other,
        })
    }

    fn data_traffic(message: &Message<'_>, parts: &Parts<'_>, info: &Info) -> Result<Option<Self>, Error> {
        if let Some(part) = parts.get("application/vnd.3gpp.mcdata-regroup+xml") {
            let document = Document::parse(part)?;
            let action =
                document.root().find("preconfigured-group").and(document.root().find("regroup-action"));
            return Ok(Some(match action.map(|action| action.text()) {
                Some("create") => Self::RegroupCreation,
                Some("remove") => Self::RegroupRemoval,
                _ => Self::Other,
            }));
        }
        let accepted = message.headers.icsi_refs("Accept-Contact");
        let asserted = message
            .headers
            .get("P-Asserted-Service")
            .filter(|icsi| accepted.iter().any(|found| found == icsi));
        // The message types are those of TS 24.282 §15.2.2, whose text was not available.
        let message_type = parts
            .get("application/vnd.3gpp.mcdata-signalling")
            .and_then(<[u8]>::first)
            .map(|octet| octet & 0x3f);
        Ok(match (asserted.and_then(|icsi| icsi.strip_prefix(Service::Mcdata.names().icsi)), message_type) {
            (Some(".sds"), Some(5)) => Some(Self::ShortDataDisposition),
            (Some(".sds"), _) => Some(Self::ShortData),
            (Some(".fd"), Some(6)) => Some(Self::FileDisposition),
            (Some(".fd"), Some(12)) => Some(Self::DeferredCommunications),
            (Some(".fd"), _) if info.request_type.as_deref() == Some("msf-disc-res") => {
                Some(Self::AbsoluteUriDiscovery)
            }
            (Some(".fd"), _) => Some(Self::FileDistribution),
            _ => None,
        })
    }
}
