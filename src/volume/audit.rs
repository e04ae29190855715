//! The check that an irreversible job makes as it goes, so that no wrong index can become a loss.
//!
//! Nearly always, each entry leads to its record and each record starts where the one before it ends. At the first
//! that does not, the whole volume is put to recovery, and the job goes on only if that finds it sound.

use std::ops::Range;

use super::{
    JobError, Volume,
    checkpoint::{Checkpoint, Pace},
    dat::{Dat, Reader, names},
    recovery::{self, Counsel, Depth, Doubt, Findings, History, Verdict},
};
use crate::format::Row;

pub(super) struct Audit<'a> {
    volume: &'a Volume,
    checkpoint: &'a Checkpoint,
    dat: &'a Dat,
    /// Where the next record should start.
    reached: u64,
    /// Present once the whole volume has been found sound.
    findings: Option<Findings>,
}

impl<'a> Audit<'a> {
    pub(super) fn new(volume: &'a Volume, checkpoint: &'a Checkpoint, dat: &'a Dat) -> Self {
        Self { volume, checkpoint, dat, reached: dat.superblock.end(), findings: None }
    }

    /// For a job that takes the `.dat` as it is, and does not go through it record by record.
    pub(super) fn all(volume: &Volume, checkpoint: &Checkpoint, pace: Pace) -> Result<(), JobError> {
        let dat = checkpoint.dat()?;
        let (mut audit, mut reader) = (Audit::new(volume, checkpoint, &dat), Reader::new(&dat, 0));
        checkpoint.rows(0)?.for_each(|row| {
            reader.expect_record_of(row.size.max(0).cast_unsigned());
            audit.check(&mut reader, row).and_then(|()| pace(0))
        })?;
        audit.finish().map(drop)
    }

    /// Takes the entries in the order of their records.
    pub(super) fn check(&mut self, reader: &mut Reader, row: Row) -> Result<(), JobError> {
        let Some(extent) = row.record().filter(|_| self.findings.is_none()) else { return Ok(()) };
        let is_in_line = extent.offset == self.reached;
        self.reached = extent.end(self.dat.version());
        // Of a file that was cut while it was open, there is nothing left to lose.
        let is_cut_off = !self.dat.holds(extent) && self.dat.len < self.checkpoint.acknowledged.dat;
        let mut is_there =
            || Ok::<_, JobError>(reader.head(row.offset)?.filter(|head| head.size == extent.size));
        if is_in_line && (is_cut_off || is_there()?.is_some_and(|head| names(row, &head))) {
            return Ok(());
        }
        self.examine()
    }

    /// Returns the records that the index leaves out, and of which a job that drops them must keep a copy.
    pub(super) fn finish(mut self) -> Result<Vec<Range<u64>>, JobError> {
        if self.findings.is_none() && self.reached < self.dat.len.min(self.checkpoint.acknowledged.dat) {
            self.examine()?;
        }
        Ok(self.findings.map(|findings| findings.left_out).unwrap_or_default())
    }

    fn examine(&mut self) -> Result<(), JobError> {
        let (verdict, findings) = examine(self.volume, self.checkpoint, Depth::Headers)?;
        let doubt = match verdict {
            Verdict::Sound => {
                self.findings = Some(findings);
                return Ok(());
            }
            Verdict::Repairable => Doubt::Unverified,
            Verdict::Suspect(doubt) => doubt,
        };
        self.volume.suspect(&self.checkpoint.snapshot, doubt);
        Err(JobError::Suspect(self.volume.id(), doubt))
    }
}

/// Puts a volume that is in service to recovery, and changes nothing.
pub(super) fn examine(
    volume: &Volume,
    checkpoint: &Checkpoint,
    depth: Depth,
) -> Result<(Verdict, Findings), JobError> {
    let mut dat = checkpoint.dat()?;
    dat.len = dat.len.min(checkpoint.acknowledged.dat);
    let history = History { note: volume.marks.lock().noted, ..History::default() };
    let entries = checkpoint.entries()?;
    let decision = recovery::examine_entries(&dat, &entries, history, (depth, Counsel::Nobody))?;
    Ok((decision.verdict(), decision.findings))
}
