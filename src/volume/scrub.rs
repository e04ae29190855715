//! Checking what is on the disk. A scrub only reports: it changes nothing.

use std::sync::Arc;

use super::{
    JobError, ReadError, Volume,
    checkpoint::{Checkpoint, Pace},
    dat::{Dat, Reader},
};
use crate::{
    disk::{self, PIECE_LEN, Throttle},
    format::{
        Extent, NeedleId, Row,
        needle::{Damage, Head},
    },
};

/// A volume that is all rubbish must not make a report as long as its index.
const MAX_FLAWS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    Index,
    /// Also every needle that the index has a row for, overwritten and deleted ones included.
    Data,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("its index should have {expected} bytes, and has {found}")]
    IndexLength { expected: u64, found: u64 },
    #[error("its .dat has {found} bytes, and its index accounts for {expected}")]
    DataLength { expected: u64, found: u64 },
    #[error("needle {} at offset {} overlaps needle {} at offset {}", .0.id.0, .0.offset, .1.id.0, .1.offset)]
    Overlap(Row, Row),
    #[error("failed to read needle {}: {cause}", id.0)]
    Needle { id: NeedleId, cause: ReadError },
    #[error(transparent)]
    Disk(disk::Error),
}

#[derive(Debug, Default)]
pub(crate) struct Findings {
    pub(crate) rows: u64,
    /// The first ones.
    pub(crate) flaws: Vec<Flaw>,
}

impl Findings {
    fn note(&mut self, flaw: Flaw) {
        if self.flaws.len() < MAX_FLAWS {
            self.flaws.push(flaw);
        }
    }
}

impl Volume {
    /// The data of a tiered volume is left to [`Volume::scrub_remote`].
    pub(crate) fn scrub(&self, depth: Depth, pace: Pace) -> Result<Findings, JobError> {
        let mut findings = Findings::default();
        match self.checkpoint().and_then(|checkpoint| examine(&checkpoint, depth, pace, &mut findings)) {
            Err(JobError::Disk(error)) => findings.note(Flaw::Disk(error)),
            other => other?,
        }
        Ok(findings)
    }

    /// Reads every live needle as a client would.
    pub(crate) async fn scrub_remote(
        self: &Arc<Self>,
        throttle: &Throttle,
        findings: &mut Findings,
    ) -> Result<(), JobError> {
        let mut needles = self.live_needles().await?;
        let records = needles.records();
        while let Some((row, extent)) = needles.next().await? {
            match records.locate(row.id, extent).verify().await {
                Ok(()) | Err(ReadError::NotFound) => throttle.pace(extent.size as usize).await,
                Err(cause @ ReadError::Damaged { .. }) => findings.note(Flaw::Needle { id: row.id, cause }),
                // A store that cannot be reached says nothing about the data in it.
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

fn examine(
    checkpoint: &Checkpoint,
    depth: Depth,
    pace: Pace,
    findings: &mut Findings,
) -> Result<(), JobError> {
    let Checkpoint { snapshot, acknowledged, found, .. } = checkpoint;
    let (superblock, row_len) = (snapshot.superblock, snapshot.width.row_len() as u64);
    findings.rows = found.idx / row_len;
    let expected = acknowledged.idx - acknowledged.idx % row_len;
    if found.idx != expected {
        findings.note(Flaw::IndexLength { expected, found: found.idx });
    }

    let dat = checkpoint.dat().ok().filter(|_| depth == Depth::Data);
    let mut data = dat.as_ref().map(|dat| (dat, Reader::new(dat, PIECE_LEN)));
    let (mut previous, mut accounted_for) = (None::<(Row, u64)>, superblock.end());
    checkpoint.rows(0)?.for_each(|row| {
        let Some(extent) = row.record() else { return Ok(()) };
        let end = extent.end(superblock.version);
        if let Some((other, _)) = previous.replace((row, end)).filter(|&(_, end)| row.offset < end) {
            findings.note(Flaw::Overlap(row, other));
        }
        accounted_for += end - row.offset;
        if let Some((dat, reader)) = data.as_mut().filter(|_| row.live().is_some()) {
            if let Err(cause) = verify(dat, reader, row.id, extent) {
                findings.note(Flaw::Needle { id: row.id, cause });
            }
            pace((end - row.offset) as usize)?;
        }
        Ok(())
    })?;
    if (depth == Depth::Data || findings.rows == 0) && accounted_for != found.dat {
        findings.note(Flaw::DataLength { expected: accounted_for, found: found.dat });
    }
    Ok(())
}

/// Goes from head to tail, so that each byte is read from the file once.
pub(super) fn verify(dat: &Dat, reader: &mut Reader, id: NeedleId, extent: Extent) -> Result<(), ReadError> {
    let Extent { offset, size } = extent;
    let damaged = |damage| ReadError::Damaged { offset, damage };
    if !dat.holds(extent) {
        return Err(damaged(Damage::Truncated));
    }
    let head = reader.bytes(offset..offset + Head::LEN as u64)?;
    let head = Head::parse_expected(head, dat.version(), id, size).map_err(damaged)?;
    let data = head.data_range();
    let computed = reader.checksum(offset + data.start..offset + data.end)?;
    let tail = reader.record(offset, head)?.tail.ok_or(damaged(Damage::Lengths))?;
    if size == 0 { Ok(()) } else { tail.verify(computed).map_err(damaged) }
}
