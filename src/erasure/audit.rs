//! Checking, before a decode, that the `.ecx` accounts for the records in the shards.
//!
//! A decode keeps only what the index names, and the shards are deleted afterwards. Each live entry is checked as
//! its record is copied. What is left to show is that nothing between those records is needed.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use tokio_util::sync::CancellationToken;

use super::{Error, Result, entries::Reach, local::LocalShards};
use crate::{
    disk::PIECE_LEN,
    format::{
        ALIGNMENT, Extent, NeedleId, Row,
        needle::{HEADER_LEN, Head},
    },
};

pub(super) struct Audit<'a> {
    pub(super) shards: &'a LocalShards,
    /// All of the `.ecx`, in its order.
    pub(super) entries: &'a [Row],
    /// The needles that the decode keeps, in the order of their records.
    pub(super) kept: &'a [(NeedleId, Extent)],
    pub(super) is_deleted: &'a dyn Fn(NeedleId) -> bool,
}

impl Audit<'_> {
    /// `first` is where the records start.
    pub(super) fn run(&self, first: u64, cancel: &CancellationToken) -> Result<()> {
        let kept_at: HashMap<_, _> = self.kept.iter().map(|&(id, extent)| (id, extent.offset)).collect();
        let mut unnamed = BTreeMap::new();
        self.for_each_other_record(first, cancel, |id, extent| {
            match kept_at.get(&id) {
                Some(&kept) if kept < extent.offset && self.shards.check(id, extent)?.is_none() => {
                    return Err(Error::Unindexed { id, offset: extent.offset });
                }
                None if extent.size > 0 && !(self.is_deleted)(id) => drop(unnamed.insert(id, extent)),
                // A tombstone explains the records before it.
                _ => drop(unnamed.remove(&id)),
            }
            Ok(())
        })?;

        let reach = Reach::of(self.entries);
        for (id, extent) in unnamed {
            let was_left_out = reach.is_some_and(|reach| reach.takes_in(id, extent.offset));
            if !was_left_out
                && self.shards.check(id, extent)?.is_none()
                && !self.has_tombstone(id, extent, cancel)?
            {
                return Err(Error::Unindexed { id, offset: extent.offset });
            }
        }
        Ok(())
    }

    /// Searches the gaps behind the `record`, since torn records can throw the chain of headers out of step.
    fn has_tombstone(&self, id: NeedleId, record: Extent, cancel: &CancellationToken) -> Result<bool> {
        let wanted = [&id.0.to_be_bytes()[..], &[0; 4]].concat();
        let mut at = record.end(self.shards.encoding.version);
        for next in self.kept_ranges().filter(|next| next.start > record.offset) {
            for start in (at..next.start).step_by(PIECE_LEN) {
                if cancel.is_cancelled() {
                    return Err(Error::Cancelled);
                }
                let piece = self.shards.read(start..next.start.min(start + PIECE_LEN as u64 + HEADER_LEN))?;
                let mut headers = piece.windows(HEADER_LEN as usize).step_by(ALIGNMENT as usize);
                if headers.any(|header| header.ends_with(&wanted)) {
                    return Ok(true);
                }
            }
            at = next.end;
        }
        Ok(false)
    }

    /// With an empty one at the end of the shards.
    fn kept_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let (version, capacity) = (self.shards.encoding.version, self.shards.capacity());
        let kept = self.kept.iter().map(move |(_, extent)| extent.offset..extent.end(version));
        kept.chain(std::iter::once(capacity..capacity))
    }

    /// Follows the chain of headers through each gap between the kept records, as far as it holds.
    fn for_each_other_record(
        &self,
        mut at: u64,
        cancel: &CancellationToken,
        mut visit: impl FnMut(NeedleId, Extent) -> Result<()>,
    ) -> Result<()> {
        for next in self.kept_ranges() {
            while at < next.start
                && let Some(head) = self.head_from(&mut at, next.start)?
                && at + head.record_len() <= next.start
            {
                if cancel.is_cancelled() {
                    return Err(Error::Cancelled);
                }
                visit(head.id, Extent { offset: at, size: head.size })?;
                at += head.record_len();
            }
            at = next.end;
        }
        Ok(())
    }

    /// The header at `at`, or else behind the zeros there, which recovery leaves in place of torn records.
    fn head_from(&self, at: &mut u64, end: u64) -> Result<Option<Head>> {
        let (shards, end) = (self.shards, end.min(self.shards.encoding.dat_len.unwrap_or(0)));
        while *at + ALIGNMENT < end && shards.read(*at..*at + ALIGNMENT)?.iter().all(|&byte| byte == 0) {
            // A record with no cookie starts with zeros too, and the last zeros before any other look like one.
            match shards.head_at(*at)? {
                Some(head) if head.size > 0 || shards.head_at(*at + ALIGNMENT)?.is_none() => break,
                _ => *at += ALIGNMENT,
            }
        }
        shards.head_at(*at)
    }
}
