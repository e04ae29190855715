//! Attaching tiered volumes to their back ends, and deleting their objects.
//!
//! Replicas share one object, so nothing else in the store ever deletes it: not a copy that replaces a replica,
//! nor the removal of a stray one, nor any error.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::{sync::Semaphore, task::JoinSet};

use super::{Mounted, Store};
use crate::{
    format::{RemoteFile, VolumeId},
    remote::{Backends, RemoteError},
    volume::{TierError, Volume, WriteError},
};

/// For each back end, so that one that hangs holds up only its own volumes.
const ATTACHING_AT_ONCE: usize = 32;
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

impl Store {
    pub(crate) fn backends(&self) -> &Arc<Backends> {
        &self.backends
    }

    pub(crate) async fn attach(&self, volume: &Arc<Volume>) -> Result<(), TierError> {
        volume.attach(&self.backends).await.inspect(|()| self.announce_change())
    }

    /// Attaches every tiered volume, now and as it is mounted, for as long as this is polled. For one caller.
    pub(crate) async fn keep_attaching(self: &Arc<Self>) -> Infallible {
        let mut tasks = JoinSet::new();
        let mut begun = HashMap::<VolumeId, Weak<Volume>>::new();
        let mut lanes = HashMap::<String, Arc<Semaphore>>::new();
        loop {
            while tasks.try_join_next().is_some() {}
            begun.retain(|_, volume| volume.strong_count() > 0);
            for (&id, Mounted { volume, .. }) in self.volumes().iter() {
                let Some(file) = volume.remote_file().filter(|_| volume.status().detached) else { continue };
                let volume = Arc::downgrade(volume);
                if begun.insert(id, volume.clone()).is_none_or(|earlier| !earlier.ptr_eq(&volume)) {
                    let lanes = lanes
                        .entry(file.backend_name())
                        .or_insert_with(|| Semaphore::new(ATTACHING_AT_ONCE).into());
                    tasks.spawn(self.clone().insist_on_attaching(volume, lanes.clone()));
                }
            }
            self.volumes_edited.notified().await;
        }
    }

    async fn insist_on_attaching(self: Arc<Self>, volume: Weak<Volume>, lanes: Arc<Semaphore>) {
        let mut delay = FIRST_RETRY_DELAY;
        loop {
            let lane = lanes.acquire().await;
            let Some(volume) = volume.upgrade() else { return };
            match self.attach(&volume).await {
                Ok(()) | Err(TierError::Write(WriteError::Closed(_))) => return,
                Err(error) if delay == FIRST_RETRY_DELAY => {
                    tracing::error!(
                        "tiered volume {} is not served until this is mended: {error}",
                        volume.id()
                    );
                }
                Err(_) => {}
            }
            drop((volume, lane));
            tokio::time::sleep(delay).await;
            delay = MAX_RETRY_DELAY.min(2 * delay);
        }
    }

    /// Only once no `.vif` here names it. A failure is logged with the key, which is then recorded nowhere else.
    pub(crate) async fn delete_object(&self, file: &RemoteFile, reason: &str) -> Result<(), RemoteError> {
        let outcome = async { self.backends.object(file)?.delete().await }.await;
        let (key, backend, len) = (&file.key, file.backend_name(), file.file_size);
        match &outcome {
            Ok(()) => tracing::info!("deleted {key:?} in {backend} ({len} bytes): {reason}"),
            Err(error) => {
                tracing::error!("{key:?} in {backend} ({len} bytes) must be deleted by hand: {error}")
            }
        }
        outcome
    }
}
