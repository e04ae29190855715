//! Reads of volumes that other servers hold.

use std::io;

use http::StatusCode;

use super::Node;
use crate::cluster::{ClusterError, PeerRequest, PeerResponse};
use crate::config::ServerAddress;
use crate::format::VolumeId;
use crate::metrics::requests::Event;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ProxyError {
    #[error("no other server is known to hold the volume")]
    Nowhere,
    #[error("cannot read from {0}: {1}")]
    Unreachable(ServerAddress, io::Error),
}

impl Node {
    /// Every server that the master lists for `volume`, this one included.
    pub(super) async fn holders(&self, volume: VolumeId) -> Result<Vec<ServerAddress>, ClusterError> {
        match self.masters.lookup(volume).await {
            Ok(holders) => Ok(holders.iter().map(|holder| holder.address.clone()).collect()),
            Err(ClusterError::NoHolder { .. }) => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// In random order, to spread the load.
    pub(crate) async fn other_holders(&self, volume: VolumeId) -> Vec<ServerAddress> {
        let mut holders = self.shuffled_holders(volume).await;
        let listed = holders.len();
        holders.retain(|holder| *holder != self.identity.address);
        if holders.is_empty() && listed > 0 {
            // The volume may have just moved away from here.
            self.masters.forget(volume);
            Event::NoOtherLocation.count();
        }
        holders
    }

    /// Sends a read to another server that holds `volume`.
    pub(crate) async fn ask_other_holder(
        &self,
        volume: VolumeId,
        request: &PeerRequest,
    ) -> Result<PeerResponse, ProxyError> {
        self.ask(volume, request, vec![self.identity.address.clone()]).await
    }

    /// The same, but it may be this server.
    pub(super) async fn ask_any_holder(
        &self,
        volume: VolumeId,
        request: &PeerRequest,
    ) -> Result<PeerResponse, ProxyError> {
        self.ask(volume, request, Vec::new()).await
    }

    /// Tries each holder in turn, then any new ones that the master names when asked afresh. A 404 may come
    /// from a server that the volume has left, so it counts only once the master has confirmed that server.
    async fn ask(
        &self,
        volume: VolumeId,
        request: &PeerRequest,
        mut tried: Vec<ServerAddress>,
    ) -> Result<PeerResponse, ProxyError> {
        let (mut outcome, mut denier) = (Err(ProxyError::Nowhere), None);
        for is_fresh in [false, true] {
            let holders = self.shuffled_holders(volume).await;
            if holders.is_empty() || denier.as_ref().is_some_and(|denier| holders.contains(denier)) {
                break;
            }
            for holder in holders {
                if tried.contains(&holder) {
                    continue;
                }
                tried.push(holder.clone());
                match self.holders.send(&holder, request).await {
                    Ok(response) if response.status == StatusCode::NOT_FOUND && !is_fresh => {
                        (outcome, denier) = (Ok(response), Some(holder));
                        break;
                    }
                    Ok(response) if response.status.is_server_error() => outcome = Ok(response),
                    Ok(response) => return Ok(response),
                    Err(error) => {
                        Event::ProxyFailed.count();
                        outcome = Err(ProxyError::Unreachable(holder, error));
                    }
                }
            }
            if !is_fresh {
                self.masters.forget(volume);
            }
        }
        outcome
    }

    async fn shuffled_holders(&self, volume: VolumeId) -> Vec<ServerAddress> {
        let holders = self.holders(volume).await;
        let mut holders = holders
            .inspect_err(|error| tracing::warn!("cannot look up volume {volume}: {error}"))
            .unwrap_or_default();
        fastrand::shuffle(&mut holders);
        holders
    }
}
