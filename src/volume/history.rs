//! A volume's records in the order in which they were appended, for those who follow or back it up.

use std::{ops::Range, sync::Arc, vec};

use bytes::Bytes;

use super::{
    JobError, Located, ReadError, Snapshot, Volume,
    checkpoint::{Checkpoint, Rows},
    read::Source,
};
use crate::{
    disk,
    format::{
        Extent, NeedleId, Row, Version,
        needle::{Damage, Head, Tail},
    },
};

/// The records of one pair of files. They stay readable through a vacuum.
#[derive(Clone)]
pub(crate) struct Records(Arc<Snapshot>);

/// A walk over the records that a volume had when it began.
pub(crate) struct History {
    volume: Arc<Volume>,
    checkpoint: Checkpoint,
    rows: Arc<Rows>,
    /// Rows that were read ahead, and the place of the one after them.
    ahead: vec::IntoIter<Row>,
    next: u64,
    only_current: bool,
}

impl Volume {
    pub(crate) fn records(&self) -> Records {
        Records(self.snapshot())
    }

    /// Every write and delete after the append time `since_ns`.
    pub(crate) async fn history(self: &Arc<Self>, since_ns: u64) -> Result<History, JobError> {
        let mut history = History::begin(self, None).await?;
        history.skip_through(since_ns).await?;
        Ok(history)
    }

    /// The writes that no later change has undone.
    pub(crate) async fn live_needles(self: &Arc<Self>) -> Result<History, JobError> {
        Ok(History { only_current: true, ..History::begin(self, None).await? })
    }
}

impl Records {
    pub(super) fn of(snapshot: Arc<Snapshot>) -> Self {
        Self(snapshot)
    }

    /// A caller takes its offsets from the `.idx`, where those past the limit have wrapped around.
    pub(crate) async fn unwrapped(&self, extent: Extent) -> Extent {
        let later = Extent { offset: extent.offset.saturating_add(self.0.width.max_volume_len()), ..extent };
        let is_later = later.offset < u64::MAX / 2 && self.holds(later) && self.head(extent).await.is_err();
        if is_later { later } else { extent }
    }

    /// A delete's offset may lead to the deleted needle, or to nothing at all.
    async fn is_without_tombstone(&self, row: Row, extent: Extent) -> Result<bool, ReadError> {
        if row.size >= 0 || !self.holds(extent) {
            return Ok(row.size < 0);
        }
        match self.head(extent).await {
            Err(ReadError::Damaged { .. }) => Ok(true),
            head => Ok(head?.id != row.id),
        }
    }

    pub(crate) fn version(&self) -> Version {
        self.0.superblock.version
    }

    pub(crate) fn holds(&self, extent: Extent) -> bool {
        extent.end(self.version()) <= self.0.contents.read().dat_len
    }

    pub(crate) async fn bytes(&self, range: Range<u64>) -> Result<Bytes, ReadError> {
        self.0.read(range.start, (range.end - range.start) as usize).await
    }

    /// The head at `extent`, which must agree on the size.
    pub(crate) async fn head(&self, Extent { offset, size }: Extent) -> Result<Head, ReadError> {
        let head = Head::parse(&self.0.read(offset, Head::LEN).await?, self.version());
        let head = head.and_then(|head| match head.size == size {
            true => Ok(head),
            false => Err(Damage::OtherNeedle { id: head.id, size: head.size }),
        });
        head.map_err(|damage| ReadError::Damaged { offset, damage })
    }

    /// All of the record at `extent` but its data.
    pub(crate) async fn ends(&self, extent: Extent) -> Result<(Head, Tail), ReadError> {
        let (head, offset) = (self.head(extent).await?, extent.offset);
        let range = head.tail_range();
        let tail = Tail::parse(&head, self.bytes(offset + range.start..offset + range.end).await?);
        Ok((head, tail.map_err(|damage| ReadError::Damaged { offset, damage })?))
    }

    pub(crate) fn locate(&self, id: NeedleId, extent: Extent) -> Located {
        self.0.clone().record_at(id, extent)
    }
}

impl History {
    /// Starts after the rows of an `earlier` checkpoint if that is of the same files, and else at the first.
    async fn begin(volume: &Arc<Volume>, earlier: Option<&Checkpoint>) -> Result<Self, JobError> {
        let (volume, earlier) = (volume.clone(), earlier.map(|at| (at.snapshot.clone(), at.row_count())));
        disk::background(move || {
            let checkpoint = volume.checkpoint()?;
            let seen = earlier.filter(|(snapshot, _)| Arc::ptr_eq(snapshot, &checkpoint.snapshot));
            let rows = Arc::new(checkpoint.rows(seen.map_or(0, |(_, rows)| rows))?);
            Ok(Self {
                volume,
                checkpoint,
                rows,
                ahead: vec::IntoIter::default(),
                next: 0,
                only_current: false,
            })
        })
        .await
    }

    pub(crate) fn records(&self) -> Records {
        Records(self.checkpoint.snapshot.clone())
    }

    /// Where the last of the records ends.
    pub(crate) fn end(&self) -> u64 {
        self.checkpoint.acknowledged.dat
    }

    /// The next row, and where its record is.
    pub(crate) async fn next(&mut self) -> Result<Option<(Row, Extent)>, JobError> {
        loop {
            while self.ahead.len() == 0 && self.next < self.rows.len() {
                let piece = self.rows.piece(self.next);
                self.next = piece.end;
                self.ahead = self.read(piece).await?.into_iter();
            }
            match self.ahead.next().and_then(|row| Some((row, row.record()?))) {
                Some((row, extent)) if self.records().is_without_tombstone(row, extent).await? => {}
                next => return Ok(next),
            }
        }
    }

    /// Goes on to what has been appended since this began. A vacuum renumbers the rows, so after one the place
    /// is found again by the last append time that was seen.
    pub(crate) async fn resume(self, seen_ns: u64) -> Result<Self, JobError> {
        let mut later = Self::begin(&self.volume, Some(&self.checkpoint)).await?;
        if !Arc::ptr_eq(&later.checkpoint.snapshot, &self.checkpoint.snapshot) {
            later.skip_through(seen_ns).await?;
        }
        Ok(later)
    }

    async fn skip_through(&mut self, since_ns: u64) -> Result<(), JobError> {
        // Records before version 3 have no time, and 0 must still mean all of them.
        let mut later = if since_ns == 0 { 0 } else { self.rows.len() };
        while self.next < later {
            let middle = self.next.midpoint(later);
            match self.append_time_from(middle..later).await? {
                Some(at) if at <= since_ns => self.next = middle + 1,
                _ => later = middle,
            }
        }
        Ok(())
    }

    /// Of the first of these rows that has a record of its own.
    async fn append_time_from(&self, places: Range<u64>) -> Result<Option<u64>, JobError> {
        for place in places {
            for row in self.read(place..place + 1).await? {
                let Some(extent) = row.record() else { continue };
                if !self.records().is_without_tombstone(row, extent).await? {
                    return Ok(Some(self.records().ends(extent).await?.1.append_at_ns));
                }
            }
        }
        Ok(None)
    }

    async fn read(&self, places: Range<u64>) -> disk::Result<Vec<Row>> {
        let (rows, snapshot, only_current) =
            (self.rows.clone(), self.checkpoint.snapshot.clone(), self.only_current);
        let read = move || {
            let mut wanted = Vec::new();
            for row in rows.read(places)? {
                if !only_current || snapshot.is_current(row)? {
                    wanted.push(row);
                }
            }
            Ok(wanted)
        };
        self.volume.files.disk().run(read).await
    }
}
