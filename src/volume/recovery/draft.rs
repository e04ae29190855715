//! A [`Decision`] in the making: the index as it should be, built up one entry at a time.

use std::{collections::HashMap, mem};

use super::{
    evidence::{Evidence, IndexState, Unindexed},
    repair::{Repair, StandIn},
    verdict::{Decision, IfUnknown},
};
use crate::{
    format::{ALIGNMENT, Extent, NeedleId, Row},
    index::{Entry, Index},
    volume::dat::{VACUUM_COOKIE, is_tombstone},
};

pub(super) struct Draft<'a> {
    pub(super) evidence: &'a Evidence,
    pub(super) decision: Decision,
    /// So many of the stored entries stand as they are. The repair has all that follow them.
    unchanged: usize,
    /// For each id that has an unindexed record of size 0 with no mark of a tombstone.
    unsure: HashMap<NeedleId, Unsure>,
}

#[derive(Default)]
struct Unsure {
    /// Whether its last stored entry is for an empty file. `None` until a record follows that.
    is_listed_empty: Option<bool>,
    /// Whether its last record so far is such a one.
    was_last: bool,
}

impl<'a> Draft<'a> {
    /// `index` is that of the trusted entries.
    pub(super) fn new(evidence: &'a Evidence, index: Index) -> Self {
        let repair =
            Repair::leaving(evidence.superblock.version, evidence.dat_len.max(evidence.superblock.end()));
        let unmarked =
            |record: &&Unindexed| record.size == 0 && !is_tombstone(record.cookie, record.checksum, None);
        let unsure = evidence
            .walked
            .unindexed
            .iter()
            .filter(unmarked)
            .map(|record| (record.id, Unsure::default()))
            .collect();
        let last_append_ns = evidence.walked.last_append_ns;
        Self {
            evidence,
            decision: Decision { index, repair, last_append_ns, ..Decision::default() },
            unchanged: 0,
            unsure,
        }
    }

    pub(super) fn live(&self, id: NeedleId) -> Option<Extent> {
        self.decision.index.get(id).and_then(Entry::live)
    }

    /// Whether the index so far is the stored one.
    pub(super) fn is_unchanged(&self) -> bool {
        self.unchanged == self.evidence.entries.len() && self.decision.repair.entries.is_empty()
    }

    pub(super) fn push(&mut self, row: Row) {
        let Decision { repair, index, meanwhile, restorable, findings, .. } = &mut self.decision;
        if repair.entries.is_empty() && self.evidence.entries.get(self.unchanged) == Some(&row) {
            self.unchanged += 1;
        } else {
            repair.entries.push(row);
        }
        index.apply(row);
        // Whatever was wrong with the needle's earlier records no longer matters.
        findings.damaged_garbage += u64::from(findings.damaged.remove(&row.id).is_some());
        findings.lost.remove(&row.id);
        repair.stand_ins.remove(&row.id);
        meanwhile.remove(&row.id);
        restorable.remove(&row.id);
    }

    /// The entry that the record calls for, after those so far.
    ///
    /// A record of size 0 with no mark of a tombstone may be an upload or a delete. It is an upload if there is nothing
    /// to delete, or if the index has an empty file there, which Go would serve. Otherwise little is lost by a delete.
    pub(super) fn entry_for(&mut self, record: &Unindexed) -> Row {
        let live = self.live(record.id);
        let is_marked = is_tombstone(record.cookie, record.checksum, None);
        let deletes = match self.unsure.get_mut(&record.id) {
            None => record.size == 0,
            Some(unsure) => {
                let is_listed_empty =
                    *unsure.is_listed_empty.get_or_insert(live.is_some_and(|live| live.size == 0));
                let follows_another = mem::replace(&mut unsure.was_last, record.size == 0 && !is_marked);
                let is_of_a_vacuum = record.cookie == VACUUM_COOKIE && self.evidence.superblock.revision > 0;
                let may_delete = live.is_some() || follows_another || is_of_a_vacuum;
                record.size == 0 && (is_marked || (may_delete && !is_listed_empty))
            }
        };
        if deletes { Row::delete(record.id, record.offset) } else { Row::put(record.id, record.extent()) }
    }

    pub(super) fn adopt(&mut self, record: &Unindexed) {
        self.decision.findings.unindexed += 1;
        let row =
            if record.is_in_sdx { Row::put(record.id, record.extent()) } else { self.entry_for(record) };
        self.push(row);
    }

    /// Takes an entry that is as it was stored.
    pub(super) fn keep(&mut self, row: Row) {
        self.unsure.entry(row.id).and_modify(|unsure| *unsure = Unsure::default());
        self.push(row);
    }

    /// Drops an entry whose record is gone. A delete and an empty file need none, and get a new one.
    pub(super) fn lose(&mut self, row: Row) {
        let never_synced = self.evidence.was_never_synced(row.offset);
        let hides_a_version =
            self.live(row.id).is_some() || self.decision.repair.stand_ins.contains_key(&row.id);
        let Decision { repair, findings, meanwhile, restorable, .. } = &mut self.decision;
        findings.bad_entries += 1;
        findings.damaged.remove(&row.id);
        meanwhile.remove(&row.id);
        restorable.remove(&row.id);
        if row.size <= 0 {
            findings.lost.remove(&row.id);
            repair
                .stand_ins
                .insert(row.id, if row.size < 0 { StandIn::Tombstone } else { StandIn::EmptyFile });
            return;
        }
        findings.lost.insert(row.id, row);
        // A client may have been promised this version, and must not be given the one before it.
        if !never_synced {
            repair.stand_ins.extend(hides_a_version.then_some((row.id, StandIn::Tombstone)));
            self.withhold(row.id);
        }
    }

    /// Has reads of the needle fail for as long as the volume is suspect: neither its bytes nor its absence is known.
    pub(super) fn withhold(&mut self, id: NeedleId) {
        self.decision.meanwhile.insert(id, nowhere(id, self.evidence.dat_len));
    }

    /// Keeps a copy of a record that a vacuum would drop on our word alone.
    pub(super) fn keep_copy(&mut self, extent: Option<Extent>) {
        self.decision.repair.copies.extend(extent.map(|extent| self.evidence.range_of(extent)));
    }

    pub(super) fn ask_about(&mut self, id: NeedleId, if_unknown: IfUnknown) {
        self.decision.questions.entry(id).or_insert(if_unknown);
    }

    pub(super) fn finish(mut self) -> Decision {
        let Evidence { entries, trusted, idx, .. } = self.evidence;
        for id in Vec::from_iter(self.decision.findings.lost.keys().copied()) {
            self.ask_about(id, IfUnknown::Keep);
        }
        // Only an entry speaks for these deletes, and it may be from before a vacuum.
        let deletes = self.decision.repair.stand_ins.iter().filter(|(_, kind)| **kind == StandIn::Tombstone);
        for live in Vec::from_iter(deletes.filter_map(|(&id, _)| self.live(id))) {
            self.keep_copy(Some(live));
        }
        let is_whole = self.unchanged == entries.len() && *idx == IndexState::Whole;
        let repair = &mut self.decision.repair;
        (repair.kept_entries, repair.cuts_index) = (trusted.count + self.unchanged as u64, !is_whole);
        self.decision.findings.ends_in_part_of_an_entry = *idx == IndexState::EndsInPartOfAnEntry;
        self.decision
    }
}

/// An entry whose record no read finds.
pub(super) fn nowhere(id: NeedleId, dat_len: u64) -> Row {
    Row::put(id, Extent { offset: dat_len.next_multiple_of(ALIGNMENT) + ALIGNMENT, size: 1 })
}
