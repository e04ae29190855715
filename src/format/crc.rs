//! CRC-32C (Castagnoli), the checksum of a needle's data.

use std::fmt;

use crc_fast::{CrcAlgorithm, Digest};

/// A CRC-32C. It displays as the eight hex digits of an ETag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Crc(pub(crate) u32);

impl Crc {
    pub(crate) fn of(data: &[u8]) -> Self {
        Self(crc_fast::crc32_iscsi(data))
    }

    pub(crate) fn of_pieces(pieces: &[impl AsRef<[u8]>]) -> Self {
        if let [whole] = pieces {
            return Self::of(whole.as_ref());
        }
        let mut hasher = CrcHasher::new();
        pieces.iter().for_each(|piece| hasher.update(piece.as_ref()));
        hasher.finish()
    }

    /// The masked form that old releases stored, and that `VolumeNeedleStatus` still reports.
    pub(crate) fn legacy(self) -> Self {
        Self(self.0.rotate_right(15).wrapping_add(0xa282_ead8))
    }

    /// Whether this checksum, computed from data, agrees with the one `stored` beside it in either form.
    pub(crate) fn matches(self, stored: Self) -> bool {
        self == stored || self.legacy() == stored
    }
}

impl fmt::Display for Crc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// Computes a [`Crc`] of data that comes in pieces.
pub(crate) struct CrcHasher(Digest);

impl CrcHasher {
    pub(crate) fn new() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc32Iscsi))
    }

    pub(crate) fn update(&mut self, piece: &[u8]) {
        self.0.update(piece);
    }

    pub(crate) fn finish(&self) -> Crc {
        Crc(self.0.finalize() as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_castagnoli_however_the_data_is_cut() {
        assert_eq!(Crc::of(b"123456789"), Crc(0xe306_9283));
        assert_eq!(Crc::of_pieces(&["1234", "", "56789"]), Crc(0xe306_9283));
        assert_eq!(Crc::of(b""), Crc(0));
    }

    #[test]
    fn accepts_the_legacy_form_only_as_the_stored_one() {
        let (plain, masked) = (Crc(0xe306_9283), Crc(0xc78a_b0e5));
        assert!(plain.matches(plain) && plain.matches(masked));
        assert!(!masked.matches(plain));
    }
}
