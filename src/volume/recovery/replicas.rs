//! Settling a doubt with what other replicas of the volume have.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::{
    repair::StandIn,
    verdict::{Decision, IfUnknown},
};
use crate::{
    disk,
    format::{ALIGNMENT, Crc, Extent, NeedleId, NewNeedle, Row, Version, needle::Head},
    index::Entry,
    volume::{
        JobError,
        dat::{Dat, Reader},
    },
};

/// The other replicas of one volume, as they were at one moment. Calls block.
pub(crate) trait Replicas {
    /// Every id that one of them has an entry for.
    fn ids(&self) -> Vec<NeedleId>;
    /// A delete at any of them outranks the others.
    fn entry(&self, id: NeedleId) -> Option<Entry>;
    /// Whether the record of this live needle has that checksum.
    fn has_checksum(&self, id: NeedleId, stored: Crc) -> Result<bool, JobError>;
    /// The record of a live needle, as it is stored.
    fn record(&self, id: NeedleId) -> Result<Bytes, JobError>;
}

/// Writes bytes into the `.dat`, unless the volume has been closed or replaced.
pub(in crate::volume) type Write<'a> = &'a dyn Fn(&[u8], u64) -> Result<(), JobError>;

impl Decision {
    /// Puts records back where their entries point, and returns how many. A crash leaves the others as they were.
    pub(in crate::volume) fn restore(
        &self,
        replicas: &dyn Replicas,
        set_aside: impl Fn(std::ops::Range<u64>) -> disk::Result<()>,
        write: Write,
    ) -> Result<usize, JobError> {
        if self.doubt.is_some_and(|doubt| doubt.is_of_any_needle()) {
            return Ok(0);
        }
        let is_there = |row: &&Row| {
            replicas
                .entry(row.id)
                .and_then(Entry::live)
                .is_some_and(|live| live.size == row.size.cast_unsigned())
        };
        let mut rows: Vec<_> = self.restorable.values().filter(is_there).collect();
        rows.sort_by_key(|row| row.offset);
        for row in &rows {
            let record = fetch(replicas, row.id, self.repair.version())?;
            set_aside(
                row.offset.min(self.repair.found_len)
                    ..self.repair.found_len.min(row.offset + record.len() as u64),
            )?;
            write(&record, row.offset)?;
        }
        Ok(rows.len())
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
        // A needle that they have never heard of may have been deleted and vacuumed there.
        let is_unproven = |&id: &NeedleId| {
            !self.questions.contains_key(&id) && self.live(id).is_some() && replicas.entry(id).is_none()
        };
        if ids.iter().any(is_unproven) {
            return Ok(());
        }

        for id in ids {
            let (ours, question) = (self.live(id), self.questions.get(&id).copied());
            match (ours, replicas.entry(id)) {
                (Some(_), Some(Entry { deleted: true, .. })) => self.delete(id),
                (Some(_), None) if question == Some(IfUnknown::Delete) => self.delete(id),
                (_, None | Some(Entry { deleted: true, .. })) => {}
                // They have missed a delete.
                (None, Some(_)) if question.is_none() && self.index.get(id).is_some() => {}
                (Some(ours), Some(theirs))
                    if ours.size == theirs.extent.size && self.is_the_same(dat, replicas, id, ours)? => {}
                (_, Some(_)) => self.append(id, &fetch(replicas, id, dat.version())?, write)?,
            }
        }
        self.doubt = None;
        Ok(())
    }

    fn live(&self, id: NeedleId) -> Option<Extent> {
        match self.repair.stand_ins.get(&id) {
            Some(StandIn::Tombstone) => None,
            Some(StandIn::EmptyFile) => Some(Extent { offset: 0, size: 0 }),
            None => self.index.get(id).and_then(Entry::live),
        }
    }

    fn is_the_same(
        &self,
        dat: &Dat,
        replicas: &dyn Replicas,
        id: NeedleId,
        ours: Extent,
    ) -> Result<bool, JobError> {
        if ours.size == 0 {
            return Ok(true);
        }
        let mut reader = Reader::new(dat, 0);
        let head = reader.head(ours.offset)?.filter(|head| head.size == ours.size && dat.holds(ours));
        let record = head.map(|head| reader.record(ours.offset, head)).transpose()?;
        record.map_or(Ok(false), |record| replicas.has_checksum(id, record.checksum()))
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
fn fetch(replicas: &dyn Replicas, id: NeedleId, version: Version) -> Result<Bytes, JobError> {
    let (record, entry) = (replicas.record(id)?, replicas.entry(id).and_then(Entry::live));
    let size = entry.map_or(0, |extent| extent.size);
    let is_right = record.len() as u64 == version.record_len(size)
        && Head::parse_expected(&record, version, id, size).is_ok()
        && NewNeedle::from_record(record.clone(), version).is_ok();
    if is_right { Ok(record) } else { Err(JobError::Replica(format!("its copy of needle {id} is damaged"))) }
}
