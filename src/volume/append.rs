//! Appending a batch of writes and deletes: the `.dat`, then the `.idx`, then the sync, and only then the index
//! that readers see.

use std::{sync::Arc, time::SystemTime};

use super::{
    Access, DatFile, Marks, Note, Snapshot, Volume, WriteError,
    age::time_of,
    dat::Dat,
    dat::{admits_any_cookie, is_tombstone},
};
use crate::{
    disk::{self, File},
    format::{
        Extent, Meta, NewNeedle, Row, Version,
        needle::{Head, Records, Remains, Tail},
    },
    index::Entry,
};

/// Keeps the search for a repeated id short, and a batch within one vectored write.
const MAX_BATCH_ROWS: usize = 256;

/// What a change must survive once it is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    /// A kill: the change is with the operating system.
    Written,
    /// A power cut too.
    Synced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Written {
    Stored,
    /// The same needle was there already.
    Unchanged,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Write,
    Delete,
    /// A delete that the volume's shards have taken, and that no mark stops.
    FollowDelete,
    /// A record from another replica, which may be either, and whose cookie is not in question.
    Replay,
}

pub(super) struct Change {
    pub(super) kind: Kind,
    pub(super) needle: NewNeedle,
    pub(super) durability: Durability,
}

/// The size in the index of the needle that was written or deleted, or `None` if there was nothing to do.
pub(super) type Outcome = Result<Option<u32>, WriteError>;

pub(super) struct Appender {
    pub(super) snapshot: Arc<Snapshot>,
    /// `None` while the volume is halted or suspect.
    pub(super) idx: Option<File>,
    /// Append times rise strictly even if the clock does not, since peers resume copying from one.
    pub(super) last_append_ns: u64,
}

impl Volume {
    /// Carries out `changes` in order, and returns an outcome for each.
    pub(super) fn apply(&self, changes: &mut [Change]) -> Vec<Outcome> {
        let Some(appender) = &mut *self.appender.lock() else {
            return vec![Err(WriteError::Closed(self.id())); changes.len()];
        };
        if let Err(error) = self.start_note(appender) {
            tracing::warn!("volume {}: {error}", self.id());
        }
        let mut outcomes = Vec::with_capacity(changes.len());
        while outcomes.len() < changes.len() {
            let first = outcomes.len();
            let access = self.marks.lock().access();
            let mut batch = Batch::new(appender, changes.len() - first, self.files.disk().now());
            for change in &mut changes[first..] {
                if !batch.has_room_for(change) {
                    break;
                }
                outcomes.push(self.admit(change.kind, access).and_then(|()| batch.add(change)));
            }
            let is_synced = batch.sync;
            if let Err(error) = batch.commit() {
                let failed = outcomes[first..].iter_mut().filter(|outcome| outcome.is_ok());
                failed.for_each(|outcome| *outcome = Err(error.clone().into()));
                self.undo(appender, &error);
            } else if is_synced {
                self.note_synced_data(appender);
            }
            self.keep_index_paged(appender);
        }
        outcomes
    }

    /// A volume of Go's gets its note before our first change, or a power cut's tear of that would look like rot.
    fn start_note(&self, appender: &Appender) -> disk::Result<()> {
        let (marks, snapshot) = (*self.marks.lock(), &appender.snapshot);
        let (None, Ok(file)) = (marks.noted, snapshot.dat.local()) else { return Ok(()) };
        let ((dat_len, idx_len), entry_len) = (appender.lengths(), snapshot.width.row_len());
        // After a failure, it is left to the background sync.
        if marks.access() == Access::ReadOnly || marks.is_note_behind(idx_len, entry_len) {
            return Ok(());
        }
        let (entries, written_at) = (idx_len / entry_len as u64, snapshot.contents.read().written.at);
        let note = Note { dat_len, entries, written_at, index_was_lost: false };
        appender.sync()?;
        note.replace(&self.files, &Dat::new(file.clone(), dat_len, snapshot.superblock))?;
        self.marks.lock().noted = Some(note);
        Ok(())
    }

    /// Lets the note profit from a sync of the `.dat` that a client has asked for. Failing leaves it a lower bound.
    fn note_synced_data(&self, appender: &Appender) {
        let (noted, dat_len) = (self.marks.lock().noted, appender.lengths().0);
        if let Some(note) = noted.filter(|note| note.dat_len < dat_len && appender.idx.is_some()) {
            let _ = self.write_note(appender, Note { dat_len, ..note });
        }
    }

    /// Deletes are what frees space, so a full disk still takes them.
    fn admit(&self, kind: Kind, access: Access) -> Result<(), WriteError> {
        match (kind, access) {
            (Kind::Write | Kind::Replay, Access::Writable) if !self.files.folder.is_low_on_space() => Ok(()),
            (Kind::Delete, Access::Writable | Access::DeleteOnly) => Ok(()),
            (Kind::FollowDelete, _) if !self.marks.lock().is_frozen() => Ok(()),
            _ => Err(WriteError::ReadOnly(self.id())),
        }
    }

    /// Cuts off a failed batch. If whole records of it stayed behind a later, shorter one, the next start
    /// would take them for the newest changes; so if they cannot be cut off, nothing more is appended.
    fn undo(&self, appender: &mut Appender, cause: &disk::Error) {
        tracing::error!("volume {} could not append: {cause}", self.id());
        self.marks.lock().append_failed |= cause.is_device_failure();
        if let Err(error) = appender.cut_to_acknowledged() {
            tracing::error!(
                "volume {} takes no more writes, because an append cannot be undone: {error}",
                self.id()
            );
            self.halt(appender);
        }
    }
}

impl Appender {
    pub(super) fn sync(&self) -> disk::Result<()> {
        let Some(idx) = &self.idx else { return Ok(()) };
        self.snapshot.dat.local().map_or(Ok(()), File::sync)?;
        idx.sync()
    }

    /// What the note will say once the files are synced. `None` if it says so already, or is not to be written.
    pub(super) fn note_if_synced(&self, marks: &Marks) -> Option<Note> {
        let (contents, entry_len) = (self.snapshot.contents.read(), self.snapshot.width.row_len());
        marks.is_note_behind(contents.idx_len, entry_len).then(|| Note {
            dat_len: contents.dat_len,
            entries: contents.idx_len / entry_len as u64,
            written_at: contents.written.at,
            index_was_lost: marks.noted.is_some_and(|note| note.index_was_lost),
        })
    }

    pub(super) fn lengths(&self) -> (u64, u64) {
        let contents = self.snapshot.contents.read();
        (contents.dat_len, contents.idx_len)
    }

    pub(super) fn cut_to_acknowledged(&self) -> disk::Result<()> {
        let Some(idx) = &self.idx else { return Ok(()) };
        let (dat_len, idx_len) = self.lengths();
        idx.truncate(idx_len)?;
        self.snapshot.dat.local().map_or(Ok(()), |dat| dat.truncate(dat_len))?;
        self.sync()
    }
}

/// Changes to different needles that are written together, and fail together.
struct Batch<'a> {
    appender: &'a mut Appender,
    now: SystemTime,
    records: Records,
    rows: Vec<Row>,
    /// Where the next record goes.
    end: u64,
    sync: bool,
    /// Recovery gets every entry back from the `.dat`, but cannot tell writing an empty file from deleting one.
    needs_its_entries: bool,
}

impl<'a> Batch<'a> {
    fn new(appender: &'a mut Appender, expected: usize, now: SystemTime) -> Self {
        let expected = expected.min(MAX_BATCH_ROWS);
        let (records, rows) = (Records::with_capacity(expected), Vec::with_capacity(expected));
        Self {
            end: appender.lengths().0,
            appender,
            now,
            records,
            rows,
            sync: false,
            needs_its_entries: false,
        }
    }

    /// A second change to a needle waits for the next batch, where it finds the first in the index.
    fn has_room_for(&self, change: &Change) -> bool {
        self.rows.len() < MAX_BATCH_ROWS && self.rows.iter().all(|row| row.id != change.needle.id)
    }

    fn add(&mut self, Change { kind, needle, durability }: &mut Change) -> Outcome {
        let snapshot = &self.appender.snapshot;
        let existing = self.appender.entry_to_change(needle.id)?;
        // Also when there is nothing to do: the change that made it so may not have been synced.
        self.sync |= *durability == Durability::Synced;
        self.needs_its_entries |=
            needle.data_len() == 0 && !is_tombstone(needle.cookie, needle.checksum(), None);
        let deletes = needle.data_len() == 0 && is_tombstone(needle.cookie, needle.checksum(), existing);
        match (*kind, deletes) {
            (Kind::Write, _) | (Kind::Replay, false) => {
                if *kind == Kind::Write {
                    needle.inherit_ttl(snapshot.superblock.ttl);
                }
                // Uploading a needle with a TTL again renews it.
                let renews = *kind == Kind::Write && needle.meta().ttl.is_some();
                match existing.map(|entry| snapshot.has_already(needle, entry, renews)) {
                    Some(Ok(true)) => return Ok(None),
                    Some(Err(error)) if *kind == Kind::Write => return Err(error),
                    _ => {}
                }
                // Go lets tombstones pass the limit too, or a volume that has reached it could not be emptied.
                let version = snapshot.superblock.version;
                if self.end + version.record_len(needle.size(version)) > snapshot.width.max_volume_len() {
                    return Err(WriteError::Full(snapshot.width));
                }
                let extent = self.push(needle)?;
                self.rows.push(Row::put(needle.id, extent));
                Ok(Some(extent.size))
            }
            (Kind::Delete | Kind::FollowDelete, _) | (Kind::Replay, true) => {
                let Some(deleted) = existing.and_then(Entry::live) else { return Ok(None) };
                let tombstone_offset = match snapshot.dat {
                    DatFile::Local(_) => self.push(needle)?.offset,
                    DatFile::Remote(_) => 0,
                };
                self.rows.push(Row::delete(needle.id, tombstone_offset));
                Ok(Some(deleted.size))
            }
        }
    }

    fn push(&mut self, needle: &NewNeedle) -> Result<Extent, WriteError> {
        let Appender { snapshot, last_append_ns, .. } = self.appender;
        snapshot.dat.local()?;
        let version = snapshot.superblock.version;
        let extent = Extent { offset: self.end, size: needle.size(version) };
        let now_ns = self.now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
        *last_append_ns = now_ns.max(last_append_ns.saturating_add(1));
        self.records.push(needle, version, *last_append_ns);
        self.end = extent.end(version);
        Ok(extent)
    }

    fn commit(self) -> disk::Result<()> {
        let Appender { snapshot, idx: Some(idx), .. } = &*self.appender else { return Ok(()) };
        let (dat_len, idx_len) = self.appender.lengths();
        let row_bytes = snapshot.width.encode(&self.rows);
        let dat = snapshot.dat.local().ok();
        dat.map_or(Ok(()), |dat| dat.write(&self.records.into_pieces(), dat_len))?;
        idx.write(&[&row_bytes], idx_len)?;

        if self.sync {
            dat.map_or(Ok(()), File::sync)?;
            if dat.is_none() || self.needs_its_entries {
                idx.sync()?;
            }
        }
        if !self.rows.is_empty() {
            let mut contents = snapshot.contents.write();
            for (number, &row) in (idx_len / snapshot.width.row_len() as u64..).zip(&self.rows) {
                contents.index.apply(row);
                contents.laps.note(number, row, snapshot.width);
            }
            (contents.dat_len, contents.idx_len) = (self.end, idx_len + row_bytes.len() as u64);
            contents.modified_at = self.now;
            if self.rows.iter().any(|row| row.live().is_some()) {
                contents.written.advance(time_of(self.appender.last_append_ns));
            }
        }
        Ok(())
    }
}

impl Snapshot {
    /// Whether writing `new` over `existing` would change nothing but the time. An id keeps its cookie even
    /// after a delete, so that knowing the id alone is never enough to write to it.
    fn has_already(&self, new: &NewNeedle, existing: Entry, renews: bool) -> Result<bool, WriteError> {
        let (version, Extent { offset, size }) = (self.superblock.version, existing.extent);
        let dat = self.dat.local()?;
        let mut bytes = [0; Head::LEN];
        dat.read_exact(&mut bytes, offset)?;
        let head = match Head::parse_expected(&bytes, version, new.id, size) {
            Ok(head) if admits_any_cookie(&head) => return Ok(false),
            Ok(head) => head,
            Err(_) if size == 0 => return Ok(false),
            Err(_) if (Remains { bytes, version, id: new.id, size }).admits(new.cookie) => return Ok(false),
            Err(damage) => return Err(WriteError::Existing(damage)),
        };
        if head.cookie != new.cookie {
            return Err(WriteError::WrongCookie(new.cookie));
        }
        if existing.deleted || size == 0 || size != new.size(version) || renews {
            return Ok(false);
        }

        let tail = head.tail_range();
        let tail = dat.read_vec(offset + tail.start, (tail.end - tail.start) as usize)?;
        let Ok(tail) = Tail::parse(&head, tail.into()) else { return Ok(false) };
        let same_meta = Meta { last_modified: new.meta().last_modified, ..tail.meta } == *new.meta();
        if !(same_meta || version == Version::V1) || !new.checksum().matches(tail.checksum) {
            return Ok(false);
        }
        // Checksums can collide, and the stored data may have rotted.
        let mut at = offset + head.data_range().start;
        for piece in new.data().iter().flat_map(|piece| piece.chunks(disk::PIECE_LEN)) {
            if dat.read_vec(at, piece.len())? != piece {
                return Ok(false);
            }
            at += piece.len() as u64;
        }
        Ok(true)
    }
}
