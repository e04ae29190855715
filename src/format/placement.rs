//! Replica placement: how many more copies a volume has, and how far away.

use std::{fmt, str::FromStr};

/// The decimal digits of the byte count the extra copies in other data centres, in other racks and in this rack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReplicaPlacement(pub(crate) u8);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unexpected replication type {0:?}: expected three digits, 255 at most")]
pub(crate) struct InvalidPlacement(String);

impl ReplicaPlacement {
    pub(crate) fn other_data_centers(self) -> u8 {
        self.0 / 100
    }

    pub(crate) fn other_racks(self) -> u8 {
        self.0 / 10 % 10
    }

    pub(crate) fn same_rack(self) -> u8 {
        self.0 % 10
    }

    /// All copies, this one included.
    pub(crate) fn copies(self) -> usize {
        usize::from(1 + self.other_data_centers() + self.other_racks() + self.same_rack())
    }
}

impl FromStr for ReplicaPlacement {
    type Err = InvalidPlacement;

    fn from_str(text: &str) -> Result<Self, InvalidPlacement> {
        if text.is_empty() {
            return Ok(Self::default());
        }
        let well_formed = text.len() <= 3 && text.bytes().all(|digit| digit.is_ascii_digit());
        text.parse().ok().filter(|_| well_formed).map(Self).ok_or_else(|| InvalidPlacement(text.to_owned()))
    }
}

impl fmt::Display for ReplicaPlacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_one_decimal_number() {
        assert_eq!("012".parse(), Ok(ReplicaPlacement(0x0c)));
        assert_eq!("1".parse(), Ok(ReplicaPlacement(1)));
        assert_eq!(ReplicaPlacement(112).copies(), 5);
        for placement in (0..=255).map(ReplicaPlacement) {
            assert_eq!(placement.to_string().parse(), Ok(placement));
        }
        for text in ["256", "00x", "+1", "0001", "-1"] {
            assert!(text.parse::<ReplicaPlacement>().is_err(), "{text}");
        }
    }
}
