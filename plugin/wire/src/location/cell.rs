//! The identity of a radio cell: an ECGI in LTE, or an NCGI in 5G (TS 23.003 §19.6, §19.6A).

use std::{fmt, num::NonZeroU64, str::FromStr};

use serde::{Deserialize, Serialize};

const LTE_BITS: usize = 28;
const NR_BITS: usize = 36;
const CODE_BITS: usize = 10;
const CODE_DIGITS: usize = 3;
const IS_LTE: u64 = 1 << 62;
const IS_NR: u64 = 1 << 63;

/// A cell, as `lte:MCC-MNC-ID` or `nr:MCC-MNC-ID` in decimal, or as a report spells it: 6 digits, then 28 or 36 bits.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, example = "lte:208-10-12345",
    pattern = "^((lte|nr):[0-9]{1,3}-[0-9]{1,3}-[0-9]{1,11}|[0-9]{6}[01]{28}([01]{8})?)$")]
pub struct CellId(pub NonZeroU64);

impl CellId {
    fn new(bits: usize, country: &str, network: &str, number: u64) -> Option<Self> {
        let code = |digits: &str| decimal(digits).filter(|_| digits.len() <= CODE_DIGITS);
        let kind = if bits == NR_BITS { IS_NR } else { IS_LTE };
        let packed = kind | (code(country)? << CODE_BITS | code(network)?) << NR_BITS | number;
        NonZeroU64::new(packed).filter(|_| number < 1 << bits).map(Self)
    }

    /// `tEcgi` or `tNcgi`.
    pub(super) fn of_report(text: &str) -> Option<Self> {
        let (country, rest) = text.split_at_checked(CODE_DIGITS)?;
        let (network, bits) = rest.split_at_checked(CODE_DIGITS)?;
        if ![LTE_BITS, NR_BITS].contains(&bits.len()) || bits.starts_with('+') {
            return None;
        }
        Self::new(bits.len(), country, network, u64::from_str_radix(bits, 2).ok()?)
    }

    fn of_operator(text: &str) -> Option<Self> {
        let (bits, numbers) = match text.split_once(':')? {
            ("lte", numbers) => (LTE_BITS, numbers),
            ("nr", numbers) => (NR_BITS, numbers),
            _ => return None,
        };
        let [country, network, number] = numbers.split('-').collect::<Vec<_>>()[..] else { return None };
        Self::new(bits, country, network, decimal(number)?)
    }
}

fn decimal(digits: &str) -> Option<u64> {
    digits.parse().ok().filter(|_| !digits.starts_with('+'))
}

impl FromStr for CellId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::of_operator(text).or_else(|| Self::of_report(text)).ok_or(
            "a cell is lte:MCC-MNC-ID with an ID below 2^28, nr:MCC-MNC-ID with one below 2^36, or as a report spells it",
        )
    }
}

impl TryFrom<String> for CellId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for CellId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let field = |shift: usize, bits: usize| self.0.get() >> shift & ((1 << bits) - 1);
        let kind = if self.0.get() & IS_NR == 0 { "lte" } else { "nr" };
        let (country, network) = (field(NR_BITS + CODE_BITS, CODE_BITS), field(NR_BITS, CODE_BITS));
        write!(f, "{kind}:{country:03}-{network:02}-{}", field(0, NR_BITS))
    }
}

impl From<CellId> for String {
    fn from(cell: CellId) -> Self {
        cell.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_name_the_same_cell_and_a_broken_one_names_none() {
        for (reported, written) in [
            ("3104100001101000101011001111000100", "lte:310-410-27440068"),
            ("208010100000000000000000000000000000000001", "nr:208-10-34359738369"),
        ] {
            assert_eq!(reported.parse::<CellId>().unwrap().to_string(), written);
            assert_eq!(reported.parse::<CellId>(), written.parse());
        }
        for broken in [
            "000",
            "lte:208-10-268435456",
            "nr:2080-10-1",
            "208-10-1",
            "lte:208-10",
            "é€410000110100010101100111100010",
        ] {
            assert!(broken.parse::<CellId>().is_err(), "{broken}");
        }
    }
}
