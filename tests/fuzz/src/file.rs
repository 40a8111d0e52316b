//! A file is read or refused with a reason, and what is read can be judged.

use std::io::{Cursor, Write};

use mcx_geodata::{Hints, read, trace};
use mcx_geofence::{Point, Shape};
use zip::{CompressionMethod, ZipWriter, write::SimpleFileOptions};

/// An input that starts with this stands for a zip file, and has it before each entry's name and content. A real zip
/// file that is mutated seldom gets past its checksums.
const ENTRY: &[u8] = b"\n=entry=";

pub fn check(bytes: &[u8]) -> bool {
    if bytes.starts_with(ENTRY) { check_file(&zipped(bytes)) } else { check_file(bytes) }
}

fn zipped(bytes: &[u8]) -> Vec<u8> {
    let mut starts: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(ENTRY)).collect();
    starts.push(bytes.len());
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for entry in starts.windows(2).map(|ends| &bytes[ends[0] + ENTRY.len()..ends[1]]) {
        let (name, content) = entry.split_at(entry.iter().position(|&byte| byte == b'\n').unwrap_or(0));
        let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        if zip.start_file(String::from_utf8_lossy(name), stored).is_ok() {
            zip.write_all(content.get(1..).unwrap_or_default()).expect("it writes to memory");
        }
    }
    zip.finish().expect("it writes to memory").into_inner()
}

fn check_file(bytes: &[u8]) -> bool {
    let hints = Hints::default();
    let features = read(bytes, &hints)
        .map(|reading| reading.features)
        .inspect_err(|error| assert!(!error.to_string().is_empty()));
    for geometry in features.iter().flatten().filter_map(|feature| feature.geometry.as_ref().ok()) {
        if let Ok(shape) = Shape::new(geometry, 25.0) {
            let point = Point::new(4.5, 50.25);
            assert!(
                !shape.contains(point)
                    || shape.cover().iter().any(|bounds| bounds.south <= 50.25 && 50.25 <= bounds.north)
            );
            assert!(shape.distance_m(point, 1000.0).is_none_or(|metres| (0.0..=1000.001).contains(&metres)));
        }
    }
    let ride = trace::read(bytes, &hints, 1000.0).map(|ride| ride.fixes);
    for fix in ride.iter().flatten() {
        assert!(fix.latitude.abs() <= 90.0 && fix.longitude.abs() <= 180.0, "{fix:?}");
    }
    features.is_ok() || ride.is_ok()
}
