//! Asking other replicas for what a lost superblock said.
//!
//! Until then the volume is not in the heartbeat. Listed under a wrong replication, it would take writes that its
//! replicas never get, and the shell would take those for surplus copies.

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use crate::{
    cluster::{ClusterError, Peer},
    format::{ReplicaPlacement, Ttl, VolumeId},
    node::Node,
    proto::volume_server_pb::VolumeSyncStatusRequest,
    volume::Status,
};

const INTERVAL: Duration = Duration::from_secs(2);
/// After a power cut, the servers with the other replicas are starting too.
const TRIES: u32 = 4;

impl Node {
    pub(crate) async fn confirm_superblocks(self: Arc<Self>) {
        let mut tries = BTreeMap::new();
        loop {
            if tries.is_empty() {
                self.guess_seen.notified().await;
            }
            tokio::time::sleep(INTERVAL).await;
            let (volumes, before) = (self.store.volumes(), mem::take(&mut tries));
            let guessed = volumes.iter().filter(|(_, mounted)| {
                // With no records to show, a suspect volume would pass for an empty one.
                matches!(mounted.volume.status(), Status { guessed: true, suspect: None, .. })
            });
            for (&id, mounted) in guessed.filter(|_| self.is_registered()) {
                let (known, tried) = (self.ask_replicas(id).await, before.get(&id).unwrap_or(&0) + 1);
                match &known {
                    Ok((placement, _)) => {
                        tracing::info!("volume {id} has replication {placement}, as a replica says")
                    }
                    Err(_) if tried < TRIES => {
                        tries.insert(id, tried);
                        continue;
                    }
                    Err(error) => tracing::warn!(
                        "volume {id} gets replication {} and no TTL, as no replica says otherwise: {error}",
                        mounted.volume.placement()
                    ),
                }
                let volume = mounted.volume.clone();
                if let Err(error) = self.with_store(move |_| Ok(volume.end_guess(known.ok())?)).await {
                    tracing::error!("{error}");
                }
                self.store.announce_change();
            }
        }
    }

    async fn ask_replicas(&self, id: VolumeId) -> Result<(ReplicaPlacement, Ttl), ClusterError> {
        self.masters.forget(id);
        let mut failure = ClusterError::NoHolder { id, reason: "there is no other".to_owned() };
        for holder in self.masters.lookup(id).await?.iter().filter(|h| h.address != self.identity.address) {
            let (peer, request) =
                (Peer::shared(&self.dialer, &holder.address), VolumeSyncStatusRequest { volume_id: id.0 });
            match peer.call(|mut peer| async move { peer.volume_sync_status(request).await }).await {
                Ok(status) => {
                    // The list lacks this server, which a replicated write must find in it.
                    self.masters.forget(id);
                    return Ok((
                        status.replication.parse().unwrap_or_default(),
                        status.ttl.parse().unwrap_or_default(),
                    ));
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}
