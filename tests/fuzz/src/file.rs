//! A file is read or refused with a reason, and what is read can be judged.

use mcx_geodata::{Hints, read_features, trace};
use mcx_geofence::{Point, Shape};

pub fn check(bytes: &[u8]) -> bool {
    let hints = Hints::default();
    let features = read_features(bytes, &hints).inspect_err(|error| assert!(!error.to_string().is_empty()));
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
    let ride = trace::read(bytes, &hints, 1000.0);
    for fix in ride.iter().flatten() {
        assert!(fix.latitude.abs() <= 90.0 && fix.longitude.abs() <= 180.0, "{fix:?}");
    }
    features.is_ok() || ride.is_ok()
}
