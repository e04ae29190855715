//! Encoded volumes as the cluster has them: their shards here, on peers, and in the parity of the others.

mod block;
mod catch_up;
mod copy;
pub(super) mod doubts;
mod indexes;
mod needles;
mod reader;
mod scrub;

use std::time::{Duration, Instant};

pub(super) use block::{BlockFinding, BlockRepair, pieces};
pub(crate) use copy::ShardCopy;
pub(super) use reader::{Means, Reader};
pub(crate) use scrub::ShardScrub;
use tokio_util::sync::CancellationToken;

use super::{Node, NodeError};
use crate::{
    format::VolumeName,
    store::{ShardJob, Store, StoreError},
};

impl Node {
    /// Runs a long job on a volume's shards, after any other. It is told to stop if the caller goes away.
    pub(crate) async fn with_shards<T: Send + 'static>(
        &self,
        name: VolumeName,
        work: impl FnOnce(&Store, &ShardJob, &CancellationToken) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, NodeError> {
        let (job, cancel) = (self.store.shard_job(name).await, CancellationToken::new());
        let _when_dropped = cancel.clone().drop_guard();
        self.with_store(move |store| work(store, &job, &cancel)).await
    }
}

/// While a shard is lost, every read of it fails. This keeps those from each asking the master where it is.
fn a_moment_ago() -> Option<Instant> {
    Instant::now().checked_sub(Duration::from_secs(1))
}
