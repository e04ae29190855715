//! Pairing the entries that lead to no record of theirs with the records that have no entry.

use std::collections::{HashMap, HashSet};

use super::evidence::{Evidence, Link, Seen, Unindexed};
use crate::{
    format::{ALIGNMENT, Extent, NeedleId, OffsetWidth, Row},
    volume::dat::SECTOR_LEN,
};

/// The step by which a fault in Go's 5-byte vacuum has moved offsets.
pub(super) const FIFTH_BYTE: u64 = OffsetWidth::Four.max_volume_len();

/// What an entry turns out to be. A number is a place among the unindexed records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Stands,
    /// A delete, but not in the form in which it was written.
    GarbledDelete,
    /// It is what is left of this record's entry.
    Garbled(usize),
    /// It has this record's place and size, and another id.
    Disputed(usize),
    /// Zeros or noise, where an entry was.
    Hole,
    /// A write whose record is nowhere.
    Missing,
    /// A write in whose place lies another record, which has no entry: the two files do not belong together.
    Contradicted,
}

pub(super) struct Pairing {
    /// One for each entry.
    pub(super) fates: Vec<Fate>,
    /// For each id that is in question, the place of its last entry.
    pub(super) last_entry: HashMap<NeedleId, usize>,
    /// Some entry was so garbled that only its place could tell what it was.
    pub(super) had_holes: bool,
}

struct Pairer<'a> {
    evidence: &'a Evidence,
    /// Those ids in question that some entry writes.
    written: HashSet<NeedleId>,
    fates: Vec<Fate>,
    /// Where the record of the last entry so far ends.
    reached: u64,
    /// The `.dat` has lost its end, so an entry that points past that is not for a record before it.
    is_cut: bool,
}

impl Pairing {
    pub(super) fn of(evidence: &Evidence) -> Self {
        let (entries, walked) = (&evidence.entries, &evidence.walked);
        let odd = entries.iter().zip(&walked.seen).filter(|(_, seen)| **seen != Seen::Record);
        let mut ids: HashSet<_> = odd.map(|(row, _)| row.id).collect();
        if !entries.is_empty() {
            ids.extend(walked.unindexed.iter().map(|record| record.id));
        }
        let (mut last_entry, mut written) = (HashMap::new(), HashSet::new());
        for (number, row) in entries.iter().enumerate().filter(|(_, row)| ids.contains(&row.id)) {
            last_entry.insert(row.id, number);
            written.extend(row.live().map(|_| row.id));
        }

        let past_the_end = entries.iter().filter(|&&row| is_past_the_end(evidence, row));
        let is_cut = past_the_end.count() > 1
            || walked.gaps.last().is_some_and(|gap| gap.range.end == evidence.dat_len);
        let mut pairer =
            Pairer { evidence, written, fates: Vec::new(), reached: evidence.trusted.end, is_cut };
        for number in 0..entries.len() {
            let fate = pairer.fate(number);
            pairer.fates.push(fate);
            pairer.reached = pairer.end_of(number).unwrap_or(pairer.reached);
        }
        let is_hole = |number: usize| pairer.may_be_a_hole(number);
        let had_holes = (0..entries.len()).any(is_hole);
        pairer.fill_holes();
        Self { fates: pairer.fates, last_entry, had_holes }
    }

    /// Whether the index was made for another `.dat`, such as the one before a vacuum.
    pub(super) fn is_foreign(&self, evidence: &Evidence) -> bool {
        let (records, seen) = (&evidence.walked.unindexed, &evidence.walked.seen);
        let own_entry = |id| self.last_entry.get(&id).map(|&number| seen[number]);
        // `WriteNeedleBlob` can file a copy of one needle's record under another id.
        let disputed = |number: usize| match self.fates.get(number) {
            Some(&Fate::Disputed(at)) if evidence.entries[number].size >= 0 => {
                Some(records[at].id).filter(|&id| own_entry(id) != Some(Seen::Record))
            }
            _ => None,
        };
        let mut moved = HashSet::new();
        let contradicts = (0..self.fates.len()).any(|number| {
            let Some(other) = disputed(number) else { return self.fates[number] == Fate::Contradicted };
            moved.insert(evidence.entries[number].id);
            let claims_it = |&last: &usize| last != number && self.fates[last] != Fate::Stands;
            disputed(number + 1).is_some() || self.last_entry.get(&other).is_some_and(claims_it)
        });
        // An older index ends early, and its last entry meets whichever record a vacuum has put in that place.
        let ends_early = evidence.superblock.revision > 0
            && self.fates.len().checked_sub(1).and_then(disputed).is_some()
            && records.last().map(|record| record.offset) > evidence.entries.last().map(|row| row.offset);
        // A tombstone without an entry is no sign: Go's vacuum indexes those at offset 0.
        let has_moved = |record: &Unindexed| {
            record.link == Link::Chained && record.size > 0 && moved.contains(&record.id)
        };
        contradicts || ends_early || records.iter().any(has_moved)
    }
}

impl Pairer<'_> {
    fn fate(&self, number: usize) -> Fate {
        let row = self.evidence.entries[number];
        let may_be_torn = self.may_be_torn(number);
        match self.evidence.walked.seen[number] {
            Seen::Tombstone if may_be_torn => Fate::GarbledDelete,
            Seen::Record if may_be_torn && row.size < -1 => Fate::GarbledDelete,
            Seen::Damaged(_) if may_be_torn && row.size == 0 => Fate::Hole,
            Seen::Record | Seen::Tombstone | Seen::Damaged(_) => Fate::Stands,
            _ if self.is_cut && is_past_the_end(self.evidence, row) && !may_be_torn => Fate::Missing,
            Seen::CutShort | Seen::Unconfirmed => match self.own_record(number) {
                Some(fate) => fate,
                None if row.live().is_some() => self.fate_of_write(number),
                None => self.fate_of_delete(number),
            },
        }
    }

    /// What follows if a record that is much like the entry lies where it points, or where it should.
    fn own_record(&self, number: usize) -> Option<Fate> {
        let (evidence, row) = (self.evidence, self.evidence.entries[number]);
        let record_at = |offset| evidence.record_at(offset).map(|at| (at, &evidence.walked.unindexed[at]));
        let size = row.size.cast_unsigned();
        if size == u32::MAX >> 1 {
            return Some(Fate::GarbledDelete);
        }
        if let Some((at, record)) = record_at(row.offset) {
            let same_size = size == record.size || (row.size == -1 && record.size == 0);
            if same_size {
                let follows_a_hole = self.fates.last() == Some(&Fate::Hole) || self.may_be_torn(number);
                let is_zeroed = row.id == NeedleId(0) || (follows_a_hole && is_zeroed(row.id.0, record.id.0));
                return Some(if is_zeroed { Fate::Garbled(at) } else { Fate::Disputed(at) });
            }
            let is_slight = is_flipped(size.into(), record.size.into())
                || (self.may_be_torn(number) && is_zeroed(size.into(), record.size.into()));
            if row.id == record.id && (is_slight || self.next_starts_behind(number, record)) {
                return Some(Fate::Garbled(at));
            }
        }

        let is_its_own = |&(_, record): &(usize, &Unindexed)| {
            let same_size = match row.size {
                // No release has written such a delete without a tombstone in this place.
                0 if row.offset == 0 => record.size > 0,
                -1 => record.size == 0 && !row.offset.is_multiple_of(FIFTH_BYTE),
                _ => size == record.size,
            };
            record.id == row.id && same_size
        };
        let flipped = (0..8 * evidence.width as u64).map(|bit| row.offset ^ (ALIGNMENT << bit));
        let other_band = (row.offset % FIFTH_BYTE..evidence.dat_len).step_by(FIFTH_BYTE as usize);
        let elsewhere = flipped.chain(other_band).filter(|_| row.size > 0);
        let (at, _) = [self.reached].into_iter().chain(elsewhere).filter_map(record_at).find(is_its_own)?;
        // An entry that is in line points where a record was meant to be.
        let is_in_line = row.offset == self.reached && row.live().is_some();
        (!is_in_line).then_some(Fate::Garbled(at))
    }

    fn fate_of_write(&self, number: usize) -> Fate {
        let (evidence, row) = (self.evidence, self.evidence.entries[number]);
        let records = &evidence.walked.unindexed;
        let covering = records[..records.partition_point(|record| record.offset <= row.offset)].last();
        let covering = covering
            .filter(|record| record.link == Link::Chained && row.offset < evidence.end_of(record.extent()));
        match covering {
            _ if row.id == NeedleId(0) || self.may_be_torn(number) => Fate::Hole,
            Some(record) if self.next_starts_behind(number, record) => Fate::Hole,
            Some(_) => Fate::Contradicted,
            None => Fate::Missing,
        }
    }

    /// A delete holds whatever it points at, unless it is plainly what zeros or noise have made of another entry.
    fn fate_of_delete(&self, number: usize) -> Fate {
        let row = self.evidence.entries[number];
        let is_known = self.written.contains(&row.id) || self.evidence.trusted.index.get(row.id).is_some();
        let is_written_so = row.size == -1 || (row.size <= 0 && row.offset.is_multiple_of(FIFTH_BYTE));
        let is_zeroed = row.size >= 0 && self.may_be_torn(number);
        match (row.id, row.size, row.offset) {
            (NeedleId(0), -1, 0) if is_known => Fate::Stands,
            (NeedleId(0), ..) => Fate::Hole,
            _ if is_zeroed || !(is_known || is_written_so) => Fate::Hole,
            _ => Fate::Stands,
        }
    }

    /// Gives holes the records that lie between their neighbours, provided that there is one for each.
    fn fill_holes(&mut self) {
        let evidence = self.evidence;
        let (mut start, mut number) = (evidence.trusted.end, 0);
        while number < self.fates.len() {
            let (mut offset, mut pairs) = (start, Vec::new());
            while number < self.fates.len() && self.end_of(number).is_none() {
                let chained = |&at: &usize| !matches!(evidence.walked.unindexed[at].link, Link::Found { .. });
                if let Some(at) = evidence.record_at(offset).filter(chained) {
                    let record = &evidence.walked.unindexed[at];
                    let is_hole = self.may_be_a_hole(number);
                    pairs.extend(is_hole.then_some((number, at)));
                    if is_hole || (record.size == 0 && record.id == evidence.entries[number].id) {
                        offset = evidence.end_of(record.extent());
                    }
                }
                number += 1;
            }
            let closes = match self.start_of(number) {
                Some(next) => offset == next || (offset < next && evidence.is_at_risk(offset)),
                None => start >= evidence.walked.confirmed_end,
            };
            for (hole, at) in pairs.into_iter().filter(|_| closes) {
                self.fates[hole] = Fate::Garbled(at);
            }
            start = self.end_of(number).unwrap_or(start);
            number += 1;
        }
    }

    fn may_be_a_hole(&self, number: usize) -> bool {
        let is_cut_off = self.is_cut && is_past_the_end(self.evidence, self.evidence.entries[number]);
        self.fates[number] == Fate::Hole
            || (self.fates[number] == Fate::Missing && !is_cut_off && !is_in_line(self.evidence, number))
    }

    /// Whether zeros may have taken one end of the entry: the next one is gone, or a power cut may have split it.
    fn may_be_torn(&self, number: usize) -> bool {
        let Evidence { entries, trusted, history, width, .. } = self.evidence;
        let (place, len) = (trusted.count + number as u64, width.row_len() as u64);
        let is_split = place * len / SECTOR_LEN != ((place + 1) * len - 1) / SECTOR_LEN;
        let was_synced = history.note.is_some_and(|note| place < note.entries);
        let is_gone = |next: &Row| next.id == NeedleId(0) && (next.offset == 0 || next.size == 0 || is_split);
        entries.get(number + 1).is_some_and(is_gone) || (is_split && history.power_cut && !was_synced)
    }

    fn next_starts_behind(&self, number: usize, record: &Unindexed) -> bool {
        let Evidence { entries, walked, .. } = self.evidence;
        record.offset == self.reached
            && walked.seen.get(number + 1) == Some(&Seen::Record)
            && entries[number + 1].offset == self.evidence.end_of(record.extent())
    }

    /// Where the entry's record lies, if that is known.
    fn extent_of(&self, number: usize) -> Option<Extent> {
        let walked = &self.evidence.walked;
        match (*self.fates.get(number)?, walked.seen[number]) {
            (Fate::Garbled(at) | Fate::Disputed(at), _) => Some(walked.unindexed[at].extent()),
            (Fate::Hole, _) | (_, Seen::Unconfirmed | Seen::CutShort) => None,
            _ => self.evidence.entries[number].record(),
        }
    }

    fn start_of(&self, number: usize) -> Option<u64> {
        self.extent_of(number).map(|extent| extent.offset)
    }

    fn end_of(&self, number: usize) -> Option<u64> {
        self.extent_of(number).map(|extent| self.evidence.end_of(extent))
    }
}

/// Whether it is a write that ends beyond the `.dat`, and has a size that noise seldom has.
pub(super) fn is_past_the_end(evidence: &Evidence, row: Row) -> bool {
    const USUAL_SIZE_LIMIT: u32 = 256 << 20;
    let is_beyond =
        |extent: Extent| extent.size <= USUAL_SIZE_LIMIT && evidence.end_of(extent) > evidence.dat_len;
    row.id != NeedleId(0) && row.live().is_some_and(is_beyond) && evidence.record_at(row.offset).is_none()
}

/// Whether the entry starts where the one before it ends, which noise does not.
pub(super) fn is_in_line(evidence: &Evidence, number: usize) -> bool {
    let before = evidence.entries[..number].iter().rev().take(256).find_map(|row| row.record());
    evidence.entries[number].offset == before.map_or(evidence.trusted.end, |extent| evidence.end_of(extent))
}

pub(super) fn is_flipped(found: u64, right: u64) -> bool {
    (found ^ right).is_power_of_two()
}

/// Whether zeros over some bytes of `right` give `found`.
pub(super) fn is_zeroed(found: u64, right: u64) -> bool {
    found
        .to_be_bytes()
        .into_iter()
        .zip(right.to_be_bytes())
        .all(|(found, right)| found == 0 || found == right)
}
