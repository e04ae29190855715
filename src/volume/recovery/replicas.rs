//! Settling a doubt with what other replicas of the volume have.

use std::{collections::BTreeSet, ops::Range};

use bytes::Bytes;

use super::{
    repair::StandIn,
    verdict::{Decision, Doubt, IfUnknown},
};
use crate::{
    disk,
    format::{ALIGNMENT, Crc, Extent, NeedleId, NewNeedle, Row, Version, needle::Head},
    index::Entry,
    volume::{JobError, dat::Dat},
};

/// The other replicas of one volume, as they were at one moment. Calls block.
pub(crate) trait Replicas {
    /// Every id that one of them has an entry for.
    fn ids(&self) -> Vec<NeedleId>;
    /// A delete at any of them outranks the others.
    fn entry(&self, id: NeedleId) -> Option<Entry>;
    /// The checksum and the append time of a live needle. `None` if they answer, and none can read it.
    fn stamp(&self, id: NeedleId) -> Result<Option<(Crc, u64)>, JobError>;
    /// Likewise its record as it is stored, from the first whose copy `is_right`.
    fn record(&self, id: NeedleId, is_right: &dyn Fn(&Bytes) -> bool) -> Result<Option<Bytes>, JobError>;
}

/// Writes bytes into the `.dat`, unless the volume has been closed or replaced.
pub(in crate::volume) type Write<'a> = &'a dyn Fn(&[u8], u64) -> Result<(), JobError>;

/// What it takes to agree with the replicas about one needle.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Keep,
    Delete,
    /// Their record, which lies here in their `.dat`.
    Fetch(Extent),
    Unproven,
}

impl Decision {
    /// Puts records back where their entries point, and returns how many. A crash leaves the others as they were.
    pub(in crate::volume) fn restore(
        &self,
        replicas: &dyn Replicas,
        set_aside: impl Fn(Range<u64>) -> disk::Result<()>,
        write: Write,
    ) -> Result<usize, JobError> {
        if self.doubt > Some(Doubt::Unnamed(u64::MAX)) {
            return Ok(0);
        }
        let is_there = |row: &&Row| {
            replicas
                .entry(row.id)
                .and_then(Entry::live)
                .is_some_and(|live| live.size == row.size.cast_unsigned())
        };
        let (mut rows, mut count) = (Vec::from_iter(self.restorable.values().filter(is_there)), 0);
        rows.sort_by_key(|row| row.offset);
        for row in rows {
            let Some(record) = fetch(replicas, row.id, self.repair.version())? else { continue };
            let within = |offset: u64| offset.min(self.repair.found_len);
            set_aside(within(row.offset)..within(row.offset + record.len() as u64))?;
            write(&record, row.offset)?;
            count += 1;
        }
        Ok(count)
    }

    /// Brings the guess into line with the replicas, and ends the doubt. Without a proof, nothing is changed.
    ///
    /// What is fetched is appended before the index is replaced, so that a crash leaves the volume suspect.
    pub(in crate::volume) fn reconcile(
        &mut self,
        dat: &Dat,
        replicas: &dyn Replicas,
        write: Write,
    ) -> Result<(), JobError> {
        let Some(doubt) = self.doubt else { return Ok(()) };
        let mut ids: BTreeSet<_> = self.questions.keys().copied().collect();
        if doubt.is_of_any_needle() {
            ids.extend(self.repair.entries.iter().map(|row| row.id).chain(replicas.ids()));
        }
        // Whatever more they have must have been where the `.dat` is damaged. Otherwise it is they who are behind.
        let damaged: u64 =
            self.repair.erased.iter().chain([&self.findings.tail]).map(|range| range.end - range.start).sum();
        let mut room = Some(if doubt == Doubt::Emptied { u64::MAX } else { damaged });
        let mut steps = Vec::new();
        for id in ids {
            let step = self.step_for(dat, replicas, id)?;
            room = match step {
                Step::Fetch(extent) if !self.questions.contains_key(&id) => {
                    room.and_then(|room| room.checked_sub(dat.version().record_len(extent.size)))
                }
                Step::Unproven => None,
                _ => room,
            };
            if room.is_none() {
                return Ok(());
            }
            steps.extend((step != Step::Keep).then_some((id, step)));
        }

        for (id, step) in steps {
            if step == Step::Delete {
                self.delete(id);
            } else if let Some(record) = fetch(replicas, id, dat.version())? {
                self.append(id, &record, write)?;
            } else if !self.questions.contains_key(&id) {
                return Ok(());
            }
        }
        self.doubt = None;
        Ok(())
    }

    fn step_for(&self, dat: &Dat, replicas: &dyn Replicas, id: NeedleId) -> Result<Step, JobError> {
        let question = self.questions.get(&id).copied();
        Ok(match (self.live(id), replicas.entry(id)) {
            (Some(_), Some(Entry { deleted: true, .. })) => Step::Delete,
            (Some(_), None) => match question {
                Some(IfUnknown::Delete) => Step::Delete,
                Some(IfUnknown::Keep) => Step::Keep,
                // It may have been deleted and vacuumed there.
                None => Step::Unproven,
            },
            (None, None | Some(Entry { deleted: true, .. })) => Step::Keep,
            // They have missed a delete.
            (None, Some(_)) if question.is_none() && self.index.get(id).is_some() => Step::Keep,
            (Some(ours), Some(theirs)) if self.stands(dat, replicas, id, (ours, theirs.extent))? => {
                Step::Keep
            }
            (_, Some(theirs)) => Step::Fetch(theirs.extent),
        })
    }

    fn live(&self, id: NeedleId) -> Option<Extent> {
        match self.repair.stand_ins.get(&id) {
            Some(StandIn::Tombstone) => None,
            Some(StandIn::EmptyFile) => Some(Extent { offset: 0, size: 0 }),
            None => self.index.get(id).and_then(Entry::live),
        }
    }

    /// Whether our record is their version, or one that they have missed. A wrong clock can only make us keep it.
    fn stands(
        &self,
        dat: &Dat,
        replicas: &dyn Replicas,
        id: NeedleId,
        (ours, theirs): (Extent, Extent),
    ) -> Result<bool, JobError> {
        if ours.size == 0 && theirs.size == 0 {
            return Ok(true);
        }
        let record = dat.record_of(Row::put(id, ours))?.filter(|_| !self.findings.damaged.contains_key(&id));
        let Some(record) = record else { return Ok(false) };
        let Some((checksum, append_at_ns)) = replicas.stamp(id)? else { return Ok(true) };
        // The answer masks whatever is stored, which on either side may be masked already.
        let is_the_same = record.checksum().matches(checksum) || record.checksum().legacy().matches(checksum);
        Ok((ours.size == theirs.size && is_the_same) || append_at_ns < record.append_at_ns())
    }

    fn delete(&mut self, id: NeedleId) {
        self.keep_copy(id);
        self.repair.stand_ins.insert(id, StandIn::Tombstone);
    }

    fn append(&mut self, id: NeedleId, record: &[u8], write: Write) -> Result<(), JobError> {
        self.keep_copy(id);
        let (version, repair) = (self.repair.version(), &mut self.repair);
        let offset = repair.found_len.next_multiple_of(ALIGNMENT);
        write(record, offset)?;
        // What was to be cut off now lies in the middle.
        repair.erased.extend(Some(repair.dat_len..repair.found_len).filter(|range| !range.is_empty()));
        (repair.dat_len, repair.found_len) = (offset + record.len() as u64, offset + record.len() as u64);
        let size = Head::parse(record, version).map_or(0, |head| head.size);
        let row = Row::put(id, Extent { offset, size });
        repair.stand_ins.remove(&id);
        repair.entries.push(row);
        self.index.apply(row);
        self.findings.lost.remove(&id);
        Ok(())
    }

    fn keep_copy(&mut self, id: NeedleId) {
        let live = self.index.get(id).and_then(Entry::live);
        let range = live.map(|extent| extent.offset..extent.end(self.repair.version()));
        self.repair.copies.extend(range.filter(|range| range.end <= self.repair.found_len));
    }
}

/// A record that has the id, the size and the checksum that it should.
fn fetch(replicas: &dyn Replicas, id: NeedleId, version: Version) -> Result<Option<Bytes>, JobError> {
    let size = replicas.entry(id).and_then(Entry::live).map_or(0, |extent| extent.size);
    replicas.record(id, &|record| {
        record.len() as u64 == version.record_len(size)
            && Head::parse_expected(record, version, id, size).is_ok()
            && NewNeedle::from_record(record.clone(), version).is_ok()
    })
}
