//! A volume as it was between two appends, for jobs that walk through all of it while it goes on changing.

use std::{ops::Range, sync::Arc};

use super::{Appender, JobError, Snapshot, Tiered, Volume, dat::Dat};
use crate::{
    disk::{self, File, Open},
    format::Row,
    index::{Entry, IndexFile},
};

const ROWS_AT_ONCE: u64 = 8192;

/// A job calls this with the number of bytes that it has just moved. The call may wait, or end the job.
pub(crate) type Pace<'a> = &'a mut dyn FnMut(usize) -> Result<(), JobError>;

pub(super) struct Checkpoint {
    pub(super) snapshot: Arc<Snapshot>,
    pub(super) idx: File,
    pub(super) acknowledged: Lengths,
    /// What the file system said, which is the same unless something else has changed the files.
    pub(super) found: Lengths,
}

#[derive(Clone, Copy)]
pub(super) struct Lengths {
    pub(super) dat: u64,
    pub(super) idx: u64,
}

impl Volume {
    pub(super) fn checkpoint(&self) -> Result<Checkpoint, JobError> {
        self.checkpoint_of(self.appender.lock().as_ref().ok_or(JobError::Closed(self.id()))?)
    }

    pub(super) fn checkpoint_of(&self, Appender { snapshot, .. }: &Appender) -> Result<Checkpoint, JobError> {
        self.refuse_in_mid_swap()?;
        let idx = self.files.disk().open(&self.files.idx_path()?, Open::Read)?;
        let acknowledged = {
            let contents = snapshot.contents.read();
            Lengths { dat: contents.dat_len, idx: contents.idx_len }
        };
        let dat = snapshot.dat.local().ok().map(File::stat).transpose()?;
        let found = Lengths { dat: dat.map_or(acknowledged.dat, |stat| stat.len), idx: idx.stat()?.len };
        Ok(Checkpoint { snapshot: snapshot.clone(), idx, acknowledged, found })
    }

    pub(super) fn refuse_if_suspect(&self) -> Result<(), JobError> {
        self.marks.lock().suspect.map_or(Ok(()), |doubt| Err(JobError::Suspect(self.id(), doubt)))
    }

    /// After a swap that could not be finished, the names may lead to one old file and one new.
    pub(super) fn refuse_in_mid_swap(&self) -> Result<(), JobError> {
        let halted = self.marks.lock().halted;
        if halted && self.files.is_swapping()? { Err(JobError::Halted(self.id())) } else { Ok(()) }
    }
}

impl Checkpoint {
    pub(super) fn dat(&self) -> Result<Dat, Tiered> {
        let file = self.snapshot.dat.local()?.clone();
        Ok(Dat::new(file, self.found.dat, self.snapshot.superblock))
    }

    pub(super) fn row_count(&self) -> u64 {
        self.acknowledged.idx.min(self.found.idx) / self.snapshot.width.row_len() as u64
    }

    pub(super) fn entries(&self) -> disk::Result<IndexFile> {
        let laps = self.snapshot.contents.read().laps.clone();
        Ok(IndexFile::new(&self.idx, self.snapshot.width)?.up_to(self.row_count()).with(laps))
    }

    /// The rows from number `first` on.
    pub(super) fn rows(&self, first: u64) -> disk::Result<Rows> {
        let (file, numbers) = (self.entries()?, first..self.row_count());
        let (mut in_order, mut previous) = (true, 0);
        file.for_each(numbers.clone(), |row| {
            in_order &= row.offset > previous;
            previous = row.offset;
        })?;
        if in_order {
            return Ok(Rows::Stored { file, numbers });
        }
        let mut rows = file.read(numbers)?;
        rows.retain(|row| row.record().is_some());
        rows.sort_by_key(|row| row.offset);
        rows.dedup();
        Ok(Rows::Sorted(rows))
    }
}

impl Snapshot {
    /// Whether `row` stored what a read of its needle gives now.
    pub(super) fn is_current(&self, row: Row) -> disk::Result<bool> {
        Ok(row.live().is_some() && self.blocking_entry(row.id)?.and_then(Entry::live) == row.live())
    }
}

/// The rows that have a record, in the order of those records: that is fastest to read, and the order of time.
pub(super) enum Rows {
    Stored {
        file: IndexFile,
        numbers: Range<u64>,
    },
    /// Only an index that a tool has sorted by id, or that has a tiered volume's deletes, is held in memory.
    Sorted(Vec<Row>),
}

impl Rows {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Stored { numbers, .. } => numbers.end.saturating_sub(numbers.start),
            Self::Sorted(rows) => rows.len() as u64,
        }
    }

    pub(super) fn read(&self, places: Range<u64>) -> disk::Result<Vec<Row>> {
        match self {
            Self::Stored { file, numbers } => {
                file.read(numbers.start + places.start..numbers.start + places.end)
            }
            Self::Sorted(rows) => Ok(rows[places.start as usize..places.end as usize].to_vec()),
        }
    }

    /// The places to read next, from `start`.
    pub(super) fn piece(&self, start: u64) -> Range<u64> {
        start..self.len().min(start + ROWS_AT_ONCE)
    }

    pub(super) fn for_each(
        &self,
        mut visit: impl FnMut(Row) -> Result<(), JobError>,
    ) -> Result<(), JobError> {
        let mut starts = (0..self.len()).step_by(ROWS_AT_ONCE as usize);
        starts.try_for_each(|start| self.read(self.piece(start))?.into_iter().try_for_each(&mut visit))
    }
}
