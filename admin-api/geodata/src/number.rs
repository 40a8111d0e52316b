//! Numbers that were written for people. `1,500` is 1500 in one country and 1.5 in the next.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    names::column_name,
    report::{Warnings, quoted},
};

/// These set thousands apart wherever they are used.
const GROUPING: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// The decimal mark. The other of the two sets thousands apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    /// `None` if `text` is no number with this mark.
    fn read(self, text: &str) -> Option<f64> {
        let (mark, other) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let text = text.trim().replace('\u{2212}', "-");
        let (sign, unsigned) = text.split_at(usize::from(text.starts_with(['-', '+'])));
        let (whole, rest) = unsigned.split_at(unsigned.find([mark, 'e', 'E']).unwrap_or(unsigned.len()));
        let groups: Vec<&str> = whole.split(|c| c == other || GROUPING.contains(&c)).collect();
        let is_well_grouped = match &groups[..] {
            [_] => true,
            [first, later @ ..] => {
                (1..=3).contains(&first.len())
                    && !first.starts_with('0')
                    && later.iter().all(|group| group.len() == 3)
            }
            [] => false,
        };
        let digits = groups.concat();
        if !is_well_grouped || !digits.bytes().all(|byte| byte.is_ascii_digit()) || rest.contains(other) {
            return None;
        }
        format!("{sign}{digits}{}", rest.replacen(mark, ".", 1))
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
    }

    /// The mark, if `text` is a number with one of the two only.
    fn shown_by(text: &str) -> Option<Self> {
        let may_show = text.starts_with(|c: char| !c.is_alphabetic()) && text.contains(['.', ',']);
        match may_show.then(|| (Self::Point.read(text), Self::Comma.read(text)))? {
            (Some(_), None) => Some(Self::Point),
            (None, Some(_)) => Some(Self::Comma),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum NumberError {
    /// Other numbers of the file may be misread as well, so none of it is taken.
    Ambiguous(String),
    Invalid(String),
}

impl std::fmt::Display for NumberError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Ambiguous(why) | Self::Invalid(why)) = self;
        f.write_str(why)
    }
}

/// How one file writes its numbers.
#[derive(Debug, Clone, PartialEq)]
pub enum Numbers {
    Given(Decimal),
    Shown {
        mark: Decimal,
        /// A number that shows it.
        example: String,
        /// The columns that have such a number.
        columns: BTreeSet<String>,
    },
    /// The file shows neither mark, or both.
    Unsettled,
}

impl Numbers {
    /// `cells` are all the texts of a file, each with the name of its column.
    pub fn settle<'a>(given: Option<Decimal>, cells: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        if let Some(given) = given {
            return Self::Given(given);
        }
        let mut settled = Self::Unsettled;
        for (column, text) in cells {
            match (Decimal::shown_by(text).filter(|_| !is_label(column)), &mut settled) {
                (Some(shown), Self::Shown { mark, .. }) if shown != *mark => return Self::Unsettled,
                (Some(_), Self::Shown { columns, .. }) => drop(columns.insert(column_name(column))),
                (Some(mark), Self::Unsettled) => {
                    settled =
                        Self::Shown { mark, example: text.to_owned(), columns: [column_name(column)].into() }
                }
                _ => {}
            }
        }
        settled
    }

    /// For the size of an area, where too little is the dangerous error. `1.500` is 1.5 only if its own column
    /// shows that, and not because of a pasted latitude or a date such as 12.03.
    pub fn read_size(
        &self,
        column: &str,
        value: &Value,
        warnings: &mut Warnings,
    ) -> Result<f64, NumberError> {
        if let (Self::Shown { mark, columns, .. }, Some(text)) = (self, value.as_str())
            && !columns.contains(&column_name(column))
            && text.contains(if *mark == Decimal::Point { '.' } else { ',' })
        {
            return Self::Unsettled.read(value, warnings);
        }
        self.read(value, warnings)
    }

    /// A number that the file stores as one is taken as it is.
    pub fn read(&self, value: &Value, warnings: &mut Warnings) -> Result<f64, NumberError> {
        let Value::String(text) = value else {
            return value.as_f64().ok_or_else(|| NumberError::Invalid(not_a_number(&value.to_string())));
        };
        let readings = match self {
            Self::Given(mark) => (mark.read(text), None),
            _ => (Decimal::Point.read(text), Decimal::Comma.read(text)),
        };
        match (readings, self) {
            ((Some(point), Some(comma)), Self::Shown { mark, example, .. }) if point != comma => {
                let number = if *mark == Decimal::Point { point } else { comma };
                let (text, example) = (quoted(text), quoted(example));
                warnings
                    .add("numbers", format!("{text} is read as {number}, since the file also has {example}"));
                Ok(number)
            }
            ((Some(point), Some(comma)), _) if point != comma => Err(NumberError::Ambiguous(format!(
                "{} is ambiguous: it is {point} with a decimal point and {comma} with a decimal comma; set the option decimal to point or comma",
                quoted(text)
            ))),
            ((point, comma), _) => point.or(comma).ok_or_else(|| NumberError::Invalid(not_a_number(text))),
        }
    }
}

/// An id such as 1.2, or a list such as 1,2, says nothing about how numbers are written.
fn is_label(column: &str) -> bool {
    let labels = ["id", "name", "code", "ref", "version", "label", "user", "group", "groups"];
    column.split(['_', ' ']).any(|word| labels.iter().any(|label| word.eq_ignore_ascii_case(label)))
}

fn not_a_number(text: &str) -> String {
    format!("{} is not a number", quoted(text))
}

/// A number that is below a thousand by its nature, such as a latitude. Either mark is its decimal mark.
pub(crate) fn small(text: &str) -> Result<f64, String> {
    Decimal::Point.read(&text.replace(',', ".")).ok_or_else(|| not_a_number(text))
}

/// Whole numbers stay whole, so that an id of 12 does not become 12.0.
pub fn to_value(number: f64) -> Value {
    const EXACT_UP_TO: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    if number.fract() == 0.0 && number.abs() <= EXACT_UP_TO { (number as i64).into() } else { number.into() }
}

/// Refuses an identifier such as `2.08011E+14`, or a URI with one, whose last digits a spreadsheet has dropped.
pub fn check_not_rounded(text: &str) -> Result<(), String> {
    let is_rounded = |word: &str| {
        let (digits, exponent) = word.split_once("E+").or_else(|| word.split_once("e+"))?;
        let is_long = exponent.len() > 1 && exponent.bytes().all(|byte| byte.is_ascii_digit());
        (is_long && (1.0..10.0).contains(&small(digits).ok()?)).then_some(())
    };
    match text.split([':', '@', ';', ' ']).find_map(is_rounded) {
        Some(()) => Err(format!(
            "{} is a number that a spreadsheet has rounded; format the column as text, and enter it again",
            quoted(text)
        )),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, others: &[(&str, &str)]) -> Result<f64, NumberError> {
        Numbers::settle(None, others.iter().copied()).read(&text.into(), &mut Warnings::default())
    }

    #[test]
    fn a_number_with_one_reading_needs_no_help() {
        for (text, number) in [
            ("1500", 1500.0),
            ("1,5", 1.5),
            ("0,500", 0.5),
            ("1234.567", 1234.567),
            ("1,500.25", 1500.25),
            ("1.500,25", 1500.25),
            ("1\u{202f}500", 1500.0),
            ("1'500.5", 1500.5),
            ("1.500.000", 1.5e6),
            ("\u{2212}1,5E+03", -1500.0),
        ] {
            assert_eq!(read(text, &[]), Ok(number), "{text}");
        }
        for text in ["", "15 00", "1,50,000", "1.3.2026", "300 m", "NaN", "inf", "1e999", "-"] {
            assert!(matches!(read(text, &[]), Err(NumberError::Invalid(_))), "{text}");
        }
    }

    #[test]
    fn one_with_two_readings_follows_the_file_or_is_refused() {
        assert_eq!(read("1,500", &[("km", "12.5")]), Ok(1500.0));
        assert_eq!(read("1,500", &[("km", "12,5")]), Ok(1.5));
        assert_eq!(read("1.500", &[("lat", "45,1")]), Ok(1500.0));
        for others in
            [&[][..], &[("a", "1.5"), ("b", "1,5"), ("c", "1.5")], &[("id", "1.2")], &[("a", "2.500")]]
        {
            assert!(matches!(read("1.500", others), Err(NumberError::Ambiguous(_))), "{others:?}");
        }
    }

    #[test]
    fn a_size_is_the_smaller_reading_only_on_its_own_columns_evidence() {
        let read = |text: &str, other| {
            Numbers::settle(None, [other].into_iter())
                .read_size("radius", &text.into(), &mut Warnings::default())
                .ok()
        };
        assert_eq!(
            [
                read("1.500", ("lat", "45.1")),
                read("1,500", ("lat", "45.1")),
                read("1.500", ("Radius", "2.5"))
            ],
            [None, Some(1500.0), Some(1.5)]
        );
    }

    #[test]
    fn only_what_a_spreadsheet_writes_counts_as_rounded() {
        for text in ["2.08011E+14", "2,08E+14", "2E+14", "sip:2.08011E+14@ims.example"] {
            assert!(check_not_rounded(text).is_err(), "{text}");
        }
        for text in ["208011234567890", "1E5", "LINE+12", "12E+34"] {
            assert!(check_not_rounded(text).is_ok(), "{text}");
        }
    }
}
