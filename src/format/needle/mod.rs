//! The record that holds one blob in a `.dat`.
//!
//! ```text
//! |<------------- head ------------->|      |<------------------ tail ------------------>|
//!  cookie  id  size  data length (v2+)  data  metadata (v2+)  checksum  append time (v3)  padding
//!                   |<------------- size bytes ----------->|
//! ```
//!
//! Head and tail are parsed apart, so that data of any length can be streamed between them.

mod decode;
mod encode;
mod meta;
mod remains;
#[cfg(test)]
mod tests;

pub(crate) use decode::{Damage, Head, Tail, is_whole_time};
pub(crate) use encode::{NeedleTooLarge, NewNeedle, Records};
pub(crate) use meta::Meta;
pub(crate) use remains::{Likeness, Remains};

use super::ALIGNMENT;

/// Cookie, id and size.
pub(crate) const HEADER_LEN: u64 = 16;
const DATA_LENGTH_LEN: u64 = 4;
const CHECKSUM_LEN: u64 = 4;
const APPEND_TIME_LEN: u64 = 8;

/// The layout of all records in a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    /// Data alone.
    V1 = 1,
    /// Adds metadata.
    V2 = 2,
    /// Adds the append time.
    V3 = 3,
}

impl Version {
    pub(crate) fn from_number(number: u32) -> Option<Self> {
        [Self::V1, Self::V2, Self::V3].into_iter().find(|&version| version as u32 == number)
    }

    /// The bytes that a record with `size` in its header takes in the file.
    #[inline]
    pub(crate) const fn record_len(self, size: u32) -> u64 {
        self.unpadded_len(size) + self.padding_len(size)
    }

    const fn unpadded_len(self, size: u32) -> u64 {
        let append_time = if matches!(self, Self::V3) { APPEND_TIME_LEN } else { 0 };
        HEADER_LEN + size as u64 + CHECKSUM_LEN + append_time
    }

    /// An aligned record still gets 8 more bytes; existing volumes place the next record after them.
    const fn padding_len(self, size: u32) -> u64 {
        ALIGNMENT - self.unpadded_len(size) % ALIGNMENT
    }
}

// Readers fetch a head without knowing the record, so even the shortest record must hold that many bytes.
const _: () = assert!(Version::V1.record_len(0) >= Head::LEN as u64);
