//! Taking a volume out of service when its files fail or go, and putting it back when they work again.
//!
//! Requests only leave a note that they have failed. What follows is decided here, by trying the files.

use std::{io::ErrorKind, mem, path::Path};

use super::{Appender, Marks, Snapshot, Volume};
use crate::disk::{self, Fault, Open};

impl Volume {
    /// Whether a request has failed in a way that [`Volume::examine`] should look into. Never waits for the disk.
    pub(crate) fn has_failed_a_request(&self) -> bool {
        let Marks { append_failed, fault, .. } = *self.marks.lock();
        fault.is_none()
            && (append_failed || self.snapshot.load().dat.local().is_ok_and(disk::File::has_failed_a_read))
    }

    /// Takes the volume out of service if it should be, and says whether it did.
    pub(crate) fn examine(&self) -> bool {
        let is_out = self.marks.lock().fault.is_some();
        // Most looks find nothing, and must not hold up writes. But only the lock rules out a vacuum's renames.
        if is_out || !(self.has_failed_a_request() || self.fault_in(&self.snapshot()).is_some()) {
            return false;
        }
        let Some(appender) = &mut *self.appender.lock() else { return false };
        let fault = self.fault_in(&appender.snapshot).or_else(|| {
            let append_failed = mem::take(&mut self.marks.lock().append_failed);
            let error = append_failed.then(|| self.try_appending(appender).err()).flatten()?;
            error.is_device_failure().then_some(Fault::Unwritable)
        });
        if let Some(fault) = fault {
            tracing::error!("volume {} is out of service, and its files are left alone: {fault}", self.id());
            let _ = appender.sync();
            self.halt(appender);
            let mut marks = self.marks.lock();
            (marks.fault, marks.append_failed) = (Some(fault), false);
        }
        fault.is_some()
    }

    /// Loads a halted volume again if its files look as if they would now work, and says whether that changed it.
    pub(crate) fn revive(&self) -> bool {
        let Some(appender) = &mut *self.appender.lock() else { return false };
        let before = *self.marks.lock();
        if !before.halted || !self.may_work(&appender.snapshot, before.fault).unwrap_or(false) {
            return false;
        }
        // A failure has been logged, and leaves the volume halted.
        let _ = self.reload_into(appender);
        let after = *self.marks.lock();
        match (after.halted, before.fault.is_some() && after.fault.is_none()) {
            (false, _) => tracing::info!("volume {} is back in service", self.id()),
            (true, true) => tracing::info!("volume {} is back in service, for reads", self.id()),
            (true, false) => return false,
        }
        true
    }

    fn fault_in(&self, snapshot: &Snapshot) -> Option<Fault> {
        let (disk, len) = (self.files.disk(), snapshot.contents.read().dat_len);
        // A swap that broke off has replaced the files by our own doing, and loading finishes it.
        let halted = self.marks.lock().halted;
        if halted && self.files.is_swapping().unwrap_or(false) {
            return None;
        }
        let of_dat = |dat| disk.fault_of(dat, &self.files.in_data_dir("dat"), len);
        snapshot.dat.local().ok().and_then(of_dat).or_else(|| {
            // A volume on a read-only disk may never have had an `.idx`.
            let is_frozen = self.marks.lock().is_frozen();
            let has_rows = snapshot.contents.read().idx_len > 0 || !is_frozen;
            let is_there = self.files.idx_path().and_then(|path| disk.exists(&path));
            (has_rows && matches!(is_there, Ok(false))).then_some(Fault::Removed)
        })
    }

    /// Leaves the volume halted if the trial cannot be undone.
    fn try_appending(&self, appender: &mut Appender) -> disk::Result<()> {
        let (dat_len, idx_len) = appender.lengths();
        let Some(idx) = &appender.idx else { return self.try_files_by_name() };
        let grown = appender.snapshot.dat.local().map_or(Ok(()), |dat| dat.try_growing(dat_len));
        grown.and_then(|()| idx.try_growing(idx_len)).inspect_err(|_| {
            if appender.cut_to_acknowledged().is_err() {
                self.halt(appender);
            }
        })
    }

    /// Cheap beside loading, which reads the whole index.
    fn may_work(&self, snapshot: &Snapshot, fault: Option<Fault>) -> disk::Result<bool> {
        let (disk, dat_len) = (self.files.disk(), snapshot.contents.read().dat_len);
        if fault.is_some() {
            if let Ok(dat) = snapshot.dat.local()
                && disk.successor(dat, &self.files.in_data_dir("dat"), dat_len)?.is_none()
            {
                return Ok(false);
            }
            let idx = disk.stat(&self.files.idx_path()?)?;
            if idx.is_none_or(|idx| idx.len < snapshot.contents.read().idx_len) {
                return Ok(false);
            }
        }
        match self.try_files_by_name() {
            // A file system that has turned read-only, or is full, can still be read.
            Err(error) if fault.is_some() => Ok(matches!(
                error.kind(),
                ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied | ErrorKind::StorageFull
            )),
            other => other.map(|()| true),
        }
    }

    /// The descriptors of a halted volume may be read-only, or those of a mount that has gone.
    fn try_files_by_name(&self) -> disk::Result<()> {
        let open = |path: &Path| self.files.disk().open_if_present(path, Open::Update);
        let tiered = self.marks.lock().tiered;
        let dat = if tiered { None } else { open(&self.files.in_data_dir("dat"))? };
        let files = [dat, open(&self.files.idx_path()?)?];
        files.iter().flatten().try_for_each(|file| file.try_growing(file.stat()?.len))
    }
}
