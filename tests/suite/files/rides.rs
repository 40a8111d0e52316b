//! A ride's times, wherever a tool puts them.

use mcx_geodata::{Hints, trace};
use serde_json::json;

use super::made::{xlsx, zip};
use crate::world::Text;

/// Each fix as its time of day and its longitude, and the warnings.
#[track_caller]
fn ride(file: impl AsRef<[u8]>) -> (Vec<String>, Text) {
    let ride = trace::read(file.as_ref(), &Hints::default(), 100.0).unwrap();
    let fixes = ride.fixes.iter().map(|fix| format!("{} {}", fix.time.unwrap().format("%R"), fix.longitude));
    (fixes.collect(), Text(ride.report.warnings.into_lines().join("\n")))
}

#[test]
fn times_are_read_wherever_tools_put_them() {
    let [a, b] = ["2026-05-20T09:00:00Z", "2026-05-20T09:01:00Z"];
    let line = |properties, coordinates| {
        json!({"type": "Feature", "properties": properties, "geometry": {"type": "MultiLineString", "coordinates": coordinates}}).to_string()
    };
    let (plain, kml) = (
        json!([[[7, 48]], [[7.01, 48]]]),
        format!(
            "<kml><Placemark><gx:Track><when>{a}</when><when>{b}</when><gx:coord>7 48 0</gx:coord><gx:coord>7.01 48 0</gx:coord></gx:Track></Placemark></kml>"
        ),
    );
    for file in [
        format!("serverTime,fixTime,lat,lon\n{b},{a},48,7\n{b},{b},48,7.01\n").into_bytes(),
        format!("Zeitpunkt,lat,lon\n{a},48,7\n{b},48,7.01\n").into(),
        "Date;Time;Latitude;Longitude\n20.05.2026;09:00:00;48;7\n20.05.2026;09:01:00;48;7,01\n".into(),
        xlsx(&[("Log", &["tst|lat|lon", "1779267600|48|7", "1779267660|48|7.01"])]),
        line(json!({"coordTimes": [[a], [b]]}), plain.clone()).into(),
        line(json!({"coordinateProperties": {"times": [[a], [b]]}}), plain.clone()).into(),
        line(json!({"times": [1779267600000u64, 1779267660000u64]}), plain.clone()).into(),
        line(json!({}), json!([[[7, 48, 0, 1779267600], [7.01, 48, 0, 1779267660]]])).into(),
        zip(&[("doc.kml", kml.as_bytes())]),
        zip(&[("a.gpx", format!(r#"<gpx><trk><trkseg><trkpt lat="48" lon="7"><time>{a}</time></trkpt><trkpt lat="48" lon="7.01"><time>{b}</time></trkpt></trkseg></trk></gpx>"#).as_bytes())]),
        kml.clone().into(),
    ] {
        assert_eq!(ride(&file).0, ["09:00 7", "09:01 7.01"], "{}", file.escape_ascii());
    }
    let short = trace::read(line(json!({"coordTimes": [a]}), plain).as_bytes(), &Hints::default(), 100.0);
    Text(format!("{:#}", short.unwrap_err())).has("2 positions, but 1 times");
}

fn log(fixes: &[(&str, f64)]) -> String {
    fixes.iter().fold("time,lat,lon\n".into(), |log, (time, longitude)| {
        format!("{log}2026-05-20T{time}:00Z,48,{longitude}\n")
    })
}

#[test]
fn a_file_that_is_out_of_order_is_sorted_but_a_clock_that_steps_back_is_not() {
    let fixes = [("09:00", 7.0), ("09:01", 7.01), ("09:02", 7.02), ("09:03", 7.03)];
    for order in [[3, 2, 1, 0], [2, 3, 0, 1], [0, 2, 1, 3]] {
        let (sorted, warnings) = ride(log(&order.map(|at| fixes[at])));
        assert_eq!(sorted, ["09:00 7", "09:01 7.01", "09:02 7.02", "09:03 7.03"]);
        warnings.has("have been sorted").lacks("dropped");
    }
    let (kept, warnings) = ride(log(&[fixes[0], fixes[1], ("08:02", 7.02), ("08:03", 7.03)]));
    assert_eq!(kept, ["09:00 7", "09:01 7.01", "08:02 7.02", "08:03 7.03"]);
    warnings.has("1 of 4 fixes are dropped as older than the fix before; the first is fix 3");
}

#[test]
fn made_up_times_and_dropped_fixes_are_reported() {
    ride("deviceId,lat,lon\n1,48,7\n2,48,7.01\n").1.has("several devices");
    ride("lat,lon\n48,7\n48,7.01\n").1.has("no times, so they are made up: 100 km/h");
    let (fixes, warnings) =
        ride(log(&[("09:00", 7.0)]) + "2026-05-20T09:01:00Z,,\n,48,7.01\n2026-05-20 09:02,0,0\n");
    assert_eq!(fixes.len(), 2);
    warnings
        .has("1 of 4 rows have no position")
        .has("1 of 3 positions have no time")
        .has("such as 0,0")
        .has("taken as UTC");
}
