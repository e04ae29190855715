//! What becomes of the records that no entry accounts for, and of the gaps between records.

use std::{collections::HashMap, ops::Range};

use super::{
    draft::Draft,
    evidence::{Evidence, Gap, Harm, IndexState, Link, Seen, Unindexed},
    pairing::{Fate, Pairing, is_past_the_end},
    verdict::{Counsel, Doubt, IfUnknown},
};
use crate::{
    format::{NeedleId, Row, Version},
    volume::dat::is_tombstone,
};

pub(super) struct Unpaired<'a, 'e> {
    draft: &'a mut Draft<'e>,
    evidence: &'e Evidence,
    pairing: &'a Pairing,
    counsel: Counsel,
    junk: &'a mut Vec<Range<u64>>,
    /// Where the last record ends that an entry accounts for. What follows is the tail.
    indexed_end: u64,
}

impl<'a, 'e> Unpaired<'a, 'e> {
    pub(super) fn new(
        draft: &'a mut Draft<'e>,
        pairing: &'a Pairing,
        counsel: Counsel,
        junk: &'a mut Vec<Range<u64>>,
    ) -> Self {
        let evidence = draft.evidence;
        let extent = |(number, fate): (usize, &Fate)| match (*fate, evidence.walked.seen[number]) {
            (Fate::Garbled(at) | Fate::Disputed(at), _) => Some(evidence.walked.unindexed[at].extent()),
            // The offset of a delete may mean nothing.
            (_, Seen::Damaged(_)) => evidence.entries[number].live(),
            _ => None,
        };
        let ends = pairing.fates.iter().enumerate().filter_map(extent).map(|extent| evidence.end_of(extent));
        let indexed_end = ends.fold(evidence.walked.confirmed_end, u64::max);
        Self { draft, evidence, pairing, counsel, junk, indexed_end }
    }

    pub(super) fn decide(mut self) {
        let evidence = self.evidence;
        let mut is_paired = vec![false; evidence.walked.unindexed.len()];
        for fate in &self.pairing.fates {
            if let Fate::Garbled(at) | Fate::Disputed(at) = *fate {
                is_paired[at] = true;
            }
        }
        let unpaired = evidence.walked.unindexed.iter().zip(is_paired).filter(|(_, is_paired)| !is_paired);
        // An entry whose record is cut off still shows that the index once reached that far.
        let lost = evidence
            .entries
            .iter()
            .zip(&self.pairing.fates)
            .filter(|(row, fate)| **fate == Fate::Missing && is_past_the_end(evidence, **row));
        let lost_end = lost
            .map(|(row, _)| row.offset)
            .filter(|&offset| !evidence.was_never_synced(offset))
            .max()
            .unwrap_or(0);
        let (between, tail): (Vec<_>, Vec<_>) = unpaired.map(|(record, _)| record).partition(|record| {
            record.offset < self.indexed_end || (record.offset < lost_end && record.link == Link::Chained)
        });
        let leaves_some_out = self.between(&between, &tail);
        self.tail(&tail, leaves_some_out);
        // An entry that was never synced was for no record that was.
        let is_hole = |(number, fate)| fate == Fate::Hole && !evidence.entry_was_never_synced(number);
        let has_holes = self.pairing.fates.iter().copied().enumerate().any(is_hole);
        evidence.walked.gaps.iter().for_each(|gap| self.gap(gap, has_holes));
    }

    /// Records that lie before an indexed one. Returns whether a tool has left some out of the index.
    fn between(&mut self, records: &[&Unindexed], tail: &[&Unindexed]) -> bool {
        if records.is_empty() {
            return false;
        }
        let evidence = self.evidence;
        let is_chained = |record: &&&Unindexed| record.link == Link::Chained;
        let last_of: HashMap<_, _> =
            records.iter().chain(tail).filter(is_chained).map(|r| (r.id, r.offset)).collect();
        let is_intact = !self.pairing.had_holes && evidence.idx == IndexState::Whole;
        let (sorted, mut leaves_some_out) = (Sorted::of(evidence).filter(|_| is_intact), false);
        for &record in records {
            let range = evidence.range_of(record.extent());
            let is_superseded =
                self.has_later_entry(record) || last_of.get(&record.id) > Some(&record.offset);
            let before = self.draft.live(record.id);
            match (record.link, &sorted) {
                (Link::Found { .. } | Link::Damaged(_), _) if evidence.is_at_risk(record.offset) => {
                    self.junk.push(range)
                }
                (Link::Damaged(_), _) => {}
                _ if is_superseded => {}
                _ if record.is_in_sdx => self.draft.adopt(record),
                _ if record.size == 0 && before.is_none() => {}
                (_, Some(sorted)) if record.offset < sorted.end => {
                    leaves_some_out = true;
                    let may_be_lost = record.size > 0 && (sorted.is_in_order || record.id > sorted.last_id);
                    self.draft.decision.findings.left_out.extend(may_be_lost.then_some(range));
                }
                (link, _) => {
                    self.draft.decision.raise(Doubt::Unnamed(record.offset));
                    let if_unknown = if before.is_some() { IfUnknown::Keep } else { IfUnknown::Delete };
                    self.draft.ask_about(record.id, if_unknown);
                    if link == Link::Chained {
                        self.guess(record);
                        let meanwhile = &mut self.draft.decision.meanwhile;
                        meanwhile.extend(before.map(|extent| (record.id, Row::put(record.id, extent))));
                    } else {
                        self.junk.push(range);
                    }
                }
            }
        }
        leaves_some_out
    }

    fn has_later_entry(&self, record: &Unindexed) -> bool {
        self.pairing.last_entry.get(&record.id).is_some_and(|&number| {
            let row = self.evidence.entries[number];
            match self.pairing.fates[number] {
                Fate::Garbled(at) => self.evidence.walked.unindexed[at].offset > record.offset,
                Fate::Missing => row.offset > record.offset && !self.evidence.was_never_synced(row.offset),
                Fate::Hole | Fate::Contradicted => false,
                _ => row.offset > record.offset || self.is_a_delete_without_tombstone(number),
            }
        })
    }

    fn is_a_delete_without_tombstone(&self, number: usize) -> bool {
        let row = self.evidence.entries[number];
        row.live().is_none() && (row.size < -1 || self.evidence.walked.seen[number] == Seen::Unconfirmed)
    }

    /// Indexes a record without proof.
    fn guess(&mut self, record: &Unindexed) {
        self.draft.keep_copy(self.draft.live(record.id));
        self.draft.adopt(record);
        self.draft.withhold(record.id);
    }

    fn tail(&mut self, records: &[&Unindexed], leaves_some_out: bool) {
        let evidence = self.evidence;
        let (chain, found) =
            records.split_at(records.partition_point(|record| !matches!(record.link, Link::Found { .. })));
        // An index that a tool has sorted, and that was then cut short, lacks more than its last records.
        let chain = if self.changes_nothing(chain) { &[] } else { chain };
        let may_be_deleted = evidence.history.note.is_none() && chain.iter().any(|record| record.size > 0);
        if may_be_deleted && evidence.trusted.has_gaps {
            self.draft.decision.raise(Doubt::Unverified);
        }
        let is_guess =
            may_be_deleted && leaves_some_out && Sorted::of(evidence).is_some_and(|all| all.is_whole);

        for record in chain {
            match record.link {
                Link::Damaged(harm) if self.is_torn(record, harm) => {
                    self.junk.push(evidence.range_of(record.extent()))
                }
                _ if self.belongs_to_a_delete(record) => {}
                _ if is_guess && !record.is_in_sdx => {
                    self.draft.decision.raise(Doubt::Unnamed(record.offset));
                    self.draft.ask_about(record.id, IfUnknown::Delete);
                    self.guess(record);
                }
                link => {
                    self.draft.adopt(record);
                    let damaged =
                        (link != Link::Chained).then(|| (record.id, Row::put(record.id, record.extent())));
                    self.draft.decision.findings.damaged.extend(damaged);
                }
            }
        }
        if let Some(first) = found.first() {
            self.found(found, first.offset);
        }
    }

    fn is_torn(&self, record: &Unindexed, harm: Harm) -> bool {
        let evidence = self.evidence;
        let is_last =
            evidence.end_of(record.extent()) == evidence.dat_len && !evidence.was_synced(record.offset);
        // Go serves the version that the index has, which may be the only one that was ever whole.
        let hides_a_version =
            self.has_index() && self.draft.live(record.id).is_some() && !evidence.was_synced(record.offset);
        evidence.is_at_risk(record.offset) || hides_a_version || (is_last && harm.ends_in_zeros())
    }

    fn has_index(&self) -> bool {
        let Evidence { idx, history, trusted, entries, .. } = self.evidence;
        *idx != IndexState::Missing && (history.note.is_some() || trusted.count > 0 || !entries.is_empty())
    }

    /// Some releases give a delete a tombstone, and an entry that does not point at it.
    fn belongs_to_a_delete(&self, record: &Unindexed) -> bool {
        let last = self.pairing.last_entry.get(&record.id);
        record.size == 0
            && self.draft.live(record.id).is_none()
            && last.is_some_and(|&number| self.is_a_delete_without_tombstone(number))
    }

    /// Whether the records are only of needles that end up deleted and are not live now, as `weed fix` leaves them.
    fn changes_nothing(&self, records: &[&Unindexed]) -> bool {
        let has_entries = self.evidence.trusted.count > 0 || !self.evidence.entries.is_empty();
        if !has_entries || !self.draft.is_unchanged() || self.evidence.idx != IndexState::Whole {
            return false;
        }
        let mut is_live = HashMap::<NeedleId, bool>::new();
        for record in records {
            let existing = self.draft.decision.index.get(record.id);
            let deletes = is_live.get(&record.id) == Some(&true)
                || is_tombstone(
                    record.cookie,
                    record.checksum,
                    existing.filter(|entry| entry.extent.size > 0),
                )
                || self.belongs_to_a_delete(record);
            is_live.insert(record.id, record.size > 0 || !deletes);
        }
        is_live.into_iter().all(|(id, is_live)| !is_live && self.draft.live(id).is_none())
    }

    /// Records in the tail that were found by searching, from `start` on.
    fn found(&mut self, records: &[&Unindexed], start: u64) {
        let evidence = self.evidence;
        let gaps = &evidence.walked.gaps;
        let gap = gaps.iter().find(|gap| gap.range.end == start);
        let broken_at = gap.map_or(start, |gap| gap.range.start);
        // Go appends one record at a time, so only we can leave several whole ones before half of the last.
        let is_one_append = gap.is_some_and(|gap| gap.is_cut_short)
            && (broken_at == self.indexed_end || evidence.history.note.is_some());
        let credible = self.credible(records);
        // After a power cut under Go, nothing shows that there was one. But Go would never serve these either.
        let undoes_nothing = self.counsel != Counsel::Replicas
            && gap.is_some_and(|gap| gap.has_zeros)
            && credible.iter().all(|record| self.draft.live(record.id).is_none());
        let is_torn = is_one_append || undoes_nothing || evidence.history.power_cut;
        if self.has_index() && is_torn && !evidence.was_synced(broken_at) {
            return self.junk.push(broken_at..evidence.dat_len);
        }

        self.draft.decision.raise(Doubt::Gap(broken_at));
        let last_gap = gaps.last().map_or(0, |gap| gap.range.start);
        let go_serves_them = evidence.idx == IndexState::Missing && gaps.iter().all(|gap| gap.is_in_step);
        let mut credible = credible.into_iter().peekable();
        for record in records {
            let is_known = self.draft.decision.index.get(record.id).is_some();
            if credible.next_if(|next| next.offset == record.offset).is_none() {
                self.junk.push(evidence.range_of(record.extent()));
            } else if record.offset > last_gap && (go_serves_them || !(is_known || self.has_index())) {
                self.draft.keep_copy(self.draft.live(record.id));
                self.draft.adopt(record);
            } else {
                self.guess(record);
            }
        }
    }

    /// Those of the found records that do not look like part of a user's file. There they break off where the file
    /// ends, and if it is a backup of this volume, most are older than the records before it.
    fn credible<'r>(&self, records: &[&'r Unindexed]) -> Vec<&'r Unindexed> {
        let evidence = self.evidence;
        let is_later = |record: &&Unindexed| record.link == Link::Found { later: true };
        let is_news = |record: &&Unindexed| {
            is_later(record)
                || evidence.superblock.version != Version::V3
                || self.draft.decision.index.get(record.id).is_none()
        };
        let reaches_the_end = |run: &[&Unindexed]| {
            run.last().is_some_and(|last| evidence.end_of(last.extent()) == evidence.dat_len)
        };
        let runs = records.chunk_by(|record, next| evidence.end_of(record.extent()) == next.offset);
        let runs =
            runs.filter(|run| run.iter().all(is_later) || (reaches_the_end(run) && run.iter().all(is_news)));
        runs.flatten().copied().collect()
    }

    /// With `has_holes` in the index, no entry need be left of the records that were there.
    fn gap(&mut self, gap: &Gap, has_holes: bool) {
        let (evidence, range) = (self.evidence, gap.range.clone());
        let is_in_tail = range.start >= self.indexed_end;
        if is_in_tail && self.is_an_old_tombstone(gap) {
            return;
        }
        // It is no torn write, and may have been an overwrite or a delete.
        if is_in_tail && evidence.was_synced(range.start) {
            self.draft.decision.raise(Doubt::Gap(range.start));
            if self.draft.live(gap.id).is_some_and(|live| live.offset < range.start) && !self.has_index() {
                self.draft.withhold(gap.id);
            }
        }
        let hides_records = match is_in_tail {
            true => self.draft.decision.doubt.is_some(),
            false => has_holes && !evidence.is_at_risk(range.start),
        };
        if hides_records {
            self.draft.decision.findings.stretches.push(range.clone());
        }
        if hides_records && !is_in_tail {
            self.draft.decision.raise(Doubt::Gap(range.start));
        }
        if is_in_tail || hides_records || evidence.was_never_synced(range.start) {
            self.junk.push(range);
        }
    }

    /// Before 0.69, a tombstone could have the size of its needle, and no body.
    fn is_an_old_tombstone(&self, gap: &Gap) -> bool {
        let deletes =
            || self.evidence.entries.iter().rev().take_while(|row| (row.offset, row.size) == (0, 0));
        let longest = Version::V3.record_len(0);
        self.evidence.superblock.version != Version::V3
            && gap.id != NeedleId(0)
            && deletes().any(|row| row.id == gap.id)
            && gap.range.end - gap.range.start <= deletes().count() as u64 * longest
    }
}

/// The entries at the start of an index whose ids rise, as `weed fix` and a decode write them. Both leave out
/// deleted needles, and a decode also cuts off their tombstones.
struct Sorted {
    last_id: NeedleId,
    /// Where the furthest of their records starts.
    end: u64,
    /// Their offsets rise too, so they may just as well have been appended.
    is_in_order: bool,
    /// No write follows them.
    is_whole: bool,
}

impl Sorted {
    fn of(evidence: &Evidence) -> Option<Self> {
        let entries = evidence.entries.as_slice();
        let (sorted, rest) = entries.split_at(entries.chunk_by(|a, b| a.id <= b.id).next()?.len());
        let offsets = || sorted.iter().filter_map(|row| Some(row.live()?.offset));
        (evidence.trusted.count == 0).then_some(Self {
            last_id: sorted.last()?.id,
            end: offsets().max()?,
            is_in_order: offsets().is_sorted(),
            is_whole: rest.iter().all(|row| row.live().is_none()),
        })
    }
}
