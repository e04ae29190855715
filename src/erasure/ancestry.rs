//! What the bytes of a `.dat` and of the shards beside it show of how the two are related.

use std::ops::Range;

use super::{Lineage, Recipe, local::LocalShards};
use crate::{
    disk::File,
    format::{ShardId, Span, Superblock},
};

/// Takes in the checksum and the append time of the last record, or the whole of a tombstone.
const ENDING_LEN: u64 = 32;
/// In the superblock. The bytes before it can be changed in place.
const REVISION: Range<u64> = 4..8;

pub(super) struct Ancestry<'a> {
    pub(super) shards: &'a LocalShards,
    pub(super) dat: &'a File,
    pub(super) len: u64,
    pub(super) revision: Option<u16>,
    /// As far as the `.ecx` reaches.
    pub(super) index_end: u64,
    pub(super) encoded_len: u64,
}

pub(super) enum Trace {
    /// No `.idx` has any bearing on it.
    Settled(Lineage),
    /// It is the encoded `.dat` up to this length, and has more.
    GrownFrom(u64),
    EarlierRevision,
    /// It has the revision of the encoded `.dat`, and other bytes.
    SameRevision,
}

impl Ancestry<'_> {
    pub(super) fn trace(&self) -> Trace {
        let Self { dat, len, .. } = *self;
        // Go makes such a `.dat` for a `.vif` that has none. A vacuum that leaves nothing raises the revision.
        if len < Superblock::LEN as u64 || (len == Superblock::LEN as u64 && self.revision == Some(0)) {
            return Trace::Settled(Lineage::Part);
        }
        if !self.was_encoded(REVISION) {
            let encoded = self.shards.superblock().ok().map(|superblock| superblock.revision);
            let ahead =
                self.revision.zip(encoded).map(|(ours, theirs)| ours.wrapping_sub(theirs).cast_signed());
            return match ahead {
                Some(1..) => Trace::Settled(Lineage::Later),
                Some(..=-1) => Trace::EarlierRevision,
                _ => Trace::Settled(Lineage::Unproven),
            };
        }
        let ends_alike = |end: u64| self.was_encoded(end.saturating_sub(ENDING_LEN).max(REVISION.start)..end);
        // The zeros that a power cut leaves behind later writes are just like those that shards are padded with.
        let ending = dat.read_vec(len.saturating_sub(ENDING_LEN), len.min(ENDING_LEN) as usize);
        let is_padding =
            len > self.encoded_len && ending.is_ok_and(|bytes| bytes.iter().all(|&byte| byte == 0));
        if !is_padding && ends_alike(len) {
            let following = self.shards.read(len..self.shards.capacity().min(len + ENDING_LEN));
            let has_more =
                following.map_or(len < self.encoded_len, |bytes| bytes.iter().any(|&byte| byte != 0));
            return Trace::Settled(if has_more { Lineage::Part } else { Lineage::Source });
        }
        // When Go marks a volume writable, it puts back the `.vif` that it loaded, with an earlier encode's length.
        let ends = [self.shards.encoding.dat_len.unwrap_or(0), self.index_end];
        let mut ends = ends.into_iter().filter(|&end| self.index_end.max(1) <= end && end < len);
        ends.find(|&end| ends_alike(end)).map_or(Trace::SameRevision, Trace::GrownFrom)
    }

    /// Whether a shard here shows that the encoded `.dat` had these bytes of the plain one. Any one is enough,
    /// since damage does not make bytes equal.
    fn was_encoded(&self, range: Range<u64>) -> bool {
        let (shards, ratio) = (self.shards, self.shards.encoding.ratio);
        let is_shown = |span: Span| {
            let witnesses = ratio.parity().union(span.shard.into());
            witnesses.iter().filter(|id| shards.files.contains_key(id)).any(|id| {
                let found = shards.files[&id].read_vec(span.offset, span.len as usize).ok();
                found.is_some() && found == self.encode(span, id)
            })
        };
        range.end <= shards.capacity() && shards.layout().spans(range).all(is_shown)
    }

    /// What the `witness` has at `span` if it was made from the plain `.dat`. `None` if that is too short to tell.
    fn encode(&self, span: Span, witness: ShardId) -> Option<Vec<u8>> {
        let (dat, encoding) = (self.dat, self.shards.encoding);
        let cut = |shard| {
            let start = self.shards.layout().dat_offset(shard, span.offset);
            // The bytes in question are never taken for the zeros after the end.
            let end = encoding.dat_len.filter(|_| shard != span.shard).unwrap_or(self.len);
            let filled = end.saturating_sub(start).min(span.len);
            let mut bytes = dat.read_vec(start, filled as usize).ok()?;
            bytes.resize(span.len as usize, 0);
            Some(bytes)
        };
        let data = encoding.ratio.data();
        if witness == span.shard {
            return cut(span.shard);
        }
        let (inputs, mut parity) =
            (data.iter().map(cut).collect::<Option<Vec<_>>>()?, vec![0; span.len as usize]);
        Recipe::new(&Vec::from_iter(data.iter().map(ShardId::number)), &[witness.number()])
            .apply(&Vec::from_iter(inputs.iter().map(Vec::as_slice)), &mut [&mut parity]);
        Some(parity)
    }
}
