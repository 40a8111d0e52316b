//! Recorded rides: GPX, CSV, or GeoJSON.

use anyhow::{Context, Result, anyhow, bail, ensure};
use chrono::{DateTime, Datelike, NaiveDateTime, SubsecRound, TimeDelta};
use mcx_geofence::{Geometry, Point};
use mcx_wire::{Time, location::Fix, xml::Document};

use crate::{
    Hints, read_features,
    sheet::{self, Row, Sheet},
    text,
};

const LATITUDE: &[&str] = &["latitude", "lat"];
const LONGITUDE: &[&str] = &["longitude", "lon", "lng", "long"];
const TIME: &[&str] = &["timestamp", "time", "datetime", "date_time", "recorded_at"];

/// The fixes of a ride, each with a time. One that has no times is ridden at `speed_kmh`, from 1970,
/// with a fix each second.
pub fn read(bytes: &[u8], hints: &Hints, speed_kmh: f64) -> Result<Vec<Fix>> {
    let text = text::decode(bytes, hints.encoding.as_deref())?;
    let fixes = match text.trim_start().chars().next() {
        Some('<') => gpx(&text)?,
        Some('{' | '[') => geojson(bytes, hints)?,
        _ => csv(&text)?,
    };
    ensure!(!fixes.is_empty(), "the trace has no positions");
    match fixes.iter().position(|fix| fix.time.is_none()) {
        None => Ok(fixes),
        Some(_) if fixes.iter().all(|fix| fix.time.is_none()) => ride(&fixes, speed_kmh),
        Some(index) => bail!("position {} has no time, though others have", index + 1),
    }
}

/// Fixes a second apart along the way through `waypoints`.
pub fn ride(waypoints: &[Fix], speed_kmh: f64) -> Result<Vec<Fix>> {
    ensure!((1.0..=1000.0).contains(&speed_kmh), "the speed must be 1 to 1000 km/h");
    let way = Geometry::LineString {
        coordinates: waypoints
            .iter()
            .chain(waypoints.last())
            .map(|fix| vec![fix.longitude, fix.latitude])
            .collect(),
    };
    let (chainage, step_m) = (way.chainage()?, speed_kmh / 3.6);
    let length_m = chainage.last().map_or(0.0, |&(_, along)| along);
    ensure!(length_m / step_m < 1e6, "the ride would take more than a million seconds");
    let fix = |second: i64| {
        let Point { longitude, latitude } =
            Geometry::point_along(&chainage, (second as f64 * step_m).min(length_m));
        Fix {
            latitude,
            longitude,
            time: Some(Time::UNIX_EPOCH + TimeDelta::seconds(second)),
            ..Fix::default()
        }
    };
    Ok((0..=(length_m / step_m).ceil() as i64).map(fix).collect())
}

/// When each fix is taken to arrive: at its date, by a clock that never goes back. Where the dates
/// step back, that clock runs on at their pace.
pub fn arrivals(fixes: &[Fix]) -> Vec<Time> {
    let mut arrivals = Vec::with_capacity(fixes.len());
    let mut last_date = fixes.first().and_then(|fix| fix.time).unwrap_or_default();
    let mut now = last_date;
    for fix in fixes {
        let date = fix.time.unwrap_or(last_date);
        let step = (date - last_date).max(TimeDelta::zero());
        now = if date > now { date } else { now + step };
        last_date = date;
        arrivals.push(now);
    }
    arrivals
}

fn degrees(text: &str, limit: f64) -> Result<f64, String> {
    sheet::number(text).and_then(|value| {
        if value.abs() <= limit { Ok(value) } else { Err(format!("{text} is beyond ±{limit} degrees")) }
    })
}

/// ISO 8601, in UTC unless it names a zone, or seconds or milliseconds since 1970.
fn time(text: &str) -> Result<Time, String> {
    let iso = text.trim_end_matches(" UTC").replacen(' ', "T", 1).replace('/', "-").replace(',', ".");
    let zoned = DateTime::parse_from_str(&iso, "%Y-%m-%dT%H:%M:%S%.f%#z").map(|time| time.to_utc());
    let epoch = || {
        let number = sheet::number(text).ok().filter(|number| (1e8..1e13).contains(number))?;
        Time::from_timestamp_millis(if number < 1e10 { number * 1000.0 } else { number }.round() as i64)
    };
    let time = zoned.or_else(|_| iso.parse::<NaiveDateTime>().map(|time| time.and_utc())).ok().or_else(epoch);
    let time = time.filter(|time| (1970..=9999).contains(&time.year())).map(|time| time.trunc_subsecs(6));
    time.ok_or_else(|| format!("{text:?} is not a time; write it as 2026-03-01T08:15:00Z"))
}

fn csv(text: &str) -> Result<Vec<Fix>> {
    let has = |names: &[String], wanted: &[&str]| names.iter().any(|name| wanted.contains(&&**name));
    let sheet = Sheet::read(text, "the columns latitude and longitude", |names, _| {
        has(names, LATITUDE) && has(names, LONGITUDE)
    })?;
    let columns = [
        LATITUDE,
        LONGITUDE,
        TIME,
        &["speed_kmh"],
        &["heading_deg", "heading", "course", "bearing"],
        &["accuracy_m", "accuracy"],
    ];
    let [latitude, longitude, taken, speed, heading, accuracy] = columns.map(|names| sheet.column(names));
    fn cell<T>(
        sheet: &Sheet,
        row: &Row,
        column: Option<usize>,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>> {
        column
            .and_then(|column| {
                row.get(column).map(|text| read(text).map_err(|why| sheet.fault(row, column, why)))
            })
            .transpose()
    }
    let fix = |row: &Row| {
        let number =
            |column| cell(&sheet, row, column, |text| sheet::number(text).map(|number| number as f32));
        let place = (
            cell(&sheet, row, latitude, |text| degrees(text, 90.0))?,
            cell(&sheet, row, longitude, |text| degrees(text, 180.0))?,
        );
        let (latitude, longitude) = match place {
            (Some(latitude), Some(longitude)) => (latitude, longitude),
            // The receiver had no fix.
            (None, None) => return Ok(None),
            _ => bail!("row {} has only one of latitude and longitude", row.number),
        };
        let (speed_kmh, heading_deg, accuracy_m) = (number(speed)?, number(heading)?, number(accuracy)?);
        Ok(Some(Fix {
            latitude,
            longitude,
            altitude_m: None,
            accuracy_m,
            speed_kmh,
            heading_deg,
            time: cell(&sheet, row, taken, time)?,
        }))
    };
    sheet.rows.iter().filter_map(|row| fix(row).transpose()).collect()
}

fn gpx(text: &str) -> Result<Vec<Fix>> {
    let document = Document::parse(text.as_bytes())?;
    let root = document.expect_root("gpx")?;
    let kind = if root.find("trkpt").is_some() { "trkpt" } else { "rtept" };
    let fixes = root.all(kind).enumerate().map(|(index, point)| {
        let read = || -> Result<Fix, String> {
            let number = |name| point.find(name).map(|element| sheet::number(element.text())).transpose();
            Ok(Fix {
                latitude: degrees(&point.attribute("lat").unwrap_or_default(), 90.0)?,
                longitude: degrees(&point.attribute("lon").unwrap_or_default(), 180.0)?,
                speed_kmh: number("speed")?.map(|metres_per_second| (metres_per_second * 3.6) as f32),
                heading_deg: number("course")?.map(|degrees| degrees as f32),
                time: point.child("time").map(|element| time(element.text())).transpose()?,
                ..Fix::default()
            })
        };
        read().map_err(|why| anyhow!("<{kind}> {}: {why}", index + 1))
    });
    fixes.collect()
}

/// Points with a time property, or lines, whose times are in `coordTimes` if anywhere.
fn geojson(bytes: &[u8], hints: &Hints) -> Result<Vec<Fix>> {
    let features = read_features(bytes, hints)?;
    let has_lines = features.iter().flat_map(|feature| &feature.geometry).any(Geometry::is_line);
    let mut fixes = Vec::new();
    for (index, feature) in features.into_iter().enumerate() {
        let listed = feature.properties.get("coordTimes").and_then(|times| times.as_array());
        let mut times: Vec<String> =
            listed.into_iter().flatten().filter_map(|time| Some(time.as_str()?.to_owned())).collect();
        times.extend(TIME.iter().find_map(|name| feature.property(name)).filter(|_| !has_lines));
        let mut positions = Vec::new();
        let mut geometry = feature.geometry.map_err(|why| anyhow!("feature {}: {why}", index + 1))?;
        if geometry.is_line() == has_lines && geometry.needs_buffer() {
            geometry.each_position(&mut |position| positions.push(position.clone()));
        }
        for (at, position) in positions.iter().enumerate() {
            let place = position
                .first_chunk()
                .filter(|[longitude, latitude]| longitude.abs() <= 180.0 && latitude.abs() <= 90.0);
            let &[longitude, latitude] = place.with_context(|| {
                format!("feature {}: {position:?} is not a longitude and a latitude", index + 1)
            })?;
            let time = times
                .get(at)
                .map(|text| time(text))
                .transpose()
                .map_err(|why| anyhow!("feature {}: {why}", index + 1))?;
            fixes.push(Fix { latitude, longitude, time, ..Fix::default() });
        }
    }
    Ok(fixes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrivals_run_on_when_the_dates_step_back() {
        let arrive = |dates: [i64; 5]| -> Vec<i64> {
            let fixes = dates.map(|date| Fix { time: Time::from_timestamp(date, 0), ..Fix::default() });
            arrivals(&fixes).iter().map(Time::timestamp).collect()
        };
        assert_eq!(arrive([900, 910, 20, 30, 40]), [900, 910, 910, 920, 930]);
        // One late fix does not shift the rest of the ride.
        assert_eq!(arrive([900, 910, 700, 920, 930]), [900, 910, 910, 920, 930]);
    }
}
