//! Files as GIS departments and spreadsheets save them: read right, or refused with the reason.

mod importing;
mod made;
mod oracles;
mod readers;
mod rides;

use mcx_geodata::{Feature, Hints};
use mcx_geofence::Point;

use crate::world::Text;

/// A file's features, and its warnings on a line each.
#[track_caller]
fn read_with(file: impl AsRef<[u8]>, hints: &Hints) -> (Vec<Feature>, Text) {
    let reading = mcx_geodata::read(file.as_ref(), hints).unwrap();
    (reading.features, Text(reading.report.warnings.into_lines().join("\n")))
}

#[track_caller]
fn read(file: impl AsRef<[u8]>) -> (Vec<Feature>, Text) {
    read_with(file, &Hints::default())
}

#[track_caller]
fn refusal(file: impl AsRef<[u8]>) -> Text {
    Text(format!("{:#}", mcx_geodata::read(file.as_ref(), &Hints::default()).unwrap_err()))
}

#[track_caller]
fn vertices(feature: &Feature) -> Vec<Point> {
    crate::geodata::vertices(feature.geometry.as_ref().unwrap())
}
