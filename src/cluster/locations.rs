//! Which servers hold a volume, as the master last said.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;

use super::{ClusterError, Masters};
use crate::{
    config::ServerAddress,
    format::VolumeId,
    proto::master_pb::{Location, LookupVolumeRequest},
};

/// A replica that has just been added misses the writes of this long at most, unless a failure comes first.
const MAX_AGE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub(crate) address: ServerAddress,
    /// Where clients reach it.
    pub(crate) public_url: String,
}

impl Holder {
    pub(super) fn of(location: Location) -> Option<Self> {
        let address = location.url.parse::<ServerAddress>().ok()?.with_grpc_port(location.grpc_port);
        Some(Self { address, public_url: location.public_url })
    }
}

/// Every replicated write reads it, so reading takes no lock. A change copies one of the parts.
#[derive(Default)]
pub(super) struct LocationCache([ArcSwap<HashMap<VolumeId, Answer>>; 32]);

impl LocationCache {
    fn part(&self, id: VolumeId) -> &ArcSwap<HashMap<VolumeId, Answer>> {
        &self.0[id.0 as usize % self.0.len()]
    }

    fn get(&self, id: VolumeId) -> Option<Arc<[Holder]>> {
        let part = self.part(id).load();
        part.get(&id).filter(|(learned, _)| learned.elapsed() < MAX_AGE).map(|(_, holders)| holders.clone())
    }

    fn set(&self, id: VolumeId, holders: Option<&Arc<[Holder]>>) {
        let now = Instant::now();
        self.part(id).rcu(|part| {
            let kept = part.iter().filter(|&(&other, (learned, _))| other != id && now - *learned < MAX_AGE);
            let new = holders.map(|holders| (id, (now, holders.clone())));
            kept.map(|(&id, answer)| (id, answer.clone())).chain(new).collect::<HashMap<_, _>>()
        });
    }
}

/// When the master said it, and what it said.
type Answer = (Instant, Arc<[Holder]>);

impl Masters {
    /// The servers that hold a volume, this one included. Never empty.
    pub(crate) async fn lookup(&self, id: VolumeId) -> Result<Arc<[Holder]>, ClusterError> {
        if let Some(holders) = self.locations.get(id) {
            return Ok(holders);
        }
        // The call's state is large, and would otherwise be part of every replicated write's.
        let holders = Box::pin(self.ask_for_holders(id)).await?;
        self.locations.set(id, Some(&holders));
        Ok(holders)
    }

    /// Makes the next [`Masters::lookup`] ask the master, after its last answer has proved wrong.
    pub(crate) fn forget(&self, id: VolumeId) {
        self.locations.set(id, None);
    }

    async fn ask_for_holders(&self, id: VolumeId) -> Result<Arc<[Holder]>, ClusterError> {
        let request =
            || LookupVolumeRequest { volume_or_file_ids: vec![id.to_string()], ..Default::default() };
        let reply = self.call(|mut master| async move { master.lookup_volume(request()).await }).await?;
        let found = reply.volume_id_locations.into_iter().next().unwrap_or_default();
        let holders: Arc<[Holder]> = found.locations.into_iter().filter_map(Holder::of).collect();
        if holders.is_empty() { Err(ClusterError::NoHolder { id, reason: found.error }) } else { Ok(holders) }
    }
}
