//! gRPC calls to another volume server, Go's or ours.

use std::time::Duration;

use futures_util::TryFutureExt;
use tonic::{Response, Status, Streaming, transport::Channel};

use super::{ClusterError, Dialer, MAX_MESSAGE_LEN, within};
use crate::{
    config::ServerAddress, proto::volume_server_pb::volume_server_client::VolumeServerClient,
    security::Sources,
};

/// A peer that is silent for this long has a hung disk, and would otherwise hold its caller for ever.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) type PeerClient = VolumeServerClient<Channel>;

#[derive(Clone)]
pub(crate) struct Peer {
    address: ServerAddress,
    client: PeerClient,
}

/// The messages of one streamed answer. Dropping it cancels the call.
pub(crate) struct PeerStream<T> {
    address: ServerAddress,
    messages: Streaming<T>,
}

impl Peer {
    /// A peer that the master named, over the connection that all short calls to it share.
    pub(crate) fn shared(dialer: &Dialer, address: &ServerAddress) -> Self {
        Self::over(dialer.channel(address), address)
    }

    /// A peer that a caller named as the source of a copy. It gets a connection of its own, which is made only
    /// to an address that is among the `allowed`.
    pub(crate) fn source(dialer: &Dialer, address: &ServerAddress, allowed: Sources) -> Self {
        Self::over(dialer.channel_within(address, allowed), address)
    }

    fn over(channel: Channel, address: &ServerAddress) -> Self {
        let client = PeerClient::new(channel).max_decoding_message_size(MAX_MESSAGE_LEN);
        Self { address: address.clone(), client }
    }

    /// Makes a call with one answer: `peer.call(|mut peer| async move { peer.ping(request).await })`.
    pub(crate) async fn call<T, F>(&self, call: impl FnOnce(PeerClient) -> F) -> Result<T, ClusterError>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        in_time(&self.address, call(self.client.clone())).await.map(Response::into_inner)
    }

    /// Like [`Peer::call`], for a streamed answer.
    pub(crate) async fn stream<T, F>(
        &self,
        call: impl FnOnce(PeerClient) -> F,
    ) -> Result<PeerStream<T>, ClusterError>
    where
        F: Future<Output = Result<Response<Streaming<T>>, Status>>,
    {
        Ok(PeerStream { address: self.address.clone(), messages: self.call(call).await? })
    }
}

impl<T> PeerStream<T> {
    /// `None` once the peer has ended the call with success.
    pub(crate) async fn next(&mut self) -> Result<Option<T>, ClusterError> {
        in_time(&self.address, self.messages.message()).await
    }
}

async fn in_time<T>(
    peer: &ServerAddress,
    step: impl Future<Output = Result<T, Status>>,
) -> Result<T, ClusterError> {
    within(PATIENCE, peer, step.map_err(ClusterError::calling(peer))).await
}
