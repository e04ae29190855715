//! Telling whether the machine went down under the last server that used a folder.
//!
//! A killed process leaves its writes whole and in order, so only the ends of files need a look. A power cut
//! can leave holes anywhere in what the system had not yet written back.

use std::{path::PathBuf, sync::atomic::Ordering};

use super::{Folder, Result};

/// Names the boot during which a server has the folder. A clean stop removes it, and Go ignores it.
const MARKER: &str = "seaweed-volume.running";

impl Folder {
    /// To be called before any volume is loaded.
    pub(crate) fn examine_last_run(&self) -> Result<()> {
        let Some(boot) = self.disk.read_small(&self.marker())? else { return Ok(()) };
        if self.disk.system.boot().is_none_or(|this_boot| this_boot.as_bytes() != boot) {
            tracing::warn!(
                "the machine went down while {:?} was in use: checking its last writes",
                self.data_dir
            );
            self.power_cut.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Whether the machine went down under the server before this one.
    pub(crate) fn had_power_cut(&self) -> bool {
        self.power_cut.load(Ordering::Relaxed)
    }

    /// Has the next start look for torn writes again, because a volume could not be rid of its own.
    pub(crate) fn recovery_failed(&self) {
        self.unrecovered.fetch_or(self.had_power_cut(), Ordering::Relaxed);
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
