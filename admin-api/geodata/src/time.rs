//! Dates and times as loggers and spreadsheets write them.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, SubsecRound};
use mcx_wire::Time;

use crate::report::{Warnings, quoted};

/// Where the day stands in a date that ends with its year.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Order {
    DayFirst,
    MonthFirst,
}

/// How one file writes its times.
#[derive(Debug, Clone, Copy, Default)]
pub struct Times(Option<Order>);

impl Times {
    /// `texts` are all its times. A day above 12 shows the order.
    pub fn settle(texts: impl Iterator<Item = impl AsRef<str>>) -> Self {
        let mut orders = texts.filter_map(|text| match split(text.as_ref())?.0 {
            [13..=31, 1..=12, 1000..=9999] => Some(Order::DayFirst),
            [1..=12, 13..=31, 1000..=9999] => Some(Order::MonthFirst),
            _ => None,
        });
        let first = orders.next();
        Self(first.filter(|first| orders.all(|order| order == *first)))
    }

    /// A date and a time of day, or a count since 1970.
    pub fn read(self, text: &str, warnings: &mut Warnings) -> Result<Time, String> {
        let not_a_time = || format!("{} is not a time; write it as 2026-03-01T08:15:00Z", quoted(text));
        let time = match split(text) {
            Some((date, rest)) => {
                let date = self.date(text, date)?.ok_or_else(not_a_time)?;
                at(date, rest, warnings)
            }
            None => compact(text, warnings).or_else(|| since_1970(text)),
        };
        time.filter(|time| (1970..=9999).contains(&time.year()))
            .map(|time| time.trunc_subsecs(6))
            .ok_or_else(not_a_time)
    }

    fn date(self, text: &str, [first, second, third]: [u32; 3]) -> Result<Option<NaiveDate>, String> {
        // No country puts the month first between points.
        let has_points = text.trim_start_matches(|c: char| c.is_ascii_digit()).starts_with('.');
        let (year, month, day) = match self.0 {
            _ if first >= 1000 => (first, second, third),
            _ if third < 1000 => return Ok(None),
            _ if has_points || first > 12 || first == second => (third, second, first),
            Some(Order::DayFirst) => (third, second, first),
            Some(Order::MonthFirst) => (third, first, second),
            None if second > 12 => (third, first, second),
            None => {
                return Err(format!(
                    "{} is ambiguous: the day or the month may be first; write it as 2026-03-01T08:15:00Z",
                    quoted(text)
                ));
            }
        };
        Ok(NaiveDate::from_ymd_opt(year as i32, month, day))
    }
}

/// Whether it has the form of a date with a time of day.
pub(crate) fn is_date_and_time(text: &str) -> bool {
    split(text).is_some_and(|(_, rest)| rest.contains(':'))
}

/// The three numbers of the date that `text` starts with, and what follows them.
fn split(text: &str) -> Option<([u32; 3], &str)> {
    let (date, rest) = text.trim().split_once(['T', ' ']).unwrap_or((text.trim(), ""));
    let mut numbers = date.trim_end_matches(',').split(['-', '/', '.']).map(|number| number.parse().ok());
    let date = [numbers.next()??, numbers.next()??, numbers.next()??];
    numbers.next().is_none().then_some((date, rest.trim()))
}

fn at(date: NaiveDate, rest: &str, warnings: &mut Warnings) -> Option<Time> {
    let rest = rest.to_uppercase().replace(',', ".").replace(char::is_whitespace, "");
    let rest = rest.replace("UTC+", "+").replace("UTC-", "-").replace("UTC", "Z").replace("GMT", "Z");
    let (clock, zone) = rest.split_at(rest.find(['Z', '+', '-']).unwrap_or(rest.len()));
    let forms = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f%p", "%I:%M%p"];
    let clock = forms.iter().find_map(|form| NaiveTime::parse_from_str(clock, form).ok())?;
    if zone.is_empty() {
        warnings.add("times", "times with no zone are taken as UTC");
        return Some(date.and_time(clock).and_utc());
    }
    DateTime::parse_from_str(&format!("{date}T{clock}{zone}"), "%Y-%m-%dT%H:%M:%S%.f%#z")
        .ok()
        .map(|time| time.to_utc())
}

/// Such as 20260301081500.
fn compact(text: &str, warnings: &mut Warnings) -> Option<Time> {
    let time = NaiveDateTime::parse_from_str(text, "%Y%m%d%H%M%S").ok().filter(|_| text.len() == 14)?;
    at(time.date(), &time.time().to_string(), warnings)
}

/// Seconds, or their thousandths, millionths or billionths. The size tells which.
fn since_1970(text: &str) -> Option<Time> {
    const PLAUSIBLE_S: std::ops::Range<f64> = 1e8..1e10;
    // A spreadsheet has rounded such a number to hours.
    crate::number::check_not_rounded(text).ok()?;
    let count: f64 = text.trim().replace(',', ".").parse().ok()?;
    // Twelve digits are more likely a date without its marks than thousandths from before 2001.
    if (1e10..1e12).contains(&count) {
        return None;
    }
    let seconds =
        [1.0, 1e3, 1e6, 1e9].iter().map(|unit| count / unit).find(|seconds| PLAUSIBLE_S.contains(seconds))?;
    Time::from_timestamp_millis((seconds * 1000.0).round() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, other: &str) -> Result<String, String> {
        Times::settle([text, other].iter()).read(text, &mut Warnings::default()).map(|time| time.to_rfc3339())
    }

    #[test]
    fn the_usual_forms_give_one_time() {
        for (text, other) in [
            ("2026-03-01T14:05:00Z", ""),
            ("2026/03/01 15:05:00+01", ""),
            ("2026-03-01 09:05:00,000 -05:00", ""),
            ("2026-03-01 14:05 UTC", ""),
            ("01.03.2026 14:05", ""),
            ("01/03/2026 14:05:00", "28/02/2026 23:00:00"),
            ("3/1/2026, 2:05:00 PM", "2/28/2026, 1:00:00 PM"),
            ("20260301140500", ""),
            ("1772373900", ""),
            ("1772373900000", ""),
            ("1772373900000000000", ""),
        ] {
            assert_eq!(read(text, other).as_deref(), Ok("2026-03-01T14:05:00+00:00"), "{text}");
        }
    }

    #[test]
    fn what_is_ambiguous_or_incomplete_is_refused() {
        assert!(read("01/03/2026 14:05", "02/03/2026 14:05").unwrap_err().contains("ambiguous"));
        for text in [
            "2026-03-01",
            "14:05",
            "46082.5",
            "202603011405",
            "1.77237E+12",
            "01.03.26 14:05",
            "2026-02-30 14:05",
        ] {
            assert!(read(text, "").unwrap_err().contains("not a time"), "{text}");
        }
    }
}
