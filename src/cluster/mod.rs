//! Clients of the masters and of other volume servers.

mod dial;
mod locations;
mod masters;
mod peer;
mod peer_http;
mod push_gateway;
mod replica_request;
mod scout;
mod shards;

pub(crate) use dial::{Dialer, MAX_MESSAGE_LEN, flow};
pub(crate) use locations::Holder;
pub(crate) use masters::Masters;
pub(crate) use peer::Peer;
pub(crate) use peer_http::{PeerHttp, PeerRequest, PeerResponse};
pub(crate) use push_gateway::PushGateway;
pub(crate) use replica_request::{Forwarded, REQUEST_ID};
pub(crate) use scout::{Choice, GoBuild, Member, Program, Role, Scout};
pub(crate) use shards::{ShardHolders, ShardPeers, ShardRead, joined};

use std::time::Duration;

use crate::{config::ServerAddress, format::VolumeId};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClusterError {
    #[error("{server}: {}", describe(status))]
    Call { server: ServerAddress, status: Box<tonic::Status> },
    #[error("the master knows no place for volume {id}: {reason}")]
    NoHolder { id: VolumeId, reason: String },
}

impl ClusterError {
    /// For `map_err` on a gRPC call to `server`.
    pub(crate) fn calling(server: &ServerAddress) -> impl Fn(tonic::Status) -> Self {
        |status| Self::Call { server: server.clone(), status: Box::new(status) }
    }
}

/// Gives a call to `server` this much `patience`.
async fn within<T>(
    patience: Duration,
    server: &ServerAddress,
    call: impl Future<Output = Result<T, ClusterError>>,
) -> Result<T, ClusterError> {
    let late = |_| Err(ClusterError::calling(server)(tonic::Status::deadline_exceeded("no answer in time")));
    tokio::time::timeout(patience, call).await.unwrap_or_else(late)
}

/// A status says only "transport error" of a failed connection; the reason is at the end of its causes.
fn describe(status: &tonic::Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
