//! How much of a volume is looked at before it is judged.

use super::{
    decide::decide,
    evidence::{Evidence, History, IndexState, Trusted},
    foreign,
    skim::{seems_foreign, skim},
    verdict::{Counsel, Decision, Doubt, Verdict},
    walk::{Progress, Walk},
};
use crate::{
    disk,
    format::{Extent, NeedleId, OffsetWidth, Row},
    index::IndexFile,
    volume::dat::Dat,
};

/// Going through a `.dat` of up to this length takes no longer than a few seeks.
pub(in crate::volume) const SHORT_DAT_LEN: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::volume) enum Depth {
    /// For the start: samples, and what a crash can have left at the end. Any other doubt about a long `.dat` makes
    /// it suspect.
    Bounded,
    /// Likewise, but any such doubt has all headers read.
    AsNeeded,
    Headers,
    Checksums,
}

/// One `.dat`, and what is known about it.
pub(super) struct Examiner<'a> {
    pub(super) dat: &'a Dat,
    pub(super) width: OffsetWidth,
    pub(super) history: History,
    /// Go serves a read-only volume from this copy of its live entries, whatever has become of the `.idx` since.
    pub(super) sdx: Option<IndexFile>,
    pub(super) depth: Depth,
    pub(super) counsel: Counsel,
    pub(super) progress: Progress<'a>,
}

/// Judges a volume that is in service, and so has an index of whole entries.
pub(in crate::volume) fn examine_entries(
    dat: &Dat,
    entries: &IndexFile,
    history: History,
    (depth, counsel): (Depth, Counsel),
) -> disk::Result<Decision> {
    Examiner { dat, width: entries.width(), history, sdx: None, depth, counsel, progress: &mut |_| () }
        .examine(entries, IndexState::Whole)
}

impl Examiner<'_> {
    pub(super) fn examine(&mut self, file: &IndexFile, idx: IndexState) -> disk::Result<Decision> {
        if self.depth <= Depth::AsNeeded
            && let Some(decision) = self.by_samples(file, idx)?
        {
            return Ok(decision);
        }
        if self.depth == Depth::Bounded && self.dat.len > SHORT_DAT_LEN && file.row_count() > 0 {
            let doubt = if seems_foreign(self.dat, file)? { Doubt::ForeignIndex } else { Doubt::Unverified };
            return Ok(Decision { doubt: Some(doubt), served: Some(file.load()?), ..Decision::default() });
        }
        self.in_full(file.read(0..file.row_count())?, idx)
    }

    /// `None` unless that settles it, or leaves nothing open but what replicas may have.
    fn by_samples(&mut self, file: &IndexFile, idx: IndexState) -> disk::Result<Option<Decision>> {
        let at_risk = self.history.note.filter(|_| self.history.power_cut);
        let Some(trusted) = skim(self.dat, file, at_risk.map_or(u64::MAX, |note| note.entries))? else {
            return Ok(None);
        };
        let is_full = file.row_count() == 0;
        let entries = file.read(trusted.count..file.row_count())?;
        let decision = decide(self.gather(trusted, entries, idx)?, self.counsel);
        let mut is_settled = decision.doubt <= Some(Doubt::Lost);
        self.for_each_in_sdx(|id, extent| {
            is_settled &= decision.index.get(id).is_some_and(|entry| entry.extent == extent)
        })?;
        Ok((is_full || is_settled).then_some(decision))
    }

    fn for_each_in_sdx(&self, mut visit: impl FnMut(NeedleId, Extent)) -> disk::Result<()> {
        let Some(sdx) = &self.sdx else { return Ok(()) };
        sdx.for_each(0..sdx.row_count(), |row| {
            row.live().into_iter().for_each(|extent| visit(row.id, extent))
        })
    }

    pub(super) fn in_full(&mut self, entries: Vec<Row>, idx: IndexState) -> disk::Result<Decision> {
        let mut evidence = self.gather(Trusted::default(), entries, idx)?;
        let (stored, history) = (evidence.entries.clone(), self.history);
        let decision = decide(evidence, self.counsel);
        if !decision.index_is_foreign {
            return Ok(decision);
        }
        evidence = self.gather(Trusted::default(), Vec::new(), IndexState::Missing)?;
        let in_sdx = evidence.walked.unindexed.iter().filter(|record| record.is_in_sdx);
        let in_sdx = Vec::from_iter(in_sdx.map(|record| Row::put(record.id, record.extent())));
        Ok(foreign::replace(decide(evidence, self.counsel), [&stored, &in_sdx], history, self.dat.len))
    }

    /// Judges `entries` that are to take the place of the stored ones, provided that they make a sound volume.
    pub(super) fn in_place_of_stored(&mut self, entries: Vec<Row>) -> disk::Result<Option<Decision>> {
        let mut decision = self.in_full(entries.clone(), IndexState::Whole)?;
        if matches!(decision.verdict(), Verdict::Suspect(_)) {
            return Ok(None);
        }
        let repair = &mut decision.repair;
        repair.entries.splice(..0, entries.into_iter().take(repair.kept_entries as usize));
        (repair.kept_entries, repair.cuts_index) = (0, true);
        Ok(Some(decision))
    }

    fn gather(&mut self, mut trusted: Trusted, entries: Vec<Row>, idx: IndexState) -> disk::Result<Evidence> {
        let Self { dat, width, history, .. } = *self;
        trusted.end = trusted.end.max(dat.superblock.end());
        let verify_from = match (self.depth, history.note) {
            (Depth::Checksums, _) => 0,
            (_, Some(note)) if history.power_cut => note.dat_len,
            _ => u64::MAX,
        };
        let walk = Walk::new(dat, &entries, verify_from, trusted.last_append_ns);
        let mut walked = walk.run(trusted.end, self.progress)?;
        if !walked.unindexed.is_empty() {
            self.for_each_in_sdx(|id, extent| {
                if let Ok(at) = walked.unindexed.binary_search_by_key(&extent.offset, |record| record.offset)
                {
                    let record = &mut walked.unindexed[at];
                    record.is_in_sdx = (record.id, record.size) == (id, extent.size);
                }
            })?;
        }
        Ok(Evidence {
            superblock: dat.superblock,
            width,
            dat_len: dat.len,
            idx,
            history,
            trusted,
            entries,
            walked,
        })
    }
}
