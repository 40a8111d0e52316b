//! Times in the text that chrono's `serde` gives them, at a fraction of its cost. For `#[serde(with)]` on fields that
//! are read or written by the million. Anything but a plain time in UTC is left to chrono.

use chrono::{Datelike, NaiveDate, Timelike};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Time, deserialize_text};

const FORM: [u8; 27] = *b"0000-00-00T00:00:00.000000Z";
/// Where the year, month, day, hour, minute, second and fraction stand in that.
const FIELDS: [std::ops::Range<usize>; 7] = [0..4, 5..7, 8..10, 11..13, 14..16, 17..19, 20..26];

pub fn serialize<S: Serializer>(time: &Time, serializer: S) -> Result<S::Ok, S::Error> {
    let (utc, nanos) = (time.naive_utc(), time.timestamp_subsec_nanos());
    let is_plain = (0..=9999).contains(&utc.year()) && nanos < 1_000_000_000 && nanos.is_multiple_of(1000);
    if !is_plain || nanos.is_multiple_of(1_000_000) {
        return time.serialize(serializer);
    }
    let values =
        [utc.year() as u32, utc.month(), utc.day(), utc.hour(), utc.minute(), utc.second(), nanos / 1000];
    let mut text = FORM;
    for (field, mut value) in FIELDS.into_iter().zip(values) {
        for digit in text[field].iter_mut().rev() {
            *digit += (value % 10) as u8;
            value /= 10;
        }
    }
    serializer.serialize_str(str::from_utf8(&text).unwrap_or_default())
}

/// A time with six decimals or three.
pub(crate) fn read_plain(text: &str) -> Option<Time> {
    let digits = text.strip_suffix('Z').filter(|digits| matches!(digits.len(), 23 | 26))?.as_bytes();
    let mut whole = FORM;
    whole[..digits.len()].copy_from_slice(digits);
    let fits = |(byte, form): (&u8, &u8)| if *form == b'0' { byte.is_ascii_digit() } else { byte == form };
    whole.iter().zip(&FORM).all(fits).then_some(())?;
    let [year, month, day, hour, minute, second, micros] =
        FIELDS.map(|field| whole[field].iter().fold(0, |value, digit| 10 * value + u32::from(digit - b'0')));
    Some(
        NaiveDate::from_ymd_opt(year as i32, month, day)?
            .and_hms_micro_opt(hour, minute, second, micros)?
            .and_utc(),
    )
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
    deserialize_text(deserializer, |text| read_plain(text).map_or_else(|| text.parse(), Ok))
}

/// The same for a time that stands alone.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct TimeText(#[serde(with = "self")] pub Time);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_and_writes_what_chrono_does() {
        for micros in [0, 1, 1000, 1_772_352_900_123_456, 1_709_251_199_999_000, -1, 300_000_000_000_000_001]
        {
            let time = Time::from_timestamp_micros(micros).unwrap();
            let text = serde_json::to_string(&TimeText(time)).unwrap();
            assert_eq!(text, serde_json::to_string(&time).unwrap());
            assert_eq!(serde_json::from_str::<TimeText>(&text).unwrap().0, time);
        }
        let others = [
            "2026-02-30T08:15:00.000001Z",
            "2026-03-01T09:15:00.1+01:00",
            "2016-12-31T23:59:60.500Z",
            "2026-03-01T08:15:00.00000xZ",
        ];
        for text in others {
            assert_eq!(
                serde_json::from_value::<TimeText>(text.into()).ok().map(|time| time.0),
                text.parse().ok()
            );
        }
    }
}
