//! The masters, and the calls that go to whichever of them leads.

use std::{sync::Arc, time::Duration};

use futures_util::TryFutureExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::{Response, Status, transport::Channel};

use super::{ClusterError, Dialer, MAX_MESSAGE_LEN, locations::LocationCache, within};
use crate::{
    config::ServerAddress,
    proto::master_pb::{
        GetMasterConfigurationRequest, GetMasterConfigurationResponse, PingRequest,
        VolumeMarkReadonlyRequest, seaweed_client::SeaweedClient,
    },
};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) type MasterClient = SeaweedClient<Channel>;

pub(crate) struct Masters {
    seeds: Vec<ServerAddress>,
    dialer: Arc<Dialer>,
    /// The master that takes our heartbeats, or last did.
    leader: Mutex<Option<ServerAddress>>,
    configuration: watch::Sender<Option<Arc<GetMasterConfigurationResponse>>>,
    pub(super) locations: LocationCache,
}

impl Masters {
    /// `seeds` must not be empty.
    pub(crate) fn new(seeds: Vec<ServerAddress>, dialer: Arc<Dialer>) -> Self {
        let configuration = watch::Sender::new(None);
        Self { seeds, dialer, leader: Mutex::default(), configuration, locations: LocationCache::default() }
    }

    pub(crate) fn seeds(&self) -> &[ServerAddress] {
        &self.seeds
    }

    pub(crate) fn leader(&self) -> Option<ServerAddress> {
        self.leader.lock().clone()
    }

    pub(crate) fn follow(&self, leader: &ServerAddress) {
        *self.leader.lock() = Some(leader.clone());
    }

    /// Our own record of a master, if `address` names one. Its gRPC port is not the caller's to choose.
    pub(crate) fn known(&self, address: &ServerAddress) -> Option<ServerAddress> {
        self.leader_first().into_iter().find(|master| master == address)
    }

    /// Where to push metrics, and the tiering back ends. `None` until a master has answered.
    pub(crate) fn configuration(&self) -> watch::Receiver<Option<Arc<GetMasterConfigurationResponse>>> {
        self.configuration.subscribe()
    }

    /// Asks `master` for the [`Masters::configuration`], and returns a client with a connection of its own.
    pub(crate) async fn connect(&self, master: &ServerAddress) -> Result<MasterClient, ClusterError> {
        let mut client = client(self.dialer.own_channel(master));
        let configuration =
            answer(master, client.get_master_configuration(GetMasterConfigurationRequest {})).await?;
        self.configuration.send_replace(Some(Arc::new(configuration)));
        Ok(client)
    }

    /// Returns the time on that master's clock.
    pub(crate) async fn ping(&self, master: &ServerAddress) -> Result<i64, ClusterError> {
        let reply = answer(master, client(self.dialer.channel(master)).ping(PingRequest::default())).await?;
        Ok(reply.start_time_ns)
    }

    pub(crate) async fn mark_read_only(&self, notice: VolumeMarkReadonlyRequest) -> Result<(), ClusterError> {
        let notice = &notice;
        self.call(|mut master| async move { master.volume_mark_readonly(notice.clone()).await })
            .await
            .map(drop)
    }

    /// Makes a call on the leader. If that fails, the others are tried, since one of them may lead by now.
    pub(super) async fn call<T, F>(&self, call: impl Fn(MasterClient) -> F) -> Result<T, ClusterError>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let masters = self.leader_first();
        let ask = |master| answer(master, call(client(self.dialer.channel(master))));
        let first_failure = match ask(&masters[0]).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        for master in &masters[1..] {
            if let Ok(reply) = ask(master).await {
                return Ok(reply);
            }
        }
        Err(first_failure)
    }

    fn leader_first(&self) -> Vec<ServerAddress> {
        let leader = self.leader();
        let others = self.seeds.iter().filter(|&seed| Some(seed) != leader.as_ref());
        leader.iter().chain(others).cloned().collect()
    }
}

fn client(channel: Channel) -> MasterClient {
    SeaweedClient::new(channel).max_decoding_message_size(MAX_MESSAGE_LEN)
}

async fn answer<T>(
    master: &ServerAddress,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, ClusterError> {
    within(CALL_TIMEOUT, master, call.map_err(ClusterError::calling(master))).await.map(Response::into_inner)
}
