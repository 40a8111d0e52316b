//! The location body (annex F.3): a report, a request or a configuration.

mod cell;
pub mod coding;
mod configuration;
mod report;

use serde::{Deserialize, Serialize};

pub use self::{
    cell::CellId,
    configuration::{Configuration, Reporting},
    report::{Fix, Report},
};
use crate::{
    Error, Service,
    body::{Body, Parts},
    info::label,
    malformed,
    xml::{self, Document, Element, Writer},
};

/// A media type that some clients use for every service.
pub(crate) const GENERIC_TYPE: &str = "application/vnd.3gpp.location-info+xml";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Location {
    Report(Report),
    Request(LocationRequest),
    Configuration(Configuration),
}

/// A request for a report.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LocationRequest {
    pub id: String,
    /// A stored position will not do.
    pub refresh: bool,
    /// Only targets inside (true) or outside (false) the named area.
    pub filter: Option<(String, bool)>,
}

impl Location {
    /// The location part among `parts`, if there is one.
    pub fn among(service: Service, parts: &Parts<'_>) -> Option<Result<Self, Error>> {
        parts.get(service.names().location_type).or_else(|| parts.get(GENERIC_TYPE)).map(Self::parse)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let document = Document::parse(bytes)?;
        let root = document.expect_root("location-info")?;
        if root.find("EncryptedData").is_some() {
            return Err(Error::Encrypted);
        }
        for element in root.children() {
            return match element.name() {
                "Report" => Report::read(element).map(Self::Report),
                "Request" => LocationRequest::read(element).map(Self::Request),
                "Configuration" => Ok(Self::Configuration(Configuration::read(element))),
                _ => continue,
            };
        }
        Err(malformed("<location-info> holds no Report, Request or Configuration"))
    }
}

/// The location part of an alert, if it has the namespace and the form of coordinates that every reader knows.
pub(crate) fn copy_if_standard(service: Service, part: &[u8]) -> Option<Body> {
    let document = Document::parse(part).ok()?;
    let is_code = |name| {
        let code = document.root().find(name).and_then(|coordinate| coordinate.child("threebytes"));
        code.and_then(|code| code.text().parse::<u32>().ok()).is_some_and(|code| code < 1 << 24)
    };
    let is_report_alone = document.root().children().all(|child| matches!(child.name(), "Report" | "anyExt"));
    let names = service.names();
    let is_standard = document.declares(names.location_namespace)
        && is_report_alone
        && is_code("longitude")
        && is_code("latitude");
    let text = str::from_utf8(part).ok().filter(|_| is_standard)?.trim_matches(['\u{feff}', '\0']);
    Some(Body::new(names.location_type, xml::without_blank_lines(text)))
}

fn body(service: Service, content: impl FnOnce(&mut Writer)) -> Body {
    let names = service.names();
    Body::new(
        names.location_type,
        Writer::document("location-info", &[("xmlns", names.location_namespace)], content),
    )
}

impl LocationRequest {
    pub fn new(id: String) -> Self {
        Self { id, refresh: false, filter: None }
    }

    fn read(request: Element<'_>) -> Result<Self, Error> {
        let id = request.attribute("RequestId").ok_or_else(|| malformed("<Request> has no RequestId"))?;
        let filter = match request.find("AreaIdentifier").zip(request.find("AreaIn")) {
            Some((area, inside)) => {
                Some((label("AreaIdentifier", area.text())?, xml::boolean("AreaIn", inside.text())?))
            }
            None => None,
        };
        let refresh =
            request.attribute("refresh").map_or(Ok(false), |text| xml::boolean("refresh", &text))?;
        Ok(Self { id: label("RequestId", &id)?, refresh, filter })
    }

    pub fn body(&self, service: Service) -> Body {
        let mut attributes = vec![("RequestId", self.id.as_str())];
        attributes.extend(self.refresh.then_some(("refresh", "true")));
        body(service, |writer| {
            writer.element("Request", &attributes, |writer| {
                let Some((area, inside)) = &self.filter else { return };
                writer.extensions(|writer| {
                    writer.element("LocationFilter", &[], |writer| {
                        writer.leaf("AreaIdentifier", area);
                        writer.leaf("AreaIn", &inside.to_string());
                    });
                });
            });
        })
    }
}
