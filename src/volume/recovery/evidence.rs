//! What a look at a volume's files has found. It holds facts alone: what follows from them is decided elsewhere.

use std::{collections::HashMap, ops::Range};

use crate::{
    format::{Cookie, Crc, Extent, NeedleId, OffsetWidth, Row, Superblock},
    index::Index,
    volume::synced::Note,
};

pub(super) struct Evidence {
    pub(super) superblock: Superblock,
    pub(super) width: OffsetWidth,
    pub(super) dat_len: u64,
    pub(super) idx: IndexState,
    pub(super) history: History,
    /// The entries before `entries`, which were checked by samples. A full verification has none.
    pub(super) trusted: Trusted,
    pub(super) entries: Vec<Row>,
    pub(super) walked: Walked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum IndexState {
    Whole,
    EndsInPartOfAnEntry,
    Missing,
}

/// What is known of how the files came to be as they are.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::volume) struct History {
    /// Our note of what was synced, if it is one of this `.dat`.
    pub(in crate::volume) note: Option<Note>,
    /// There is a note of this index, and of a `.dat` that has been vacuumed more often than this one.
    pub(in crate::volume) had_later_revision: bool,
    /// The `.dat` has lost its superblock, or is shorter than a note says.
    pub(in crate::volume) was_cut: bool,
    /// A note says that it had more records.
    pub(in crate::volume) had_more_records: bool,
    /// The machine went down while a server of ours had the directory.
    pub(in crate::volume) power_cut: bool,
}

#[derive(Default)]
pub(super) struct Trusted {
    pub(super) count: u64,
    pub(super) index: Index,
    /// Where the furthest of their records ends, and its append time.
    pub(super) end: u64,
    pub(super) last_append_ns: u64,
    /// Their records do not simply follow each other.
    pub(super) has_gaps: bool,
}

/// The `.dat` from the end of the trusted records on.
#[derive(Default)]
pub(super) struct Walked {
    /// One for each entry.
    pub(super) seen: Vec<Seen>,
    /// In the order of their offsets, as are the gaps.
    pub(super) unindexed: Vec<Unindexed>,
    pub(super) gaps: Vec<Gap>,
    /// Where the last record ends that is as its entry says.
    pub(super) confirmed_end: u64,
    pub(super) last_append_ns: u64,
    /// The cookie of each id that an entry and its record's header disagree about, going by its other records.
    pub(super) cookies: HashMap<NeedleId, Cookie>,
}

/// What lies where an entry points.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Seen {
    /// Its record.
    Record,
    /// Its record, which has the marks of a tombstone although the entry is for an empty file.
    Tombstone,
    /// Its header, but the file ends before the record does.
    CutShort,
    /// Bytes that fail their checks and are no other record, for as far as the entry says.
    Damaged(Harm),
    /// Something else, or nothing.
    Unconfirmed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Harm {
    /// No lost write explains it, since that leaves zeros.
    Rot,
    HasZeros,
    EndsInZeros,
    /// It starts in zeros too.
    Wiped,
}

/// A record that no entry names with its id and its size.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unindexed {
    pub(super) id: NeedleId,
    pub(super) offset: u64,
    pub(super) size: u32,
    pub(super) cookie: Cookie,
    pub(super) checksum: Crc,
    pub(super) link: Link,
    /// Go's sorted copy of the index, which is newer than the `.idx`, has it as live.
    pub(super) is_in_sdx: bool,
}

/// How a record was come by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Link {
    /// It is whole, and follows a known record in an unbroken chain.
    Chained,
    /// It is in the chain, since what follows bears its length out, but it fails its checksum.
    Damaged(Harm),
    /// By searching past a gap, so it may be part of a user's file. It is `later` if its append time follows on
    /// from those before the gap.
    Found { later: bool },
}

/// Bytes that hold no record.
#[derive(Clone, Debug)]
pub(super) struct Gap {
    pub(super) range: Range<u64>,
    pub(super) is_zeros: bool,
    pub(super) has_zeros: bool,
    /// The sizes where headers should be lead from its start to its end, which is how Go rebuilds an index.
    pub(super) is_in_step: bool,
    /// It starts with a header whose record would run past the end of the file.
    pub(super) is_cut_short: bool,
    /// What it has where a header would have the id.
    pub(super) id: NeedleId,
}

impl Harm {
    pub(super) fn ends_in_zeros(self) -> bool {
        matches!(self, Self::EndsInZeros | Self::Wiped)
    }
}

impl Unindexed {
    pub(super) fn extent(&self) -> Extent {
        Extent { offset: self.offset, size: self.size }
    }
}

impl Evidence {
    pub(super) fn end_of(&self, extent: Extent) -> u64 {
        extent.end(self.superblock.version)
    }

    pub(super) fn range_of(&self, extent: Extent) -> Range<u64> {
        extent.offset..self.end_of(extent)
    }

    /// The place in `unindexed` of the record that starts at `offset`.
    pub(super) fn record_at(&self, offset: u64) -> Option<usize> {
        self.walked.unindexed.binary_search_by_key(&offset, |record| record.offset).ok()
    }

    /// Whether the note shows the bytes at `offset` as synced.
    pub(super) fn was_synced(&self, offset: u64) -> bool {
        self.history.note.is_some_and(|note| offset < note.dat_len)
    }

    /// Whether a power cut may have torn the bytes at `offset`.
    pub(super) fn is_at_risk(&self, offset: u64) -> bool {
        self.history.power_cut && !self.was_synced(offset)
    }

    /// Whether that is proven, so that no client can have been promised a record there.
    pub(super) fn was_never_synced(&self, offset: u64) -> bool {
        self.history.note.is_some() && self.is_at_risk(offset)
    }

    /// Likewise for the entry at this place in `entries`.
    pub(super) fn entry_was_never_synced(&self, number: usize) -> bool {
        let place = self.trusted.count + number as u64;
        self.history.power_cut && self.history.note.is_some_and(|note| place >= note.entries)
    }
}
