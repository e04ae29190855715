//! Writing records, without copying their data.

use bytes::{BufMut, Bytes, BytesMut};

use super::{DATA_LENGTH_LEN, Damage, Head, Meta, Tail, Version};
use crate::format::{Cookie, Crc, NeedleId, Ttl};

/// The size field is signed, and also covers the metadata.
const MAX_DATA_LEN: u64 = i32::MAX as u64 - DATA_LENGTH_LEN - Meta::MAX_LEN as u64;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("too much {0} for one needle")]
pub(crate) struct NeedleTooLarge(&'static str);

/// A needle that is ready to be appended: it fits the format, and its checksum is known.
#[derive(Clone, Debug)]
pub(crate) struct NewNeedle {
    /// The id in the index.
    pub(crate) id: NeedleId,
    /// The id in the record. Only a copied record that is filed under a new id keeps another.
    recorded_as: NeedleId,
    pub(crate) cookie: Cookie,
    data: Vec<Bytes>,
    data_len: u32,
    meta: Meta,
    checksum: Crc,
}

impl NewNeedle {
    /// `data` stays in the pieces that it arrived in.
    pub(crate) fn new(
        id: NeedleId,
        cookie: Cookie,
        data: Vec<Bytes>,
        meta: Meta,
    ) -> Result<Self, NeedleTooLarge> {
        let data_len: u64 = data.iter().map(|piece| piece.len() as u64).sum();
        if let Some(part) = meta.overlong_part().or((data_len > MAX_DATA_LEN).then_some("data")) {
            return Err(NeedleTooLarge(part));
        }
        Ok(Self {
            id,
            recorded_as: id,
            cookie,
            checksum: Crc::of_pieces(&data),
            data,
            data_len: data_len as u32,
            meta,
        })
    }

    /// The needle or tombstone in a record that another server has stored, if its checksum holds.
    pub(crate) fn from_record(record: Bytes, version: Version) -> Result<Self, Damage> {
        let head = Head::parse(&record, version)?;
        if (record.len() as u64) < head.tail_range().end {
            return Err(Damage::Truncated);
        }
        let data = head.data_range();
        let tail = Tail::parse(&head, record.slice(data.end as usize..))?;
        if head.size == 0 {
            return Ok(Self::tombstone(head.id, head.cookie, tail.checksum));
        }
        let data = vec![record.slice(data.start as usize..data.end as usize)];
        let needle = Self::new(head.id, head.cookie, data, tail.meta.clone()).map_err(|_| Damage::Lengths)?;
        tail.verify(needle.checksum).map(|()| needle)
    }

    /// The record of a delete. With the deleted needle's `checksum` in it, recovery can tell it from an empty
    /// file even when the index is lost.
    pub(crate) fn tombstone(id: NeedleId, cookie: Cookie, checksum: Crc) -> Self {
        Self { id, recorded_as: id, cookie, data: Vec::new(), data_len: 0, meta: Meta::default(), checksum }
    }

    /// Gives the needle its volume's TTL, unless it has its own.
    pub(crate) fn inherit_ttl(&mut self, ttl: Ttl) {
        self.meta.ttl = self.meta.ttl.or(ttl.duration().map(|_| ttl));
    }

    pub(crate) fn data(&self) -> &[Bytes] {
        &self.data
    }

    pub(crate) fn data_len(&self) -> u32 {
        self.data_len
    }

    pub(crate) fn meta(&self) -> &Meta {
        &self.meta
    }

    pub(crate) fn checksum(&self) -> Crc {
        self.checksum
    }

    /// The size in the record's header and in its index row. A needle without data has no body at all, so
    /// its metadata is not stored.
    pub(crate) fn size(&self, version: Version) -> u32 {
        if self.has_meta(version) {
            DATA_LENGTH_LEN as u32 + self.data_len + self.meta.encoded_len() as u32
        } else {
            self.data_len
        }
    }

    fn has_meta(&self, version: Version) -> bool {
        version != Version::V1 && self.data_len > 0
    }

    /// Go pads with what its scratch buffer last held. Doing the same keeps a replica's `.dat` equal to a Go
    /// replica's, so that operators can compare them.
    fn padding(&self, version: Version) -> [u8; 8] {
        let last_modified = self.meta.last_modified.filter(|_| self.has_meta(version));
        let left_over = match (version, last_modified) {
            (Version::V3, _) => u64::from(self.size(version)) << 32,
            (_, Some(seconds)) => seconds << 32 | self.id.0 & 0xffff_ffff,
            (_, None) => self.id.0,
        };
        left_over.to_be_bytes()
    }
}

/// Consecutive records, as pieces for one vectored write.
#[derive(Default)]
pub(crate) struct Records {
    pieces: Vec<Bytes>,
    /// What has been encoded since the last data: one record's tail and the next one's head share a piece.
    framing: BytesMut,
}

impl Records {
    /// Makes room for `count` records with short metadata.
    pub(crate) fn with_capacity(count: usize) -> Self {
        Self { pieces: Vec::with_capacity(2 * count + 1), framing: BytesMut::with_capacity(128 * count) }
    }

    pub(crate) fn push(&mut self, needle: &NewNeedle, version: Version, append_at_ns: u64) {
        let size = needle.size(version);
        self.framing.put_u32(needle.cookie.0);
        // An empty record has no checksum to vouch for it under another id.
        self.framing.put_u64(if needle.data_len > 0 { needle.recorded_as } else { needle.id }.0);
        self.framing.put_u32(size);
        if needle.has_meta(version) {
            self.framing.put_u32(needle.data_len);
        }
        if needle.data_len > 0 {
            self.pieces.push(self.framing.split().freeze());
            self.pieces.extend_from_slice(&needle.data);
        }
        if needle.has_meta(version) {
            needle.meta.encode(&mut self.framing);
        }
        self.framing.put_u32(needle.checksum.0);
        if version == Version::V3 {
            self.framing.put_u64(append_at_ns);
        }
        self.framing.put_slice(&needle.padding(version)[..version.padding_len(size) as usize]);
    }

    pub(crate) fn into_pieces(mut self) -> Vec<Bytes> {
        self.pieces.push(self.framing.freeze());
        self.pieces
    }
}
