//! Coordinates are converted to WGS 84 or refused, never guessed.

mod datums;
mod system;

use anyhow::{Context, Result, ensure};

use self::system::System;
use crate::{
    feature::Feature,
    report::{Report, mention, quoted},
};

/// `name` is that of the system which the features are in, if anything names one.
pub(crate) fn to_wgs84(features: &mut [Feature], name: Option<&str>, report: &mut Report) -> Result<()> {
    let Census { placed, beyond_degrees, example } = Census::of(features);
    let named = |name: &str| {
        let shown = quoted(name.split('"').nth(1).unwrap_or(name));
        System::named(name.trim())
            .with_context(|| format!("coordinates in {shown} cannot be converted; reproject the file to WGS 84, or name its EPSG code"))
    };
    let system = name.map(named).transpose()?;
    if system.as_ref().is_some_and(System::is_projected) {
        // A file may have been converted to degrees and kept its old label.
        ensure!(
            beyond_degrees > 0 || placed == 0,
            "the coordinate system is a projected one, but the coordinates look like degrees; name EPSG:4326 if they are"
        );
    } else {
        // A stray feature is skipped later.
        ensure!(
            beyond_degrees * 2 <= placed,
            "coordinates such as {example:?} are projected, not degrees, and the file does not name their system; name its EPSG code as the crs, or reproject it to WGS 84"
        );
    }
    mention(&mut report.file.crs, system.as_ref().map_or("WGS 84", |system| &system.name));
    let Some(system) = system else { return Ok(()) };
    if let Some(metres) = system.expected_error_m {
        let why = format!(
            "the datum of {} has no single exact shift to WGS 84, so places may be off by up to {metres} m",
            quoted(&system.name)
        );
        report.warnings.add("coordinate systems", why);
    }
    features.iter_mut().for_each(|feature| convert(feature, &system));
    Ok(())
}

fn convert(feature: &mut Feature, system: &System) {
    let Ok(geometry) = &mut feature.geometry else { return };
    let mut failure = None;
    geometry.each_position(&mut |position| {
        if failure.is_none() && system.to_wgs84(position).is_none() {
            failure = Some(format!("{position:?} lies outside its coordinate system"));
        }
    });
    if let Some(why) = failure {
        feature.geometry = Err(why);
    }
}

/// Counts of features.
#[derive(Default)]
struct Census {
    /// Those with any position.
    placed: usize,
    /// Those with a position that cannot be in degrees, such as `example`.
    beyond_degrees: usize,
    example: [f64; 2],
}

impl Census {
    fn of(features: &[Feature]) -> Self {
        let mut census = Self::default();
        for extent in features.iter().filter_map(|feature| feature.geometry.as_ref().ok()?.extent()) {
            census.placed += 1;
            if [extent.west, extent.south, extent.east, extent.north].iter().any(|value| value.abs() > 360.0)
            {
                (census.beyond_degrees, census.example) =
                    (census.beyond_degrees + 1, [extent.east, extent.north]);
            }
        }
        census
    }
}
