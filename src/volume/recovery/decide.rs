//! From evidence to a verdict, with no I/O. `docs/disk-format.md` gives the argument for each rule.

use std::{mem, ops::Range};

use super::{
    disputes,
    draft::Draft,
    evidence::{Evidence, Harm, IndexState, Link, Seen},
    pairing::{FIFTH_BYTE, Fate, Pairing, is_flipped, is_in_line},
    unindexed::Unpaired,
    verdict::{Counsel, Decision, Doubt, IfUnknown},
};
use crate::{format::Row, volume::synced::Note};

pub(super) fn decide(mut evidence: Evidence, counsel: Counsel) -> Decision {
    let pairing = Pairing::of(&evidence);
    let index = mem::take(&mut evidence.trusted.index);
    let (evidence, is_foreign) = (&evidence, pairing.is_foreign(&evidence));
    let mut judge = Judge::new(Draft::new(evidence, index), &pairing, counsel);
    (0..evidence.entries.len()).for_each(|number| judge.take(number));

    let Judge { mut draft, mut junk, .. } = judge;
    Unpaired::new(&mut draft, &pairing, counsel, &mut junk).decide();
    remove(&mut draft, junk);
    let mut decision = draft.finish();
    doubt_losses(&mut decision, evidence, &pairing, counsel);
    decision.index_is_foreign = is_foreign || outlasts_a_vacuum(&decision, evidence);
    if decision.index_is_foreign {
        decision.raise(Doubt::ForeignIndex);
    }
    if evidence.history.had_later_revision && (decision.doubt.is_some() || !decision.repair.is_empty()) {
        decision.index_is_foreign = true;
        decision.raise(Doubt::OlderData);
    }
    decision
}

/// Whether the entries past the end are more likely those of garbage that a vacuum has cut off than of records
/// that are lost: by the note, the `.dat` is all there.
fn outlasts_a_vacuum(decision: &Decision, evidence: &Evidence) -> bool {
    let Evidence { history, superblock, dat_len, .. } = evidence;
    let is_at_stake = |note: Note| {
        !decision.repair.stand_ins.is_empty() || (note.index_was_lost && !decision.findings.lost.is_empty())
    };
    let note = history.note.filter(|note| note.dat_len == *dat_len && !history.power_cut);
    superblock.revision > 0 && note.is_some_and(is_at_stake)
}

/// Goes through the stored entries.
struct Judge<'a> {
    draft: Draft<'a>,
    pairing: &'a Pairing,
    counsel: Counsel,
    /// From here on, the file has nothing but zeros and records that end in them, or are in no chain.
    solid_end: u64,
    /// What is to leave the `.dat`.
    junk: Vec<Range<u64>>,
}

impl<'a> Judge<'a> {
    fn new(draft: Draft<'a>, pairing: &'a Pairing, counsel: Counsel) -> Self {
        let evidence = draft.evidence;
        let (entries, walked) = (&evidence.entries, &evidence.walked);
        let rotten = entries
            .iter()
            .zip(&walked.seen)
            .filter(|(_, seen)| matches!(seen, Seen::Damaged(harm) if !harm.ends_in_zeros()));
        let chained = walked.unindexed.iter().filter(|record| record.link == Link::Chained);
        let solid = rotten.filter_map(|(row, _)| row.record()).chain(chained.map(|record| record.extent()));
        let solid_end = solid.map(|extent| evidence.end_of(extent)).fold(walked.confirmed_end, u64::max);
        Self { draft, pairing, counsel, solid_end, junk: Vec::new() }
    }

    fn take(&mut self, number: usize) {
        let evidence = self.draft.evidence;
        let (row, seen) = (evidence.entries[number], evidence.walked.seen[number]);
        match (self.pairing.fates[number], seen) {
            (Fate::Stands, Seen::Record | Seen::Tombstone) => self.draft.keep(row),
            (Fate::Stands, Seen::Damaged(harm)) => self.damaged(row, harm),
            (Fate::Stands, _) if self.has_lost_its_tombstone(row) => self.draft.lose(row),
            (Fate::Stands, _) => self.draft.keep(row),
            (Fate::GarbledDelete, _) => {
                self.draft.decision.findings.bad_entries += 1;
                self.draft.push(Row::delete(row.id, row.offset));
            }
            (Fate::Garbled(at), _) => {
                let record = &evidence.walked.unindexed[at];
                self.draft.decision.findings.bad_entries += 1;
                self.draft.decision.findings.unindexed += 1;
                // What is left of the entry has the last word on whether a record of size 0 is a delete.
                // Zeros in an offset can look like a flipped bit, and then the size is zeros too.
                let has_rotted = row.offset != 0
                    && !evidence.was_never_synced(record.offset)
                    && is_flipped(row.offset, record.offset);
                let row = match (record.size, row.size) {
                    (0, -1) => Row::delete(record.id, record.offset),
                    (0, 0) if row.offset == record.offset || has_rotted => {
                        Row::put(record.id, record.extent())
                    }
                    _ => self.draft.entry_for(record),
                };
                match record.link {
                    Link::Damaged(harm) => self.damaged(row, harm),
                    _ => self.draft.push(row),
                }
            }
            (Fate::Disputed(at), _) => {
                disputes::settle(&mut self.draft, self.pairing, number, at, self.counsel);
            }
            (Fate::Hole, _) => {
                self.draft.decision.findings.bad_entries += 1;
                let bridged = row.record().filter(|_| matches!(seen, Seen::Damaged(_)));
                self.junk.extend(bridged.map(|extent| evidence.range_of(extent)));
            }
            (Fate::Missing | Fate::Contradicted, _) => self.missing(number),
        }
    }

    /// A decode leaves deletes that point past the end, but only for needles that it has no other entry for.
    fn has_lost_its_tombstone(&self, row: Row) -> bool {
        // Without one, a rebuilt index would bring the needle back, and a decode would take it for a lost one.
        let is_lost = row.offset >= self.solid_end || self.draft.evidence.was_never_synced(row.offset);
        is_lost && !row.offset.is_multiple_of(FIFTH_BYTE) && self.has_been_written(row)
    }

    fn has_been_written(&self, row: Row) -> bool {
        let Decision { index, findings, repair, .. } = &self.draft.decision;
        index.get(row.id).is_some()
            || findings.lost.contains_key(&row.id)
            || repair.stand_ins.contains_key(&row.id)
    }

    /// A torn record is dropped. Any other has rotted, and is kept for a replica to repair.
    fn damaged(&mut self, row: Row, harm: Harm) {
        let evidence = self.draft.evidence;
        let is_last = row.offset >= self.solid_end && !evidence.was_synced(row.offset);
        let is_given_up = (is_last && harm.ends_in_zeros())
            || (self.counsel == Counsel::Operator && harm == Harm::Wiped && row.size > 0);
        let hides_a_version = row.size > 0 && self.draft.live(row.id).is_some();
        let is_torn =
            (evidence.was_never_synced(row.offset) && harm != Harm::Rot) || (is_given_up && !hides_a_version);
        if is_torn {
            self.junk.extend(row.record().map(|extent| evidence.range_of(extent)));
            self.draft.lose(row);
        } else {
            self.draft.push(row);
            self.draft.decision.findings.damaged.extend((row.size > 0).then_some((row.id, row)));
        }
        // The repair of a single needle goes by its checksum, so these two kinds are beyond it.
        if row.size > 0 && (is_torn || harm.ends_in_zeros()) {
            self.draft.decision.restorable.insert(row.id, row);
        }
    }

    fn missing(&mut self, number: usize) {
        let evidence = self.draft.evidence;
        let row = evidence.entries[number];
        // Its record may lie among those that only samples have vouched for.
        if evidence.trusted.count > 0 && (row.offset < evidence.trusted.end || evidence.trusted.has_gaps) {
            self.draft.decision.raise(Doubt::Unverified);
        }
        self.draft.lose(row);
        let is_cut_off = is_in_line(evidence, number) || evidence.walked.seen[number] == Seen::CutShort;
        if is_cut_off && row.offset >= self.solid_end {
            self.draft.decision.restorable.insert(row.id, row);
        }
    }
}

/// Cuts off the junk at the end of the file, and has the rest overwritten with zeros.
fn remove(draft: &mut Draft, mut junk: Vec<Range<u64>>) {
    let Decision { repair, findings, .. } = &mut draft.decision;
    junk.sort_by_key(|range| range.start);
    junk.dedup_by(|next, last| (next.start <= last.end).then(|| last.end = last.end.max(next.end)).is_some());
    if let Some(tail) = junk.pop_if(|last| last.end >= repair.dat_len) {
        repair.dat_len = tail.start;
        findings.stretches.retain(|stretch| stretch.start < tail.start);
        findings.tail = tail;
    }
    let is_zeros =
        |range: &Range<u64>| draft.evidence.walked.gaps.iter().any(|gap| gap.is_zeros && gap.range == *range);
    junk.retain(|range| !is_zeros(range));
    repair.erased = junk;
}

fn doubt_losses(decision: &mut Decision, evidence: &Evidence, pairing: &Pairing, counsel: Counsel) {
    let was_promised = |row: &Row| !evidence.was_never_synced(row.offset);
    let has_lost_promises = decision.findings.lost.values().any(was_promised);
    let shows_kinship = |(fate, seen): (&Fate, &Seen)| {
        matches!(fate, Fate::Garbled(_) | Fate::Disputed(_))
            || !matches!(seen, Seen::Unconfirmed | Seen::Damaged(Harm::Wiped))
    };
    let belongs =
        evidence.trusted.count > 0 || pairing.fates.iter().zip(&evidence.walked.seen).any(shows_kinship);
    // A power cut can leave a new volume of Go's so too, but takes neither a superblock nor what was synced.
    let (history, has_records) = (evidence.history, belongs || !evidence.walked.unindexed.is_empty());
    if !has_records && (history.had_more_records || (history.was_cut && has_lost_promises)) {
        decision.raise(Doubt::Emptied);
    } else if history.had_more_records && evidence.idx == IndexState::Missing {
        decision.raise(Doubt::Gap(evidence.dat_len));
    }
    if counsel == Counsel::Replicas {
        for id in decision.restorable.keys() {
            decision.questions.entry(*id).or_insert(IfUnknown::Keep);
        }
        if has_lost_promises {
            decision.raise(Doubt::Lost);
        } else if !decision.questions.is_empty() {
            decision.raise(Doubt::Torn);
        }
    }
}
