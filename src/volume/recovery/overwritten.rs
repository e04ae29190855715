//! An `.idx` in which Go, before 4.24, wrote a tiered volume's deletes over the first entries.
//!
//! Such an index begins with deletes of offset 0. The entries that they replaced were those of the first records of
//! the `.dat`, whose heads give them back. The caller fetches those heads, since the `.dat` may be in either tier.

use std::collections::{HashMap, HashSet};

use crate::{
    disk,
    format::{Extent, NeedleId, Row, Superblock, Version, needle::Head},
    index::IndexFile,
    volume::dat::VACUUM_COOKIE,
};

pub(in crate::volume) struct Overwritten {
    version: Version,
    /// The entries that took their place.
    deletes: Vec<Row>,
    found: Vec<Row>,
    live: HashSet<NeedleId>,
    next: u64,
    dat_len: u64,
}

impl Overwritten {
    /// Costs a sound index one small read.
    pub(in crate::volume) fn find(
        entries: &IndexFile,
        superblock: Superblock,
        dat_len: u64,
    ) -> disk::Result<Self> {
        let mut deletes = Vec::new();
        let row = |number: usize| entries.read(number as u64..number as u64 + 1).map(|mut rows| rows.pop());
        while let Some(delete) = row(deletes.len())?.filter(|row| *row == Row::delete(row.id, 0)) {
            deletes.push(delete);
        }
        let (version, next) = (superblock.version, superblock.end());
        Ok(Self { version, deletes, found: Vec::new(), live: HashSet::new(), next, dat_len })
    }

    /// Where the [`Head::LEN`] bytes are that [`Overwritten::learn`] needs next.
    pub(in crate::volume) fn next_record(&self) -> Option<u64> {
        let is_there = self.next + self.version.record_len(0) <= self.dat_len;
        (self.found.len() < self.deletes.len() && is_there).then_some(self.next)
    }

    pub(in crate::volume) fn learn(&mut self, head: &[u8]) {
        let fits = |head: &Head| head.id != NeedleId(0) && self.next + head.record_len() <= self.dat_len;
        // A vacuum that kept nothing also leaves such deletes first, but with their tombstones.
        let is_of_a_vacuum = |head: &Head| head.size == 0 && head.cookie == VACUUM_COOKIE;
        let head = Head::parse(head, self.version).ok().filter(|head| fits(head) && !is_of_a_vacuum(head));
        let Some(head) = head else {
            self.next = self.dat_len;
            return;
        };
        // A record of size 0 is a delete if its id is live, and otherwise an empty file.
        self.found.push(if head.size == 0 && self.live.remove(&head.id) {
            Row::delete(head.id, self.next)
        } else {
            self.live.insert(head.id);
            Row::put(head.id, Extent { offset: self.next, size: head.size })
        });
        self.next += head.record_len();
    }

    /// All that the index should have, unless nothing is missing from it.
    pub(in crate::volume) fn restored(&self, entries: &IndexFile) -> disk::Result<Option<Vec<Row>>> {
        if self.found.is_empty() {
            return Ok(None);
        }
        let surviving = entries.read(self.deletes.len() as u64..entries.row_count())?;
        let mut unindexed: HashSet<_> = self.found.iter().map(|row| row.offset).collect();
        for row in &surviving {
            unindexed.remove(&row.offset);
        }
        if unindexed.is_empty() {
            return Ok(None);
        }
        let first: Vec<_> =
            self.found.iter().copied().filter(|row| unindexed.contains(&row.offset)).collect();
        let mut writes: HashMap<_, _> = self.deletes.iter().map(|row| (row.id, 0)).collect();
        for row in first.iter().chain(&surviving) {
            writes.entry(row.id).and_modify(|count| *count += u32::from(row.size >= 0));
        }
        // In front of its needle's entry, a delete has no effect. It moves to the end unless the id was written
        // more than once: then the last write may be the newer of the two.
        let (last, ambiguous): (Vec<_>, Vec<_>) = self.deletes.iter().partition(|row| writes[&row.id] <= 1);
        Ok(Some([first, ambiguous, surviving, last].concat()))
    }
}
