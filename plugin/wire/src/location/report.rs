//! `<Report>`: where a client is.

use chrono::{Datelike, NaiveDateTime, SecondsFormat, SubsecRound};
use serde::{Deserialize, Serialize};

use super::{cell::CellId, coding};
use crate::{
    Error, Service, Time, Uri,
    body::Body,
    info::label,
    malformed, time_text,
    xml::{Element, Writer},
};

/// A position in WGS 84 degrees, with whatever else the client knew.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Fix {
    pub latitude: f64,
    pub longitude: f64,
    pub altitude_m: Option<i16>,
    pub accuracy_m: Option<f32>,
    pub speed_kmh: Option<f32>,
    /// Clockwise from north.
    pub heading_deg: Option<f32>,
    /// When the client says the fix was taken.
    pub time: Option<Time>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// `ReportType` is `Emergency`: the user's state, not an alert.
    pub emergency: bool,
    /// The `RequestId` that this answers.
    pub id: Option<String>,
    pub trigger: Option<String>,
    /// Whose position this is, when the server passes it on.
    pub reporting_uri: Option<Uri>,
    pub serving_ecgi: Option<String>,
    /// From the NCGI, or else the ECGI. It is not passed on.
    pub serving_cell: Option<CellId>,
    pub functional_alias: Option<Uri>,
    pub fix: Option<Fix>,
}

/// The first element of each name that a report is read from, wherever it stands.
#[derive(Default)]
struct Elements<'d> {
    coordinate: Option<Element<'d>>,
    altitude: Option<Element<'d>>,
    accuracy: Option<Element<'d>>,
    velocity: Option<Element<'d>>,
    time: Option<Element<'d>>,
    trigger: Option<Element<'d>>,
    ecgi: Option<Element<'d>>,
    ncgi: Option<Element<'d>>,
    alias: Option<Element<'d>>,
}

impl<'d> Elements<'d> {
    fn of(report: Element<'d>) -> Self {
        let mut found = Self::default();
        for element in report.descendants().rev() {
            *match element.name() {
                "CurrentCoordinate" => &mut found.coordinate,
                "altitude" => &mut found.altitude,
                "horizontalaccuracy" => &mut found.accuracy,
                "BearingAndSpeed" => &mut found.velocity,
                "locTimestamp" => &mut found.time,
                "TriggerId" => &mut found.trigger,
                "CurrentServingEcgi" => &mut found.ecgi,
                "CurrentServingNcgi" => &mut found.ncgi,
                "FunctionalAlias" => &mut found.alias,
                _ => continue,
            } = Some(element);
        }
        found
    }
}

fn value(element: Option<Element<'_>>) -> Option<&str> {
    element?.value().ok()
}

impl Report {
    /// Only the coordinates must be right: any other value that is unreadable counts as absent.
    pub(super) fn read(report: Element<'_>) -> Result<Self, Error> {
        let found = Elements::of(report);
        let velocity = value(found.velocity).and_then(coding::velocity);
        let fix = found.coordinate.map(coordinates).transpose()?.flatten().map(|(latitude, longitude)| Fix {
            latitude,
            longitude,
            altitude_m: value(found.altitude).and_then(|text| text.parse().ok()),
            accuracy_m: value(found.accuracy).and_then(|text| coding::uncertainty(text.parse().ok()?)),
            speed_kmh: velocity.map(|(_, speed)| speed),
            heading_deg: velocity.map(|(bearing, _)| bearing),
            time: value(found.time).and_then(date_time),
        });
        let ecgi = value(found.ecgi).filter(|text| is_ecgi(text));
        let ncgi = found.ncgi.and_then(|cell| cell.find("Ncgi")?.value().ok());
        let reporting_uri = report.children().find(|child| child.name().ends_with("-reporting-uri"));
        Ok(Self {
            emergency: report.attribute("ReportType").is_some_and(|kind| kind == "Emergency"),
            id: report.attribute("ReportID").map(|id| label("ReportID", &id)).transpose()?,
            trigger: value(found.trigger).map(str::to_owned),
            reporting_uri: reporting_uri.and_then(|uri| uri.value().ok()?.parse().ok()),
            serving_ecgi: ecgi.map(str::to_owned),
            serving_cell: ncgi.and_then(CellId::of_report).or_else(|| CellId::of_report(ecgi?)),
            functional_alias: value(found.alias).and_then(|text| text.parse().ok()),
            fix,
        })
    }

    /// What the server passes on: the position alone. Velocity is left out because the official
    /// schema's pattern for it matches no real value, so a validating client would drop the body.
    pub fn relayed(&self) -> Self {
        Self {
            emergency: self.emergency,
            serving_ecgi: self.serving_ecgi.clone(),
            fix: self.fix.map(|fix| Fix { speed_kmh: None, heading_deg: None, ..fix }),
            ..Self::default()
        }
    }

    pub fn body(&self, service: Service) -> Body {
        let mut attributes = vec![("ReportType", if self.emergency { "Emergency" } else { "NonEmergency" })];
        attributes.extend(self.id.as_deref().map(|id| ("ReportID", id)));
        super::body(service, |writer| {
            writer.element("Report", &attributes, |writer| {
                if let Some(trigger) = &self.trigger {
                    writer.leaf("TriggerId", trigger);
                }
                if let Some(uri) = &self.reporting_uri {
                    writer.leaf(&format!("{service}-reporting-uri"), uri.as_str());
                }
                writer.element("CurrentLocation", &[], |writer| self.write_location(writer));
            });
        })
    }

    fn write_location(&self, writer: &mut Writer) {
        if let Some(ecgi) = &self.serving_ecgi {
            writer.wrapped("CurrentServingEcgi", "Ecgi", ecgi);
        }
        let Some(fix) = &self.fix else { return };
        writer.element("CurrentCoordinate", &[], |writer| {
            writer.wrapped("longitude", "threebytes", &coding::longitude_code(fix.longitude).to_string());
            writer.wrapped("latitude", "threebytes", &coding::latitude_code(fix.latitude).to_string());
            writer.extensions(|writer| {
                if let Some(altitude) = fix.altitude_m {
                    writer.wrapped("altitude", "twobytes", &altitude.to_string());
                }
                if let Some(accuracy) = fix.accuracy_m.map(coding::uncertainty_code) {
                    writer.wrapped("horizontalaccuracy", "onebyteunsignedhalfrange", &accuracy.to_string());
                }
            });
        });
        writer.extensions(|writer| {
            if let Some((heading, speed)) = fix.heading_deg.zip(fix.speed_kmh) {
                let code = coding::velocity_code(heading, speed);
                writer.element("CL_BearingAndSpeed", &[], |writer| writer.leaf("BearingAndSpeed", &code));
            }
            if let Some(time) = fix.time {
                writer.leaf("locTimestamp", &time.to_rfc3339_opts(SecondsFormat::AutoSi, true));
            }
            if let Some(alias) = &self.functional_alias {
                writer.leaf("FunctionalAlias", alias.as_str());
            }
        });
    }
}

/// Latitude and longitude, or `None` where the client had no fix.
fn coordinates(point: Element<'_>) -> Result<Option<(f64, f64)>, Error> {
    let read =
        |name, decode: fn(u32) -> Option<f64>| match point.child(name).map(Element::value).transpose()? {
            None | Some("") => Ok(None),
            Some(text) => match text.parse().ok().and_then(decode) {
                None => Err(malformed(format!("<{name}> is not a code from 0 to 16777215 (TS 23.032)"))),
                degrees => Ok(degrees),
            },
        };
    Ok(read("latitude", coding::latitude)?.zip(read("longitude", coding::longitude)?))
}

fn is_ecgi(text: &str) -> bool {
    text.len() == 34
        && text.bytes().enumerate().all(|(at, byte)| byte.is_ascii_digit() && (at < 6 || byte <= b'1'))
}

/// An `xs:dateTime` since 1970, to the microsecond; UTC where it names no zone.
fn date_time(text: &str) -> Option<Time> {
    let time = time_text::read_plain(text)
        .or_else(|| Some(chrono::DateTime::parse_from_rfc3339(text).ok()?.to_utc()))
        .or_else(|| Some(text.parse::<NaiveDateTime>().ok()?.and_utc()))?;
    (1970..=9999).contains(&time.year()).then(|| time.trunc_subsecs(6))
}
