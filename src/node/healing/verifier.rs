//! The background verification of one disk's suspect volumes, one at a time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout_at};

use super::replica_indexes::ReplicaIndexes;
use crate::{
    cluster::{Dialer, Masters},
    config::ServerAddress,
    disk,
    format::{ReplicaPlacement, VolumeId},
    store::{DiskLocation, Mounted, Store},
    volume::{self, Doubt, JobError, Volume, Witnesses},
};

/// After a power cut, the servers with the other replicas are starting too.
const PATIENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Between looks for replicas, which cost a request each.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// Between verifications that have had all that there is to ask, each of which reads the volume.
const REST: Duration = Duration::from_secs(3600);

pub(in crate::node) struct Verifier {
    pub(in crate::node) store: Arc<Store>,
    pub(in crate::node) location: Arc<DiskLocation>,
    pub(in crate::node) masters: Arc<Masters>,
    pub(in crate::node) dialer: Arc<Dialer>,
    pub(in crate::node) address: ServerAddress,
    pub(in crate::node) asks_replicas: bool,
}

/// How far the verification of one volume has come.
struct Case {
    volume: Arc<Volume>,
    since: Instant,
    due: Instant,
    pause: Duration,
    has_been_read: bool,
}

impl Verifier {
    pub(in crate::node) async fn run(self) {
        let mut cases = BTreeMap::<VolumeId, Case>::new();
        loop {
            let (volumes, mut before) = (self.store.volumes(), std::mem::take(&mut cases));
            for (&id, mounted) in
                volumes.iter().filter(|(_, mounted)| mounted.location.id == self.location.id)
            {
                let (volume, status) = (&mounted.volume, mounted.volume.status());
                if status.suspect.is_some() {
                    let is_same = |case: &Case| Arc::ptr_eq(&case.volume, volume);
                    let mut case = before.remove(&id).filter(is_same).unwrap_or_else(|| Case::new(volume));
                    if case.due <= Instant::now() {
                        self.advance(&mut case, mounted).await;
                    }
                    cases.extend(volume.status().suspect.map(|_| (id, case)));
                }
                if matches!(volume.status(), volume::Status { has_leftovers: true, suspect: None, .. }) {
                    let volume = volume.clone();
                    if let Err(error) = disk::background(move || volume::clear_leftovers(&volume)).await {
                        tracing::warn!("the leftovers of volume {id} stay: {error}");
                    }
                }
            }
            // The files of a volume that is deleted meanwhile must not stay open.
            drop((volumes, before));
            let suspicion = self.location.folder.suspicion.notified();
            match cases.values().map(|case| case.due).min() {
                Some(due) => drop(timeout_at(due, suspicion).await),
                None => suspicion.await,
            }
        }
    }

    async fn advance(&self, case: &mut Case, mounted: &Mounted) {
        let (volume, status) = (case.volume.clone(), case.volume.status());
        let has_replicas = status.superblock.placement != ReplicaPlacement::default() || status.guessed;
        let replicas = match self.asks_replicas && has_replicas {
            true => Some(
                ReplicaIndexes::fetch(&self.masters, &self.dialer, &self.address, &status, volume.id()).await,
            ),
            false => None,
        };
        let (is_awaited, is_overdue) = (matches!(replicas, Some(Err(_))), case.since.elapsed() >= PATIENCE);
        if let Some(Err(error)) = replicas.as_ref().filter(|_| is_overdue && status.verifying) {
            tracing::warn!("no replica of volume {} answers: {error}", volume.id());
        }
        let has_news =
            !is_awaited || !case.has_been_read || (is_overdue && status.suspect == Some(Doubt::Torn));
        let verify = move || {
            let witnesses = match &replicas {
                Some(Ok(replicas)) => Witnesses::Replicas(replicas),
                Some(Err(_)) if is_overdue => Witnesses::Overdue,
                Some(Err(_)) => Witnesses::Awaited,
                None => Witnesses::None,
            };
            volume::verify(&volume, witnesses)
        };
        let outcome = if has_news { disk::background(verify).await } else { Ok(status.suspect) };
        case.has_been_read |= outcome.is_ok();
        self.store.announce_change();

        let id = case.volume.id();
        let is_settled = match outcome {
            Ok(None) => {
                let (store, volume) = (self.store.clone(), case.volume.clone());
                disk::background(move || store.align_with_shards(&volume)).await;
                return tracing::info!("volume {id} is verified, and takes writes again");
            }
            Ok(Some(_)) => !is_awaited,
            Err(JobError::Closed(_) | JobError::Overtaken) => false,
            Err(error) => {
                tracing::error!("cannot verify volume {id}: {error}");
                is_overdue && !matches!(error, JobError::Replica(_))
            }
        };
        case.due = Instant::now() + if is_settled { REST } else { case.pause };
        case.pause = (case.pause * 2).min(if is_overdue { LONGEST_PAUSE } else { PATIENCE / 10 });
        if (is_settled || is_overdue) && status.verifying {
            case.volume.end_verification();
            if let Some(suspect) = mounted.suspect(&case.volume.status()) {
                tracing::error!("volume {id} stays read-only, because {suspect}");
            }
        }
    }
}

impl Case {
    fn new(volume: &Arc<Volume>) -> Self {
        let now = Instant::now();
        Self { volume: volume.clone(), since: now, due: now, pause: FIRST_PAUSE, has_been_read: false }
    }
}
