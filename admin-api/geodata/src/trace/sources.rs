//! Where each format keeps a ride's positions and times.

use anyhow::{Context, Result, anyhow, bail, ensure};
use mcx_geofence::{Geometry, Position};
use mcx_wire::{
    location::Fix,
    xml::{Document, Element},
};
use serde_json::Value;

use crate::{
    detect::{self, Container, Syntax},
    feature::Feature,
    formats::{
        archive, gpx,
        table::{LATITUDE, LONGITUDE},
    },
    hints::Hints,
    number,
    reading::{self, Reading},
    report::{Report, mention, quoted},
    sheet::{Header, Row, Sheet, find_column, is_workbook},
    text,
    time::{Times, is_date_and_time},
    unzip::Zip,
};

/// By preference. The time of a fix comes before that of its arrival.
const TIME: &[&str] = &[
    "fixtime",
    "fix_time",
    "timestamp",
    "time",
    "datetime",
    "date_time",
    "recorded_at",
    "gps_time",
    "gpstime",
    "time_utc",
    "utc_time",
    "utc",
    "devicetime",
    "device_time",
    "tst",
    "epoch",
    "unix_time",
    "timestamp_ms",
    "when",
];
const DEVICE: &[&str] = &["deviceid", "device_id", "device", "uniqueid", "imei", "vehicle", "vehicle_id"];
const DATE: &[&str] = &["date", "utc_date", "day"];
/// Where a line has the times of its positions, nested as its coordinates are.
const TIME_LISTS: &[&str] = &["coordTimes", "times", "timestamps", "time"];

pub(super) fn read(bytes: &[u8], hints: &Hints, report: &mut Report) -> Result<Vec<Fix>> {
    let find = |top: &[Vec<String>], _: &[Row]| {
        top.iter().position(|names| find_column(names, LATITUDE).and(find_column(names, LONGITUDE)).is_some())
    };
    let header = Header { expected: "the columns latitude and longitude", find: &find };
    match detect::container(bytes) {
        Container::Zip if is_workbook(&mut Zip::open(bytes)?) => {
            return of_table(&Sheet::read(bytes, hints, &header, report)?, report);
        }
        Container::Zip => {
            let mut zip = Zip::open(bytes)?;
            if let (names, hints) = archive::choose(&mut zip, hints, report)?
                && let [name] = &names[..]
                && !name.ends_with(".shp")
                && let Some(content) =
                    zip.read(name)?.filter(|content| detect::container(content) != Container::Zip)
            {
                return read(&content, &hints, report);
            }
        }
        Container::Sqlite => {}
        Container::Plain => {
            let text = text::decode(bytes, hints.encoding.as_deref(), report)?;
            match detect::syntax(&text)? {
                Syntax::Table => return of_table(&Sheet::from_csv(&text, hints, &header, report)?, report),
                Syntax::Xml => {
                    if let Ok(root) = Document::parse(text.as_bytes())?.expect_root("gpx") {
                        return of_gpx(root, hints, report);
                    }
                }
                Syntax::Json => {}
            }
        }
    }
    let Reading { features, report: of_features, .. } = reading::read(bytes, hints)?;
    *report = of_features;
    of_lines_or_points(features, report)
}

fn fix_at(position: &[f64]) -> Result<Fix, String> {
    match *position {
        [longitude, latitude, ..] if longitude.abs() <= 180.0 && latitude.abs() <= 90.0 => {
            Ok(Fix { latitude, longitude, ..Fix::default() })
        }
        _ => Err(format!("{position:?} is not a longitude (-180 to 180) and a latitude (-90 to 90)")),
    }
}

/// Each row's time as text, and the column that it is from.
fn times_of(sheet: &Sheet, report: &mut Report) -> Option<(usize, Vec<Option<String>>)> {
    let first_value = |column: usize| sheet.rows.iter().find_map(|row| row.get(column));
    let column = sheet.column(TIME).or_else(|| {
        let found = (0..sheet.columns.len())
            .find(|&at| !sheet.columns[at].is_empty() && first_value(at).is_some_and(is_date_and_time))?;
        report
            .warnings
            .add("times", format!("the times are taken from the column {}", quoted(&sheet.columns[found])));
        Some(found)
    })?;
    let is_clock_only = first_value(column).is_some_and(|text| text.contains(':') && !is_date_and_time(text));
    let date = sheet.column(DATE).filter(|_| is_clock_only);
    let time = |row: &Row| match date.and_then(|date| row.get(date)?.split([' ', 'T']).next()) {
        Some(date) => Some(format!("{date} {}", row.get(column)?)),
        None => row.get(column).map(str::to_owned),
    };
    Some((column, sheet.rows.iter().map(time).collect()))
}

fn of_table(sheet: &Sheet, report: &mut Report) -> Result<Vec<Fix>> {
    let columns = [
        LATITUDE,
        LONGITUDE,
        &["speed_kmh"],
        &["heading_deg", "heading", "course", "bearing"],
        &["accuracy_m", "accuracy"],
    ];
    let [latitude, longitude, speed, heading, accuracy] = columns.map(|names| sheet.column(names));
    let (time_column, texts) = times_of(sheet, report).unwrap_or_default();
    let (times, warnings) = (Times::settle(texts.iter().flatten()), &mut report.warnings);
    if let Some(column) = sheet.column(DEVICE)
        && sheet.rows.windows(2).any(|pair| pair[0].get(column) != pair[1].get(column))
    {
        warnings.add(
            "devices",
            format!(
                "the column {} names several devices, whose fixes are taken for one ride; keep one",
                sheet.columns[column]
            ),
        );
    }
    let mut fixes = Vec::new();
    for (index, row) in sheet.rows.iter().enumerate() {
        let small = |column: Option<usize>| {
            let read =
                |column| Some(number::small(row.get(column)?).map_err(|why| sheet.fault(row, column, why)));
            column.and_then(read).transpose()
        };
        let mut fix = match (small(longitude)?, small(latitude)?) {
            (Some(x), Some(y)) => fix_at(&[x, y]).map_err(|why| anyhow!("row {}: {why}", row.number))?,
            (None, None) => continue,
            _ => bail!("row {} has only one of latitude and longitude", row.number),
        };
        fix.speed_kmh = small(speed)?.map(|number| number as f32);
        fix.heading_deg = small(heading)?.map(|number| number as f32);
        if let Some((column, value)) = accuracy.and_then(|column| Some((column, row.value(column)?))) {
            fix.accuracy_m = Some(
                sheet.numbers.read(&value, warnings).map_err(|why| sheet.fault(row, column, why))? as f32,
            );
        }
        if let Some(Some(text)) = texts.get(index) {
            fix.time = Some(times.read(text, warnings).map_err(|why| sheet.fault(row, time_column, why))?);
        }
        fixes.push(fix);
    }
    if let unplaced @ 1.. = sheet.rows.len() - fixes.len() {
        warnings.add(
            "fixes",
            format!("{unplaced} of {} rows have no position, and are dropped", sheet.rows.len()),
        );
    }
    Ok(fixes)
}

fn of_gpx(root: Element<'_>, hints: &Hints, report: &mut Report) -> Result<Vec<Fix>> {
    mention(&mut report.file.format, "GPX");
    let kinds = ["trkpt", "rtept", "wpt"];
    let kind = match hints.layer {
        Some(_) => kinds[hints.choose_layer("layer", &["tracks", "routes", "waypoints"])?],
        None => kinds.into_iter().find(|kind| root.find(kind).is_some()).unwrap_or_default(),
    };
    let mut read = |point: Element<'_>| -> Result<Fix, String> {
        let number = |name| point.find(name).map(|element| number::small(element.text())).transpose();
        let time = point.child("time").map(|time| Times::default().read(time.text(), &mut report.warnings));
        Ok(Fix {
            speed_kmh: number("speed")?.map(|metres_per_second| (metres_per_second * 3.6) as f32),
            heading_deg: number("course")?.map(|degrees| degrees as f32),
            time: time.transpose()?,
            ..fix_at(&gpx::position(point)?)?
        })
    };
    let fixes = root
        .all(kind)
        .enumerate()
        .map(|(index, point)| read(point).map_err(|why| anyhow!("<{kind}> {}: {why}", index + 1)));
    fixes.collect()
}

/// Points with a time each, or lines. Points beside lines mark places, unless only they have times.
fn of_lines_or_points(features: Vec<Feature>, report: &mut Report) -> Result<Vec<Fix>> {
    let (mut on_lines, mut on_points) = (Vec::new(), Vec::new());
    for (index, feature) in features.iter().enumerate() {
        match &feature.geometry {
            Ok(geometry) if geometry.needs_buffer() => {
                let timed = timed_positions(feature, geometry).with_context(|| feature.title(index))?;
                if geometry.is_line() { &mut on_lines } else { &mut on_points }.extend(timed);
            }
            Ok(_) => {}
            Err(why) => report.warnings.add("fixes", format!("{} is dropped: {why}", feature.title(index))),
        }
    }
    let has_times = |positions: &[(Position, Option<String>)]| {
        positions.iter().filter(|(_, time)| time.is_some()).count() > 2
    };
    let chosen = if on_lines.is_empty() || (has_times(&on_points) && !has_times(&on_lines)) {
        on_points
    } else {
        on_lines
    };
    let times = Times::settle(chosen.iter().filter_map(|(_, time)| time.as_ref()));
    let mut fix = |(position, time): &(Position, Option<String>)| {
        let time = time.as_ref().map(|text| times.read(text, &mut report.warnings)).transpose()?;
        Ok::<_, String>(Fix { time, ..fix_at(position)? })
    };
    chosen
        .iter()
        .enumerate()
        .map(|(index, timed)| fix(timed).map_err(|why| anyhow!("position {}: {why}", index + 1)))
        .collect()
}

fn timed_positions(feature: &Feature, geometry: &Geometry) -> Result<Vec<(Position, Option<String>)>> {
    let mut positions = Vec::new();
    geometry.clone().each_position(&mut |position| positions.push(std::mem::take(position)));
    let nested = feature.value("coordinateProperties").and_then(|lists| lists.get("times"));
    let mut times = Vec::new();
    if let Some(list) =
        TIME_LISTS.iter().filter_map(|name| feature.value(name)).chain(nested).find(|list| list.is_array())
    {
        flatten(list, &mut times);
        ensure!(
            times.len() == positions.len(),
            "it has {} positions, but {} times",
            positions.len(),
            times.len()
        );
    } else if positions.len() == 1 {
        let named = TIME.iter().find_map(|name| feature.property(name));
        let any =
            || feature.properties.values().filter_map(Value::as_str).find(|text| is_date_and_time(text));
        times.push(named.or_else(|| any().map(str::to_owned)));
    } else {
        // Some tools put the time after the altitude, where others put a distance.
        let is_time = |text: &String| Times::default().read(text, &mut Default::default()).is_ok();
        times.extend(positions.iter().map(|position| position.get(3).map(f64::to_string).filter(is_time)));
    }
    Ok(positions.into_iter().zip(times).collect())
}

fn flatten(value: &Value, times: &mut Vec<Option<String>>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| flatten(item, times)),
        Value::Null => times.push(None),
        Value::String(text) => times.push(Some(text.clone())),
        number => times.push(Some(number.to_string())),
    }
}
