//! Watching each folder as a whole: that it is there and answers, and what `volume.toml`'s probe makes of it.

use std::{
    io::ErrorKind,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::verdicts::{Streak, Window};
use crate::{
    config::ProbeSettings,
    disk,
    store::{DiskLocation, Store},
};

const INTERVAL: Duration = Duration::from_secs(2);
pub(super) const HUNG: &str = "it does not answer";

#[derive(Clone, Copy)]
pub(super) enum Witness {
    Check,
    Probe,
}

#[derive(Default)]
pub(in crate::store) struct Vitals {
    /// What each [`Witness`] holds against the disk.
    failures: Mutex<[Option<String>; 2]>,
    /// The device has failed some volume or shard here.
    suspect: AtomicBool,
}

impl Vitals {
    pub(super) fn has_failed(&self) -> bool {
        self.failures.lock().iter().any(Option::is_some)
    }

    pub(super) fn failure(&self) -> Option<String> {
        self.failures.lock().iter().flatten().next().cloned()
    }

    pub(super) fn set_suspect(&self, suspect: bool) {
        self.suspect.store(suspect, Relaxed);
    }
}

impl Store {
    /// Starts tasks for each folder, which do nothing else, so that no long job passes for a hung disk.
    pub(crate) fn watch_disks(self: &Arc<Self>, settings: &ProbeSettings) {
        for location in &self.locations {
            tokio::spawn(self.clone().keep_checking(location.clone(), Streak::new(settings)));
            if settings.enabled {
                tokio::spawn(self.clone().keep_probing(location.clone(), settings.clone()));
            }
        }
    }

    async fn keep_checking(self: Arc<Self>, location: Arc<DiskLocation>, mut streak: Streak) {
        let mut cause = String::new();
        let mut note = |outcome: Result<(), String>| {
            let failed = streak.note(outcome.is_ok());
            cause = outcome.err().unwrap_or_else(|| cause.clone());
            self.testify(&location, Witness::Check, failed.then(|| cause.clone()));
        };
        loop {
            tokio::time::sleep(INTERVAL).await;
            let (store, checked) = (self.clone(), location.clone());
            let is_late = || note(Err(HUNG.to_owned()));
            let outcome = wait_out(move || store.check(&checked), [INTERVAL; 2], is_late).await;
            note(outcome);
        }
    }

    pub(super) fn check(&self, location: &DiskLocation) -> Result<(), String> {
        if !location.is_in_place().map_err(|error| error.to_string())? {
            return Err("the folder has been removed or unmounted".to_owned());
        }
        if location.measure().map_err(|error| error.to_string())? {
            self.announce_change();
        }
        // The system answers all that from memory, even for a device that has gone.
        let folder = &location.folder;
        match location.vitals.suspect.load(Relaxed).then(|| folder.disk.probe(&folder.data_dir)) {
            Some(Err(error)) if error.is_device_failure() => Err(error.to_string()),
            _ => Ok(()),
        }
    }

    async fn keep_probing(self: Arc<Self>, location: Arc<DiskLocation>, settings: ProbeSettings) {
        let mut window = Window::new(&settings, &location.settings.disk_type);
        let mut note =
            |latency| self.testify(&location, Witness::Probe, window.note(Instant::now(), latency));
        loop {
            let folder = location.folder.clone();
            let probe = move || {
                let started = Instant::now();
                folder.disk.probe(&folder.data_dir).map(|()| started.elapsed())
            };
            let mut was_late = false;
            let is_late = || {
                was_late = true;
                note(None);
            };
            match wait_out(probe, [settings.timeout, settings.interval], is_late).await {
                _ if was_late => {}
                // A full disk must stay listed, for the deletes and vacuums that will empty it.
                Err(error) if error.kind() == ErrorKind::StorageFull => {}
                outcome => note(outcome.inspect_err(|error| tracing::debug!("{error}")).ok()),
            }
            tokio::time::sleep(settings.interval).await;
        }
    }

    pub(super) fn testify(&self, location: &DiskLocation, witness: Witness, failure: Option<String>) {
        let (vitals, dir) = (&location.vitals, &location.settings.dir);
        let had_failed = vitals.has_failed();
        vitals.failures.lock()[witness as usize] = failure;
        match (had_failed, vitals.failure()) {
            (false, Some(cause)) => {
                tracing::error!("{dir:?} is out of service, with all that is in it: {cause}")
            }
            (true, None) => tracing::info!("{dir:?} is back in service"),
            _ => return,
        }
        self.announce_change();
    }
}

/// Runs `job` to its end, so that a hung disk ties up one thread and no more. Calls `is_late` after the first
/// of the two waits, and then after each of the second.
async fn wait_out<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
    [mut patience, then]: [Duration; 2],
    mut is_late: impl FnMut(),
) -> T {
    let mut job = pin!(disk::background(job));
    loop {
        match tokio::time::timeout(patience, &mut job).await {
            Ok(outcome) => return outcome,
            Err(_) => is_late(),
        }
        patience = then;
    }
}
