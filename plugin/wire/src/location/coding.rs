//! The integer codings of TS 23.032.

const HALF: u32 = 1 << 23;
const FULL: u32 = 1 << 24;

/// §6.1: a sign bit and a magnitude.
pub fn latitude_code(degrees: f64) -> u32 {
    let magnitude = ((degrees.abs() * f64::from(HALF) / 90.0) as u32).min(HALF - 1);
    if degrees < 0.0 { magnitude + HALF } else { magnitude }
}

/// The middle of the step that `code` stands for.
pub fn latitude(code: u32) -> Option<f64> {
    let degrees = (f64::from(code % HALF) + 0.5) * 90.0 / f64::from(HALF);
    (code < FULL).then_some(if code >= HALF { -degrees } else { degrees })
}

/// §6.1: two's complement.
pub fn longitude_code(degrees: f64) -> u32 {
    (degrees * f64::from(FULL) / 360.0).floor().rem_euclid(f64::from(FULL)) as u32
}

/// The middle of the step that `code` stands for. Clients that round send 2^24 just west of Greenwich.
pub fn longitude(code: u32) -> Option<f64> {
    let degrees = (f64::from(code % FULL) + 0.5) * 360.0 / f64::from(FULL);
    (code <= FULL).then_some(if degrees >= 180.0 { degrees - 360.0 } else { degrees })
}

/// §6.2, in metres.
pub fn uncertainty(code: u8) -> Option<f32> {
    (code <= 127).then(|| 10.0 * (1.1f32.powi(code.into()) - 1.0))
}

pub fn uncertainty_code(metres: f32) -> u8 {
    ((metres / 10.0 + 1.0).log(1.1).round() as u8).min(127)
}

/// §8.15: bearing in degrees and horizontal speed in km/h, from 14 hex digits.
pub fn velocity(hex: &str) -> Option<(f32, f32)> {
    let valid = hex.len() == 14 && hex.bytes().all(|byte| byte.is_ascii_hexdigit());
    let field = |range| u16::from_str_radix(hex.get(range)?, 16).ok();
    let (bearing, speed) = (field(0..4)? & 0x1ff, field(4..8)?);
    (valid && bearing < 360).then(|| (bearing.into(), speed.into()))
}

pub fn velocity_code(bearing: f32, speed_kmh: f32) -> String {
    format!("{:04X}{:04X}00FFFF", 0x3000 | (bearing.round() as u16 % 360), speed_kmh.round() as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_four_hemispheres() {
        for (lat, lon, lat_code, lon_code) in [
            (48.8584, 2.2945, 4553932, 106931),
            (40.6892, -74.0445, 3792508, 13326492),
            (-33.8568, 151.2153, 11544290, 7047143),
            (-22.9519, -43.2105, 10527880, 14763460),
            (90.0, -180.0, 8388607, 8388608),
        ] {
            assert_eq!((latitude_code(lat), longitude_code(lon)), (lat_code, lon_code));
            assert!((latitude(lat_code).unwrap() - lat).abs() < 1.1e-5);
            assert!((longitude(lon_code).unwrap() - lon).abs() < 1.1e-5);
        }
        assert_eq!(longitude_code(180.0), 8388608);
    }

    #[test]
    fn decoding_then_encoding_keeps_the_code() {
        for code in (0..FULL).step_by(4099) {
            assert_eq!(latitude_code(latitude(code).unwrap()), code);
            assert_eq!(longitude_code(longitude(code).unwrap()), code);
        }
    }

    #[test]
    fn velocity_and_uncertainty() {
        assert_eq!(velocity("311300A000FFFF"), Some((275.0, 160.0)));
        assert_eq!(velocity_code(275.0, 160.0), "311300A000FFFF");
        assert_eq!(velocity("31FF00A000FFFF"), None);
        assert!((uncertainty(10).unwrap() - 15.9).abs() < 0.1);
        assert_eq!(uncertainty_code(15.9), 10);
    }
}
