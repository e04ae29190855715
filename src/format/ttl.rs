//! Time to live: a count and a unit, one byte each.

use std::{fmt, str::FromStr, time::Duration};

const DAY: u64 = 24 * 60;
/// Each unit's letter and length in minutes. A unit is stored as its position here, counted from 1.
const UNITS: [(char, u64); 6] =
    [('m', 1), ('h', 60), ('d', DAY), ('w', 7 * DAY), ('M', 30 * DAY), ('y', 365 * DAY)];

/// A time to live as stored. The default, like any with a count of 0 or an unknown unit, never ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ttl {
    pub(crate) count: u8,
    pub(crate) unit: u8,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid ttl {0:?}: expected a number and one of m, h, d, w, M, y")]
pub(crate) struct InvalidTtl(String);

impl Ttl {
    pub(crate) fn from_bytes([count, unit]: [u8; 2]) -> Self {
        Self { count, unit }
    }

    pub(crate) fn to_bytes(self) -> [u8; 2] {
        [self.count, self.unit]
    }

    /// The form that heartbeats carry.
    pub(crate) fn to_wire(self) -> u32 {
        if self.count == 0 { 0 } else { u16::from_be_bytes(self.to_bytes()).into() }
    }

    pub(crate) fn duration(self) -> Option<Duration> {
        self.known_unit().map(|(_, minutes)| Duration::from_secs(u64::from(self.count) * minutes * 60))
    }

    fn known_unit(self) -> Option<(char, u64)> {
        UNITS.get(usize::from(self.unit).checked_sub(1)?).copied().filter(|_| self.count > 0)
    }

    /// The coarsest unit that is exact, or else the finest that fits, rounding down. The master groups volumes
    /// by the stored bytes, so `7d` must become `1w` here as it does there.
    fn from_minutes(minutes: u64) -> Self {
        let fitting = UNITS.iter().zip(1u8..7).filter_map(|(&(_, length), unit)| {
            let count = u8::try_from(minutes / length).ok().filter(|&count| count > 0)?;
            Some((Self { count, unit }, minutes.is_multiple_of(length)))
        });
        let coarsest_exact = fitting.clone().rfind(|&(_, exact)| exact);
        coarsest_exact.or_else(|| fitting.clone().next()).map(|(ttl, _)| ttl).unwrap_or_default()
    }
}

impl FromStr for Ttl {
    type Err = InvalidTtl;

    /// A bare number is minutes. An unknown unit, or a time too long or negative, means no limit: clients
    /// send such values and expect the upload to succeed.
    fn from_str(text: &str) -> Result<Self, InvalidTtl> {
        let (count, letter) = match text.char_indices().next_back() {
            None => return Ok(Self::default()),
            Some((_, '0'..='9')) => (text, 'm'),
            Some((at, letter)) => (&text[..at], letter),
        };
        let count: i64 = count.parse().map_err(|_| InvalidTtl(text.to_owned()))?;
        let length = UNITS.iter().find(|unit| unit.0 == letter).map_or(0, |unit| unit.1);
        Ok(Self::from_minutes(u64::try_from(count).unwrap_or(0).saturating_mul(length)))
    }
}

impl fmt::Display for Ttl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.known_unit().map_or(Ok(()), |(letter, _)| write!(f, "{}{letter}", self.count))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn is_normalised_as_the_master_does() {
        let exact =
            [("7d", "1w"), ("24h", "1d"), ("120m", "2h"), ("30d", "1M"), ("365d", "1y"), ("90", "90m")];
        let inexact = [("257m", "4h"), ("1000d", "142w"), ("300y", ""), ("5x", ""), ("-3m", ""), ("", "")];
        for (given, stored) in exact.into_iter().chain(inexact) {
            assert_eq!(given.parse::<Ttl>().unwrap().to_string(), stored, "{given}");
        }
        assert_eq!("3h".parse::<Ttl>().unwrap().to_wire(), 0x0302);
        assert!("soon".parse::<Ttl>().is_err());
    }

    proptest! {
        #[test]
        fn text_keeps_the_duration(bytes in (any::<u8>(), 0..9u8)) {
            let ttl = Ttl::from_bytes(bytes.into());
            prop_assert_eq!(ttl.to_string().parse::<Ttl>().unwrap().duration(), ttl.duration());
        }
    }
}
