//! What this server does as part of a cluster. HTTP and gRPC both come here with parsed requests.

mod admin;
mod chunks;
mod compat;
mod completion;
mod copy;
mod erasure;
mod fetch;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod healing;
mod heartbeat;
mod jobs;
mod manifest;
mod monitoring;
mod needles;
mod proxy;
mod replicate;
mod tiers;
mod transfer;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

pub(crate) use admin::NewVolume;
pub(crate) use chunks::{ChunkError, Chunks};
pub(crate) use compat::{CompatReport, Compatibility};
pub(crate) use copy::{CopyError, CopyOrder};
pub(crate) use erasure::{ShardCopy, ShardScrub};
pub(crate) use fetch::{FetchError, FetchOrder};
pub(crate) use heartbeat::DuplicateFolders;
pub(crate) use manifest::{Manifest, ManifestError};
pub(crate) use proxy::ProxyError;
pub(crate) use replicate::{Reach, ReplicationError};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::healing::{Healer, Verifier};
use crate::{
    cluster::{ClusterError, Dialer, Masters, PeerHttp, Scout, ShardPeers},
    config::{MaintenanceSettings, SEAWEEDFS_VERSION, ServerAddress, Settings, VERSION},
    disk,
    remote::Mounts,
    security::{Security, Sources},
    store::{Store, StoreError},
    volume::{JobError, ReadError, WriteError},
};

pub(crate) struct Node {
    identity: Identity,
    store: Arc<Store>,
    masters: Arc<Masters>,
    shard_peers: Arc<ShardPeers>,
    healer: Arc<Healer>,
    holders: PeerHttp,
    replicas: PeerHttp,
    /// For those that a caller names, not the master.
    named_replicas: PeerHttp,
    mounts: Arc<Mounts>,
    dialer: Arc<Dialer>,
    /// Where a caller may have us copy from.
    sources: Sources,
    maintenance: MaintenanceSettings,
    compat: Arc<Compatibility>,
    registered: AtomicBool,
    backends_learned: Notify,
    /// A heartbeat has left out a volume whose superblock is a guess.
    guess_seen: Notify,
    leaving: CancellationToken,
}

/// How the cluster knows this server.
pub(crate) struct Identity {
    pub(crate) address: ServerAddress,
    pub(crate) public_url: String,
    pub(crate) id: String,
    pub(crate) data_center: String,
    pub(crate) rack: String,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NodeError {
    #[error("volume server {0} is in maintenance mode")]
    Maintenance(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Copy(#[from] CopyError),
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error(transparent)]
    Move(#[from] tiers::MoveError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

impl Node {
    pub(crate) fn new(
        settings: &Settings,
        store: Arc<Store>,
        dialer: Arc<Dialer>,
        keys: Arc<Security>,
        scout: Arc<Scout>,
    ) -> Self {
        let Settings { network, cluster, maintenance, security, .. } = settings;
        let identity = Identity {
            address: network.address(),
            public_url: network.public_url.clone(),
            id: cluster.id.clone(),
            data_center: cluster.data_center.clone(),
            rack: cluster.rack.clone(),
        };
        let sources = Sources::allowed(&network.ip, security.allow_untrusted_remote_endpoints);
        let masters = Arc::new(Masters::new(cluster.masters.clone(), dialer.clone()));
        let shard_peers = Arc::new(ShardPeers::new(network.address(), masters.clone(), dialer.clone()));
        Self {
            compat: Compatibility::new(scout, masters.clone(), dialer.clone(), store.clone()),
            healer: Healer::new(
                maintenance.self_heal,
                network.address(),
                store.clone(),
                masters.clone(),
                shard_peers.clone(),
                dialer.clone(),
                keys,
            ),
            shard_peers,
            identity,
            store,
            masters,
            holders: PeerHttp::for_reads(dialer.clone()),
            replicas: PeerHttp::for_changes(dialer.clone(), Sources::Any),
            named_replicas: PeerHttp::for_changes(dialer.clone(), sources),
            mounts: Mounts::new(security.allow_untrusted_remote_endpoints),
            dialer,
            sources,
            maintenance: maintenance.clone(),
            registered: AtomicBool::new(false),
            backends_learned: Notify::new(),
            guess_seen: Notify::new(),
            leaving: CancellationToken::new(),
        }
    }

    /// Starts all that the node does without being asked, except for the heartbeat.
    pub(crate) fn start_chores(self: &Arc<Self>) {
        tokio::spawn(self.clone().tend_tiers());
        tokio::spawn(self.clone().confirm_superblocks());
        tokio::spawn(self.clone().restore_indexes());
        tokio::spawn(self.clone().catch_up_with_deletes());
        tokio::spawn(self.compat.clone().keep_current());
        self.start_scrubbers();
        for location in self.store.locations() {
            let verifier = Verifier {
                store: self.store.clone(),
                location: location.clone(),
                masters: self.masters.clone(),
                dialer: self.dialer.clone(),
                address: self.identity.address.clone(),
                asks_replicas: self.maintenance.self_heal,
            };
            tokio::spawn(verifier.run());
        }
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.identity
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn masters(&self) -> &Masters {
        &self.masters
    }

    pub(crate) fn compat(&self) -> &Compatibility {
        &self.compat
    }

    /// The Go release that we stand in for, as it names itself: `8000GB 4.48`.
    pub(crate) fn release(&self) -> String {
        format!("{} {SEAWEEDFS_VERSION}", self.compat.last_width().build_name())
    }

    /// The release, and our own version where Go has its commit.
    pub(crate) fn version(&self) -> String {
        format!("{} seaweed-volume-{VERSION}", self.release())
    }

    /// Tells the master to forget this server, for good. Requests are still served.
    pub(crate) fn leave(&self) {
        self.leaving.cancel();
    }

    /// Whether a master takes our heartbeats at this moment.
    pub(crate) fn is_registered(&self) -> bool {
        self.registered.load(Ordering::Relaxed)
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.is_cancelled()
    }

    pub(crate) fn refuse_in_maintenance(&self) -> Result<(), NodeError> {
        match self.store.state().get().maintenance {
            true => Err(NodeError::Maintenance(self.identity.id.clone())),
            false => Ok(()),
        }
    }

    /// Runs one of the store's blocking operations. It runs to its end even if the caller goes away.
    pub(crate) async fn with_store<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, NodeError> {
        let store = self.store.clone();
        Ok(disk::background(move || operation(&store)).await?)
    }
}
