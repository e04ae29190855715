//! The shards that other servers have: where they are, reading them, and passing deletes on to them.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tonic::Status;

use super::{ClusterError, Dialer, Holder, Masters, Peer, within};
use crate::{
    config::ServerAddress,
    format::{NeedleId, ShardId, Span, Version, VolumeId, VolumeName},
    proto::{
        master_pb::LookupEcVolumeRequest,
        volume_server_pb::{CopyFileRequest, VolumeEcBlobDeleteRequest, VolumeEcShardReadRequest},
    },
};

/// A client is waiting, so a peer gets less time than for a copy.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct ShardPeers {
    own_address: ServerAddress,
    masters: Arc<Masters>,
    dialer: Arc<Dialer>,
    /// A list is kept for as long as it works.
    known: Mutex<HashMap<VolumeId, Arc<Known>>>,
}

#[derive(Default)]
struct Known {
    holders: Mutex<Option<Arc<ShardHolders>>>,
    /// However many reads fail at once, one of them asks the master.
    asking: tokio::sync::Mutex<()>,
}

/// The other servers that have each shard of one volume.
pub(crate) struct ShardHolders {
    asked_at: Instant,
    by_shard: BTreeMap<ShardId, Vec<ServerAddress>>,
    /// Why the master did not answer, in which case these are the holders that it named before.
    pub(crate) failure: Option<String>,
}

/// One shard's part in the read of a needle.
#[derive(Clone, Copy)]
pub(crate) struct ShardRead {
    pub(crate) volume: VolumeId,
    /// A shard of another encode is refused. 0 takes any.
    pub(crate) encoded_at_ns: i64,
    pub(crate) span: Span,
    /// The needle, if the holder is to say whether it has been deleted.
    pub(crate) unless_deleted: Option<NeedleId>,
}

impl ShardHolders {
    pub(crate) fn of(&self, shard: ShardId) -> &[ServerAddress] {
        self.by_shard.get(&shard).map_or(&[], Vec::as_slice)
    }

    /// Each server once.
    pub(crate) fn all(&self) -> Vec<ServerAddress> {
        self.by_shard.values().flatten().fold(Vec::new(), |mut all, holder| {
            all.extend((!all.contains(holder)).then(|| holder.clone()));
            all
        })
    }
}

impl ShardPeers {
    pub(crate) fn new(own_address: ServerAddress, masters: Arc<Masters>, dialer: Arc<Dialer>) -> Self {
        Self { own_address, masters, dialer, known: Mutex::default() }
    }

    /// What the master said last, or says now if it has not been asked `since` then.
    pub(crate) async fn holders(&self, id: VolumeId, since: Option<Instant>) -> Arc<ShardHolders> {
        let known = self.known.lock().entry(id).or_default().clone();
        let last = || known.holders.lock().clone();
        let recent = || last().filter(|holders| Some(holders.asked_at) >= since);
        if let Some(holders) = recent() {
            return holders;
        }
        let _asking = known.asking.lock().await;
        if let Some(holders) = recent() {
            return holders;
        }
        let asked_at = Instant::now();
        let holders = Arc::new(match self.ask_master(id).await {
            Ok(by_shard) => ShardHolders { asked_at, by_shard, failure: None },
            // Dated now, so that those who have been waiting do not each wait for a dead master again.
            Err(error) => ShardHolders {
                asked_at: Instant::now(),
                by_shard: last().map(|holders| holders.by_shard.clone()).unwrap_or_default(),
                failure: Some(error.to_string()),
            },
        });
        *known.holders.lock() = Some(holders.clone());
        holders
    }

    async fn ask_master(&self, id: VolumeId) -> Result<BTreeMap<ShardId, Vec<ServerAddress>>, ClusterError> {
        let request = LookupEcVolumeRequest { volume_id: id.0 };
        let reply =
            self.masters.call(|mut master| async move { master.lookup_ec_volume(request).await }).await?;
        let shards = reply.shard_id_locations.into_iter().filter_map(|shard| {
            let holders = shard.locations.into_iter().filter_map(Holder::of).map(|holder| holder.address);
            Some((
                shard.shard_id.try_into().ok()?,
                holders.filter(|peer| *peer != self.own_address).collect(),
            ))
        });
        Ok(shards.collect())
    }

    /// Exactly the bytes asked for, or `None` if the holder knows the needle to be deleted.
    pub(crate) async fn read(
        &self,
        holder: &ServerAddress,
        read: ShardRead,
    ) -> Result<Option<Bytes>, ClusterError> {
        let ShardRead { volume, encoded_at_ns, span, unless_deleted } = read;
        let request = VolumeEcShardReadRequest {
            volume_id: volume.0,
            shard_id: span.shard.number().into(),
            offset: span.offset.cast_signed(),
            size: span.len.cast_signed(),
            file_key: unless_deleted.map_or(0, |needle| needle.0),
            encode_ts_ns: encoded_at_ns,
        };
        let wrong = |what| ClusterError::calling(holder)(Status::unknown(what));
        within(CALL_TIMEOUT, holder, async {
            let peer = Peer::shared(&self.dialer, holder);
            let mut answers =
                peer.stream(|mut peer| async move { peer.volume_ec_shard_read(request).await }).await?;
            let (mut pieces, mut len) = (Vec::new(), 0);
            while len <= span.len
                && let Some(answer) = answers.next().await?
            {
                // Go before 4.33 knows of no time, and its silence says nothing against the shard.
                if encoded_at_ns != 0 && ![0, encoded_at_ns].contains(&answer.encode_ts_ns) {
                    return Err(wrong("the shard belongs to a different encode run"));
                } else if answer.is_deleted {
                    return Ok(None);
                }
                len += answer.data.len() as u64;
                pieces.push(answer.data);
            }
            if len == span.len { Ok(Some(joined(pieces))) } else { Err(wrong("the shard is cut short")) }
        })
        .await
    }

    /// Those of the needles in the holder's `.ecj` that are `wanted`.
    pub(crate) async fn journal(
        &self,
        holder: &ServerAddress,
        name: &VolumeName,
        wanted: impl Fn(NeedleId) -> bool,
    ) -> Result<HashSet<NeedleId>, ClusterError> {
        let request = CopyFileRequest {
            volume_id: name.id.0,
            collection: name.collection.to_string(),
            ext: ".ecj".into(),
            compaction_revision: u32::MAX,
            stop_offset: i64::MAX as u64,
            is_ec_volume: true,
            ignore_source_file_not_found: true,
        };
        within(CALL_TIMEOUT, holder, async {
            let peer = Peer::shared(&self.dialer, holder);
            let mut pieces = peer.stream(|mut peer| async move { peer.copy_file(request).await }).await?;
            let (mut needles, mut unread) = (HashSet::new(), Vec::new());
            while let Some(piece) = pieces.next().await? {
                unread.extend_from_slice(&piece.file_content);
                let (entries, rest) = unread.as_chunks();
                let listed = entries.iter().map(|&entry| NeedleId(u64::from_be_bytes(entry)));
                needles.extend(listed.filter(|&needle| wanted(needle)));
                unread = rest.to_vec();
            }
            Ok(needles)
        })
        .await
    }

    pub(crate) async fn delete(
        &self,
        holder: &ServerAddress,
        name: &VolumeName,
        version: Version,
        needle: NeedleId,
    ) -> Result<(), ClusterError> {
        let request = VolumeEcBlobDeleteRequest {
            volume_id: name.id.0,
            collection: name.collection.to_string(),
            file_key: needle.0,
            version: version as u32,
        };
        let peer = Peer::shared(&self.dialer, holder);
        within(
            CALL_TIMEOUT,
            holder,
            peer.call(|mut peer| async move { peer.volume_ec_blob_delete(request).await }),
        )
        .await
        .map(drop)
    }
}

/// Copies only if there are several.
pub(crate) fn joined(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 { pieces.swap_remove(0) } else { pieces.concat().into() }
}
