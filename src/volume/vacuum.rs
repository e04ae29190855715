//! The steps of a vacuum, as the master orders them: compact, then commit or clean up.
//!
//! Reads never wait for any of it. Writes wait only at the end of the commit, for the last few changes to be
//! carried over and the files to be renamed.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::{
    Appender, DatFile, JobError, Marks, Note, Snapshot, Status, Volume, age,
    checkpoint::Pace,
    compact::{Compacted, Draft},
    dat::Dat,
    snapshot::Contents,
};
use crate::disk::{self, Open};

/// Catching up is repeated until a round has less than this to copy, since the last one makes writes wait.
const SHORT_ROUND_LEN: u64 = 256 << 10;
/// Writers that outrun the copy must not put off the commit for ever.
const MAX_ROUNDS: usize = 16;

#[derive(Default)]
pub(super) struct Vacuum {
    /// Held for the whole of each step, and taken before the appender's lock.
    compacted: Mutex<Option<Compacted>>,
    waiting_cleanups: AtomicUsize,
}

impl Status {
    /// The part of the stored bytes that a vacuum would free.
    pub(crate) fn garbage_ratio(&self) -> f64 {
        self.totals.deleted_bytes as f64 / self.totals.file_bytes.max(1) as f64
    }

    /// No less than what the live needles and their rows take.
    pub(super) fn live_len(&self) -> u64 {
        let overhead = self.superblock.version.record_len(0) + 8 + self.width.row_len() as u64;
        let (count, bytes) =
            (self.totals.files - self.totals.deleted, self.totals.file_bytes - self.totals.deleted_bytes);
        self.superblock.end() + bytes + count * overhead
    }
}

impl Volume {
    /// Writes the live needles to new files, which wait for [`Volume::commit_compaction`]. The volume need not
    /// be mounted: one that was just decoded is opened, compacted and committed in the same way.
    pub(crate) fn compact(&self, preallocate: u64, pace: Pace) -> Result<(), JobError> {
        let mut slot = self.vacuum_step()?;
        self.refuse_if_suspect()?;
        self.abandon(slot.take())?;
        let status = self.status();
        let (needed, free) = (status.live_len(), self.files.disk().space(&self.files.folder.data_dir)?.free);
        if free < needed {
            return Err(JobError::NoSpace { needed, free });
        }
        // Reserving room is a favour to later writes, and must not take what the copy itself needs.
        let preallocate = if preallocate <= (free - needed) / 2 { preallocate } else { 0 };

        let (checkpoint, draft) = {
            let mut appender = self.appender.lock();
            let checkpoint = self.checkpoint_of(self.changeable(&mut appender)?)?;
            checkpoint.dat()?;
            (checkpoint, Draft::create(&self.files, status.superblock, status.width))
        };
        let handles = draft.as_ref().map(Draft::handles).ok();
        let outcome = draft.map_err(JobError::from).and_then(|draft| {
            let mut pace = |bytes| self.refuse_if_unwanted().and_then(|()| pace(bytes));
            // The newest write may be among the garbage.
            age::confirm(&checkpoint)?;
            let compacted = draft.fill((self, &checkpoint), preallocate, &mut pace)?;
            self.files.sync_dirs()?;
            *slot = Some(compacted);
            Ok(())
        });
        outcome.inspect_err(|_| drop(self.abandon(handles)))
    }

    /// Puts the compacted files in place of the old ones, with every change that was made since.
    pub(crate) fn commit_compaction(&self) -> Result<(), JobError> {
        let mut slot = self.vacuum_step()?;
        let compacted = slot.take().ok_or(JobError::NotCompacted(self.id()))?;
        let handles = compacted.draft.handles();
        self.commit(compacted).inspect_err(|_| drop(self.abandon(handles)))
    }

    /// Stops a compaction that is under way, and removes its files.
    pub(crate) fn abandon_compaction(&self) -> Result<(), JobError> {
        self.vacuum.waiting_cleanups.fetch_add(1, Ordering::Relaxed);
        let mut slot = self.vacuum.compacted.lock();
        self.vacuum.waiting_cleanups.fetch_sub(1, Ordering::Relaxed);
        self.abandon(slot.take())
    }

    /// Keeps vacuums away for as long as the result is held.
    pub(super) fn vacuum_step(&self) -> Result<MutexGuard<'_, Option<Compacted>>, JobError> {
        self.vacuum.compacted.try_lock().ok_or(JobError::Busy(self.id()))
    }

    pub(super) fn changeable<'a>(
        &self,
        appender: &'a mut Option<Appender>,
    ) -> Result<&'a mut Appender, JobError> {
        let appender = appender.as_mut().ok_or(JobError::Closed(self.id()))?;
        self.refuse_if_suspect()?;
        if appender.idx.is_some() { Ok(appender) } else { Err(JobError::Halted(self.id())) }
    }

    fn refuse_if_unwanted(&self) -> Result<(), JobError> {
        if self.vacuum.waiting_cleanups.load(Ordering::Relaxed) > 0 {
            return Err(JobError::Cancelled);
        }
        match self.appender.try_lock().as_deref() {
            Some(None) => Err(JobError::Closed(self.id())),
            _ => Ok(()),
        }
    }

    /// The files' blocks are freed only when `open_files` goes, after writes have been let through again.
    fn abandon<T>(&self, open_files: T) -> Result<(), JobError> {
        let appender = self.appender.lock();
        // Once the volume is closed, the names may be those of its successor.
        let Marks { has_leftovers, suspect, .. } = *self.marks.lock();
        let outcome = match (appender.is_some(), has_leftovers) {
            (true, false) => self.files.abandon_swap(),
            (true, true) if suspect.is_none() => {
                self.files.set_leftovers_aside().map(|()| self.marks.lock().has_leftovers = false)
            }
            _ => Ok(()),
        };
        drop((appender, open_files));
        Ok(outcome?)
    }

    fn commit(&self, mut compacted: Compacted) -> Result<(), JobError> {
        for _ in 0..MAX_ROUNDS {
            if compacted.catch_up(&self.checkpoint()?)? < SHORT_ROUND_LEN {
                break;
            }
        }
        let mut appender = self.appender.lock();
        let appender = self.changeable(&mut appender)?;
        compacted.catch_up(&self.checkpoint_of(appender)?)?;
        compacted.check(&self.files)?;

        let before = self.status().dat_len;
        if let Err(error) =
            self.files.swap().map_err(JobError::from).and_then(|()| self.adopt(appender, compacted))
        {
            // Either pair of files holds everything, and loading finds out which one won.
            self.halt(appender);
            let _ = self.reload_into(appender);
            return Err(error);
        }
        tracing::info!("vacuumed volume {} from {before} to {} bytes", self.id(), self.status().dat_len);
        Ok(())
    }

    fn adopt(&self, appender: &mut Appender, compacted: Compacted) -> Result<(), JobError> {
        let Compacted { draft, index, .. } = compacted;
        let dat = self.files.disk().open(&self.files.in_data_dir("dat"), Open::Update)?;
        let idx = self.files.disk().open(&self.files.idx_path()?, Open::Update)?;
        let Status { width, modified_at, written, .. } = self.status();
        let contents = Contents {
            index: index.into(),
            laps: Default::default(),
            dat_len: draft.written.dat,
            idx_len: draft.written.idx,
            modified_at,
            written,
        };
        let snapshot = Arc::new(Snapshot {
            superblock: draft.superblock,
            width,
            dat: DatFile::Local(dat),
            contents: Arc::new(RwLock::new(contents)),
            lost_a_page: false.into(),
        });
        self.snapshot.store(snapshot.clone());
        retire(mem::replace(&mut appender.snapshot, snapshot), appender.idx.replace(idx));

        // The old note is void now, and the next writes must not be without one.
        let (entries, noted) = (draft.written.idx / width.row_len() as u64, self.marks.lock().noted.take());
        let index_was_lost = noted.is_some_and(|note| note.index_was_lost);
        let note = Note { dat_len: draft.written.dat, entries, written_at: written.at, index_was_lost };
        let dat = Dat::new(appender.snapshot.dat.local()?.clone(), note.dat_len, draft.superblock);
        note.replace(&self.files, &dat)?;
        self.marks.lock().noted = Some(note);
        Ok(())
    }
}

/// Closing a replaced file frees its blocks, which takes seconds. That must not fall to whichever download
/// happens to finish last, on a thread that serves the network.
fn retire(snapshot: Arc<Snapshot>, idx: Option<disk::File>) {
    let wait = move || {
        drop(idx);
        while Arc::strong_count(&snapshot) > 1 {
            thread::sleep(Duration::from_millis(20));
        }
    };
    // Without a thread, the files are simply closed here.
    let _ = thread::Builder::new().name("retire".to_owned()).spawn(wait);
}
