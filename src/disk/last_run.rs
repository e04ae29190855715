//! Telling whether the machine went down under the last server that used a folder.
//!
//! A killed process leaves its writes whole and in order, so only the ends of files need a look. A power cut
//! can leave holes anywhere in what the system had not yet written back.

use std::{
    ops::Range,
    path::PathBuf,
    sync::atomic::Ordering,
    time::{Duration, SystemTime},
};

use super::{Folder, Result};

/// Names the boot during which a server has the folder. A clean stop removes it, and Go ignores it.
const MARKER: &str = "seaweed-volume.running";
/// Linux starts to write data back after 30 s, unless told otherwise. This allows for a slow disk on top.
const WRITE_BACK_TIME: Duration = Duration::from_secs(120);

impl Folder {
    /// To be called before any volume is loaded.
    pub(crate) fn examine_last_run(&self) -> Result<()> {
        let Some(boot) = self.disk.read_small(&self.marker())? else { return Ok(()) };
        if self.disk.system.boot().is_some_and(|this_boot| this_boot.as_bytes() == boot) {
            return Ok(());
        }
        let mut last_write = None;
        for file in self.disk.list(&self.data_dir)?.iter().filter(|file| file.ends_with(".dat")) {
            last_write = last_write.max(self.disk.stat(&self.data_dir.join(file))?.map(|stat| stat.modified));
        }
        if let Some(last_write) = last_write {
            tracing::warn!(
                "the machine went down while {:?} was in use: checking its last writes",
                self.data_dir
            );
            let start = last_write.checked_sub(WRITE_BACK_TIME).unwrap_or(SystemTime::UNIX_EPOCH);
            let _ = self.power_cut.set(start..SystemTime::now().max(last_write));
        }
        Ok(())
    }

    /// When those writes were made that a power cut may have torn. Usually there are none.
    pub(crate) fn writes_at_risk(&self) -> Option<&Range<SystemTime>> {
        self.power_cut.get()
    }

    /// Has the next start look for torn writes again, because a volume could not be rid of its own.
    pub(crate) fn recovery_failed(&self) {
        self.unrecovered.fetch_or(self.power_cut.get().is_some(), Ordering::Relaxed);
    }

    /// To be called once the volumes are recovered, so that a crash before then has them checked again.
    pub(crate) fn begin_run(&self) -> Result<()> {
        if self.unrecovered.load(Ordering::Relaxed) {
            return Ok(());
        }
        self.disk.replace(&self.marker(), self.disk.system.boot().unwrap_or_default().as_bytes())
    }

    /// To be called once the volumes are synced.
    pub(crate) fn end_run(&self) -> Result<()> {
        if self.unrecovered.load(Ordering::Relaxed) {
            return Ok(());
        }
        self.disk.remove(&self.marker())?;
        self.disk.sync_dir(&self.data_dir)
    }

    fn marker(&self) -> PathBuf {
        self.data_dir.join(MARKER)
    }
}
