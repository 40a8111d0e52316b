//! `<Configuration>`: when a client is to report (§13.2.2).

use serde::{Deserialize, Serialize};

use crate::{
    Service,
    body::Body,
    xml::{Element, Writer},
};

const OLD_SPELLING: &str = "GeographicalCordinate";

/// When a client reports its position.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Reporting {
    /// The least time between two reports, in seconds.
    #[schema(minimum = 1, maximum = 86400)]
    pub minimum_interval_s: u32,
    /// Report this often, in seconds.
    #[schema(minimum = 1, maximum = 86400)]
    pub period_s: Option<u32>,
    /// Report after travelling this far, in metres.
    #[schema(minimum = 1, maximum = 1000000)]
    pub distance_m: Option<u32>,
    /// Report the serving cell too, and whenever it changes. Areas that are made of cells need this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub serving_cell: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Configuration {
    /// Merge with what the client has, rather than replace it.
    pub update: bool,
    pub normal: Option<Reporting>,
    pub emergency: Option<Reporting>,
    /// Also ask for the position as `GeographicalCordinate`, as an early schema spelt it.
    #[serde(default)]
    pub has_old_spelling: bool,
}

impl Configuration {
    pub(super) fn read(configuration: Element<'_>) -> Self {
        let number = |parent: Option<Element<'_>>, name| parent?.child(name)?.text().parse().ok();
        let section = |information, triggers: Option<Element<'_>>| {
            Some(Reporting {
                minimum_interval_s: number(configuration.child(information), "minimumIntervalLength")?,
                period_s: number(triggers, "PeriodicReport"),
                distance_m: number(triggers, "TravelledDistance"),
                serving_cell: configuration.child(information)?.child("ServingEcgi").is_some(),
            })
        };
        let triggers = configuration.child("TriggeringCriteria");
        let emergency_triggers = configuration.find("EmergencyTriggeringCriteria").or(triggers);
        Self {
            update: configuration.attribute("ConfigScope").is_some_and(|scope| scope == "Update"),
            normal: section("NonEmergencyLocationInformation", triggers),
            emergency: section("EmergencyLocationInformation", emergency_triggers),
            has_old_spelling: configuration.find(OLD_SPELLING).is_some(),
        }
    }

    pub fn body(&self, service: Service) -> Body {
        let scope = [("ConfigScope", if self.update { "Update" } else { "Full" })];
        super::body(service, |writer| {
            writer.element("Configuration", &scope, |writer| {
                information(writer, "NonEmergencyLocationInformation", self.normal, self.has_old_spelling);
                information(writer, "EmergencyLocationInformation", self.emergency, self.has_old_spelling);
                triggers(writer, "TriggeringCriteria", "", self.normal);
                if self.emergency.is_some() {
                    writer.extensions(|writer| {
                        triggers(writer, "EmergencyTriggeringCriteria", "emergency-", self.emergency)
                    });
                }
            });
        })
    }
}

fn information(writer: &mut Writer, name: &str, reporting: Option<Reporting>, has_old_spelling: bool) {
    let Some(reporting) = reporting else { return };
    writer.element(name, &[], |writer| {
        if reporting.serving_cell {
            writer.empty("ServingEcgi", &[]);
        }
        writer.empty("GeographicalCoordinate", &[]);
        if has_old_spelling {
            writer.empty(OLD_SPELLING, &[]);
        }
        writer.leaf("minimumIntervalLength", &reporting.minimum_interval_s.to_string());
        writer.extensions(|writer| {
            if reporting.serving_cell {
                writer.empty("ServingNcgi", &[]);
            }
            writer.empty("R_BearingAndSpeed", &[]);
        });
    });
}

/// Trigger IDs must be distinct across the document, hence `prefix`.
fn triggers(writer: &mut Writer, name: &str, prefix: &str, reporting: Option<Reporting>) {
    writer.element(name, &[], |writer| {
        if reporting.is_some_and(|reporting| reporting.serving_cell) {
            let id = format!("{prefix}cell");
            writer.element("CellChange", &[], |writer| writer.empty("AnyCellChange", &[("TriggerId", &id)]));
        }
        for (name, id, value) in [
            ("PeriodicReport", "period", reporting.and_then(|reporting| reporting.period_s)),
            ("TravelledDistance", "distance", reporting.and_then(|reporting| reporting.distance_m)),
        ] {
            if let Some(value) = value {
                let id = format!("{prefix}{id}");
                writer.element(name, &[("TriggerId", &id)], |writer| writer.text(&value.to_string()));
            }
        }
        writer.empty("GeographicalAreaChange", &[]);
    });
}
