//! Writes and deletes that must reach every replica of a volume.
//!
//! The replicas are looked up before anything changes, the local copy changes first, and the others
//! then change in parallel. A client is told of success only when all of them have.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use http::{Method, StatusCode};

use super::{Node, NodeError, completion::to_completion};
use crate::cluster::{ClusterError, Forwarded, PeerHttp, PeerRequest};
use crate::config::ServerAddress;
use crate::format::{NewNeedle, VolumeId};
use crate::metrics::replication::{self, Failure, Operation};
use crate::metrics::requests::{Event, Work};
use crate::store::StoreError;
use crate::volume::{Durability, Written};

/// Far more than a receipt or an error message takes.
const ANSWER_BYTES: u64 = 64 * 1024;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReplicationError {
    #[error("replicating lookup failed for {0}: {1}")]
    Lookup(VolumeId, ClusterError),
    #[error("volume {0} not found on {1}")]
    NoVolume(VolumeId, String),
    #[error(
        "replicating operations [{listed}] is less than volume {volume} replication copy count [{needed}]"
    )]
    TooFewReplicas { volume: VolumeId, listed: usize, needed: usize },
    #[error("failed to write to local disk: {0}")]
    Local(#[from] NodeError),
    #[error("the request cannot be passed on: {0}")]
    Request(#[from] http::Error),
    #[error("failed to write to replicas for volume {volume}: [{}]: {error}", peer.http())]
    Replica { volume: VolumeId, peer: ServerAddress, error: io::Error },
}

/// A replica's 404 to a delete. It may also come from a server that the volume has left.
#[derive(Debug, thiserror::Error)]
#[error("it has no such file")]
struct NothingToDelete;

/// Which copies a change must reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Here,
    /// All that the master lists, whether or not one of them is here.
    Everywhere,
}

impl Node {
    /// A change that another server has `passed_on` goes no further.
    pub(crate) fn reach(&self, volume: VolumeId, passed_on: bool) -> Reach {
        let is_only_copy =
            self.copies(volume).map_or_else(|| self.store.encoded(volume).is_some(), |copies| copies == 1);
        if passed_on || is_only_copy { Reach::Here } else { Reach::Everywhere }
    }

    pub(crate) async fn write_here(
        &self,
        volume: VolumeId,
        needle: NewNeedle,
        durability: Durability,
    ) -> Result<Written, ReplicationError> {
        self.write_local_copy(volume, needle, durability).await.inspect(|_| replication::record_targets(0))
    }

    /// `md5`, unless empty, lets the replicas check the data as this server did.
    pub(crate) async fn write_everywhere(
        self: &Arc<Self>,
        volume: VolumeId,
        needle: NewNeedle,
        durability: Durability,
        md5: &str,
        forwarded: Forwarded,
    ) -> Result<Written, ReplicationError> {
        let (node, request) = (self.clone(), forwarded.write(&needle, md5)?);
        to_completion(async move {
            let (started, peers) = (Instant::now(), node.replicas(volume).await?);
            let written = match node.copies(volume) {
                Some(_) => node.write_local_copy(volume, needle, durability).await?,
                None => Written::Stored,
            };
            let _timer = Work::WriteToReplicas.start();
            // Also when nothing changed here: this may be the retry of a write that a replica missed.
            let sent = node.fan_out(Operation::Write, volume, peers, &request, started).await;
            sent.map(|()| written).inspect_err(|_| Event::ReplicaWriteFailed.count())
        })
        .await
    }

    pub(crate) async fn delete_here(
        &self,
        volume: VolumeId,
        tombstone: NewNeedle,
        durability: Durability,
    ) -> Result<(), ReplicationError> {
        self.delete(volume, tombstone, durability).await?;
        replication::record_targets(0);
        Ok(())
    }

    /// There is no `tombstone` if the file is already gone here. It may be gone from other replicas too.
    pub(crate) async fn delete_everywhere(
        self: &Arc<Self>,
        volume: VolumeId,
        tombstone: Option<NewNeedle>,
        durability: Durability,
        forwarded: Forwarded,
    ) -> Result<(), ReplicationError> {
        let (node, request) = (self.clone(), forwarded.delete()?);
        to_completion(async move {
            let (started, peers) = (Instant::now(), node.replicas(volume).await?);
            if let Some(tombstone) = tombstone {
                node.delete(volume, tombstone, durability).await?;
            }
            node.fan_out(Operation::Delete, volume, peers, &request, started).await
        })
        .await
    }

    /// How many copies a volume must have, if one of them is here.
    fn copies(&self, volume: VolumeId) -> Option<usize> {
        self.store.volume(volume).ok().map(|volume| volume.placement().copies())
    }

    async fn write_local_copy(
        &self,
        volume: VolumeId,
        needle: NewNeedle,
        durability: Durability,
    ) -> Result<Written, ReplicationError> {
        let _timer = Work::WriteToLocalDisk.start();
        self.write(volume, needle, durability).await.map_err(|error| {
            Event::LocalWriteFailed.count();
            match error {
                NodeError::Store(StoreError::NotFound(_)) => {
                    ReplicationError::NoVolume(volume, self.identity.address.http())
                }
                error => error.into(),
            }
        })
    }

    /// The other servers that hold `volume`, provided that no copy is missing from the master's list.
    async fn replicas(&self, volume: VolumeId) -> Result<Vec<ServerAddress>, ReplicationError> {
        let needed = self.copies(volume);
        let mut listed =
            self.holders(volume).await.map_err(|error| ReplicationError::Lookup(volume, error))?;
        if listed.len() < needed.unwrap_or(1) {
            // The missing copy may have registered since the list was cached.
            self.masters.forget(volume);
            listed = self.holders(volume).await.map_err(|error| ReplicationError::Lookup(volume, error))?;
        }
        let count = listed.len();
        listed.retain(|holder| *holder != self.identity.address);
        match needed {
            Some(needed) if count < needed => {
                Err(ReplicationError::TooFewReplicas { volume, listed: count, needed })
            }
            None if listed.is_empty() => {
                Err(ReplicationError::NoVolume(volume, self.identity.address.http()))
            }
            _ => Ok(listed),
        }
    }

    async fn fan_out(
        &self,
        operation: Operation,
        volume: VolumeId,
        peers: Vec<ServerAddress>,
        request: &PeerRequest,
        started: Instant,
    ) -> Result<(), ReplicationError> {
        replication::record_targets(peers.len());
        let mut failures = self.send_to_all(&peers, request).await;
        if !failures.is_empty() {
            // A replica that has moved is no failure: its successor takes the change instead.
            self.masters.forget(volume);
            if let Ok(mut current) = Box::pin(self.replicas(volume)).await
                && failures.iter().all(|(peer, error)| had_nothing(error) || !current.contains(peer))
            {
                current.retain(|peer| !peers.contains(peer));
                failures = Box::pin(self.send_to_all(&current, request)).await;
            }
        }
        let failure = failures.into_iter().rfind(|(_, error)| !had_nothing(error));
        let outcome = failure.as_ref().map_or(Ok(()), |(_, error)| Err(classify(error)));
        replication::record(operation, started.elapsed(), outcome);
        failure.map_or(Ok(()), |(peer, error)| Err(ReplicationError::Replica { volume, peer, error }))
    }

    async fn send_to_all(
        &self,
        peers: &[ServerAddress],
        request: &PeerRequest,
    ) -> Vec<(ServerAddress, io::Error)> {
        let results = join_all(peers.iter().map(|peer| send_to(&self.replicas, peer, request))).await;
        peers
            .iter()
            .zip(results)
            .filter_map(|(peer, result)| result.err().map(|error| (peer.clone(), error)))
            .collect()
    }
}

pub(super) async fn send_to(
    client: &PeerHttp,
    peer: &ServerAddress,
    request: &PeerRequest,
) -> io::Result<()> {
    let response = client.send(peer, request).await?;
    let (status, answer) = (response.status, response.body.collect(ANSWER_BYTES).await?);
    if status.is_success() {
        return Ok(());
    } else if status == StatusCode::NOT_FOUND && request.method == Method::DELETE {
        return Err(io::Error::other(NothingToDelete));
    }
    let answer: serde_json::Value = serde_json::from_slice(&answer).unwrap_or_default();
    Err(io::Error::other(answer["error"].as_str().map_or_else(|| status.to_string(), str::to_owned)))
}

fn had_nothing(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<NothingToDelete>())
}

fn classify(error: &io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::TimedOut => Failure::Timeout,
        io::ErrorKind::ConnectionRefused => Failure::ConnectionRefused,
        _ => Failure::ServerError,
    }
}
