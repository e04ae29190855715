//! Reading a record. Nothing here trusts a length that it has not checked.

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use bytes::{Buf, Bytes};

use super::{DATA_LENGTH_LEN, HEADER_LEN, Meta, Version};
use crate::format::{Cookie, Crc, NeedleId};

/// What is wrong with a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Damage {
    #[error("the record is cut short")]
    Truncated,
    #[error("the record's lengths contradict each other")]
    Lengths,
    #[error("size mismatch: the index points at needle {id} of size {size}")]
    OtherNeedle { id: NeedleId, size: u32 },
    #[error("invalid CRC: the data has {computed}, the record says {stored}")]
    Checksum { stored: Crc, computed: Crc },
}

impl From<bytes::TryGetError> for Damage {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Truncated
    }
}

/// What comes before a record's data. It tells where all other parts lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub(crate) version: Version,
    pub(crate) cookie: Cookie,
    pub(crate) id: NeedleId,
    /// The size of the body, as in the index. It is 0 for an empty file and for a tombstone.
    pub(crate) size: u32,
    pub(crate) data_len: u32,
}

impl Head {
    /// This many bytes are enough for [`Head::parse`], and every record has them.
    pub(crate) const LEN: usize = (HEADER_LEN + DATA_LENGTH_LEN) as usize;

    pub(crate) fn parse(mut bytes: &[u8], version: Version) -> Result<Self, Damage> {
        let (cookie, id) = (Cookie(bytes.try_get_u32()?), NeedleId(bytes.try_get_u64()?));
        let size = u32::try_from(bytes.try_get_i32()?).map_err(|_| Damage::Lengths)?;
        let mut head = Self { version, cookie, id, size, data_len: size };
        if head.has_meta() {
            head.data_len = bytes.try_get_u32()?;
            let meta_len = u64::from(size).checked_sub(DATA_LENGTH_LEN + u64::from(head.data_len));
            // Zeros from here on would pass for no data and its checksum. Only Go's TCP upload has ever stored
            // that, with nothing but the flags.
            let longest = if head.data_len == 0 { 1 } else { Meta::MAX_LEN as u64 };
            if meta_len.is_none_or(|len| len > longest) {
                return Err(Damage::Lengths);
            }
        }
        Ok(head)
    }

    /// Like [`Head::parse`], for a record that the index says is needle `id` with `size`.
    pub(crate) fn parse_expected(
        bytes: &[u8],
        version: Version,
        id: NeedleId,
        size: u32,
    ) -> Result<Self, Damage> {
        match Self::parse(bytes, version)? {
            head if (head.id, head.size) == (id, size) => Ok(head),
            other => Err(Damage::OtherNeedle { id: other.id, size: other.size }),
        }
    }

    /// The cookie, the id and the size, as a record starts with them.
    pub(crate) fn header(&self) -> Vec<u8> {
        [&self.cookie.0.to_be_bytes()[..], &self.id.0.to_be_bytes(), &self.size.to_be_bytes()].concat()
    }

    pub(crate) fn record_len(&self) -> u64 {
        self.version.record_len(self.size)
    }

    /// Where the data lies, from the start of the record.
    pub(crate) fn data_range(&self) -> Range<u64> {
        let start = HEADER_LEN + if self.has_meta() { DATA_LENGTH_LEN } else { 0 };
        start..start + u64::from(self.data_len)
    }

    /// Where the [`Tail`] lies, from the start of the record. It is never much longer than 64 KiB.
    pub(crate) fn tail_range(&self) -> Range<u64> {
        self.data_range().end..self.version.unpadded_len(self.size)
    }

    fn has_meta(&self) -> bool {
        self.version != Version::V1 && self.size > 0
    }
}

/// What comes after a record's data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tail {
    pub(crate) meta: Meta,
    /// As stored: it may be in the legacy form, and a tombstone may have that of the needle that it deletes.
    pub(crate) checksum: Crc,
    /// Nanoseconds since 1970, or 0 before version 3.
    pub(crate) append_at_ns: u64,
}

impl Tail {
    /// Parses the bytes that start at [`Head::tail_range`].
    pub(crate) fn parse(head: &Head, mut bytes: Bytes) -> Result<Self, Damage> {
        let meta_len = (HEADER_LEN + u64::from(head.size) - head.data_range().end) as usize;
        if bytes.len() < meta_len {
            return Err(Damage::Truncated);
        }
        let meta = Meta::parse(bytes.split_to(meta_len)).ok_or(Damage::Lengths)?;
        let checksum = Crc(bytes.try_get_u32()?);
        let append_at_ns = if head.version == Version::V3 { bytes.try_get_u64()? } else { 0 };
        Ok(Self { meta, checksum, append_at_ns })
    }

    pub(crate) fn verify(&self, computed: Crc) -> Result<(), Damage> {
        if computed.matches(self.checksum) {
            Ok(())
        } else {
            Err(Damage::Checksum { stored: self.checksum, computed })
        }
    }

    /// When the needle's own TTL ends. It runs from the append time, which unlike the last-modified time is
    /// not the client's to choose. A needle of unknown age never expires.
    pub(crate) fn expires_at(&self) -> Option<SystemTime> {
        let ttl = self.meta.ttl?.duration()?;
        let written = match self.append_at_ns {
            0 => Duration::from_secs(self.meta.last_modified.filter(|&seconds| seconds > 0)?),
            nanos if !is_whole_time(nanos) => return None,
            nanos => Duration::from_nanos(nanos),
        };
        SystemTime::UNIX_EPOCH.checked_add(written + ttl)
    }
}

/// No checksum covers an append time. One whose end a power cut has left as zeros looks up to two years older than it is.
pub(crate) fn is_whole_time(append_at_ns: u64) -> bool {
    append_at_ns as u32 != 0
}
