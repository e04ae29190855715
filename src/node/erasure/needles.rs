//! Reading and deleting the needles of an encoded volume.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{
    FutureExt, TryFutureExt,
    future::{BoxFuture, join_all},
};

use super::{a_moment_ago, doubts, reader::Reader};
use crate::{
    cluster::{ClusterError, ShardHolders},
    disk::{self, File, Open},
    erasure::{EncodedVolume, Lineage, PlainCopy},
    format::{Cookie, Extent, NeedleId, ShardId, ShardSet, VolumeId, needle::Damage},
    node::{Node, NodeError},
    volume::{Access, Alarm, Needle, ReadError, Source},
};

/// How long a delete waits for the holders that reads do not depend on.
const COURTESY: Duration = Duration::from_secs(1);

impl Node {
    pub(in crate::node) async fn read_encoded(
        &self,
        volume: Arc<EncodedVolume>,
        id: NeedleId,
        cookie: Option<Cookie>,
        alarm: Option<Alarm>,
    ) -> Result<Needle, ReadError> {
        let extent = volume.find(id).await?.ok_or(ReadError::NotFound)?.live().ok_or(ReadError::Deleted)?;
        let beyond = ReadError::Damaged { offset: extent.offset, damage: Damage::Truncated };
        let shards = volume.shards_of(extent).ok_or(beyond)?;
        let reader = || Reader::new(&volume, &self.shard_peers, id, extent);
        let first = Arc::new(reader().on_wiped(alarm.clone()));
        let failure = match first.needle(cookie).await {
            Err(failure @ (ReadError::Damaged { .. } | ReadError::Unavailable(_))) => failure,
            outcome => return outcome,
        };

        // The checksum does not say which shard is wrong, so each that had a part is left out in turn.
        if let ReadError::Damaged { .. } = failure {
            let others = volume.encoding.ratio.all().without(shards);
            let suspects = shards.iter().chain(others.iter().filter(|_| first.has_reconstructed()));
            for distrusted in suspects.map(ShardSet::from).chain((shards.len() > 1).then_some(shards)) {
                if let Ok(needle) = Arc::new(reader().without(distrusted)).needle(cookie).await {
                    tracing::warn!(
                        "ec volume {}: shards {distrusted} have damaged needle {id}",
                        volume.name.id
                    );
                    alarm.iter().for_each(|alarm| alarm());
                    return Ok(needle);
                }
            }
        }
        read_original(&volume, id, cookie, extent).await.ok_or(failure)
    }

    /// From the shards, for a needle whose record in the plain volume beside them cannot be read.
    pub(in crate::node) async fn read_same_write(
        &self,
        volume: VolumeId,
        id: NeedleId,
        cookie: Option<Cookie>,
    ) -> Option<Needle> {
        let (encoded, plain) = (self.store.encoded(volume)?, self.store.volume(volume).ok()?);
        let needle = self.read_encoded(encoded.clone(), id, cookie, None).await.ok()?;
        if !doubts::is_same_write(&encoded, &plain, &needle).await {
            return None;
        }
        // A write would send the shards to `salvage/`, and with them the only right copy of this needle.
        if encoded.is_abandoned && !plain.status().is_read_only() {
            tracing::error!(
                "volume {volume} is now read-only: only its outdated shards still have needle {id}"
            );
            disk::background(move || plain.mark(Access::ReadOnly, false)).await.ok();
        }
        Some(needle)
    }

    /// Returns the size that the needle had, or `None` if it was not live in the shards.
    ///
    /// Reads ask the holders of a needle's first shard whether it is deleted, so the delete fails unless those
    /// take it. All other holders are told too, so that it outlasts the loss of that shard.
    pub(in crate::node) async fn delete_encoded(
        &self,
        volume: Arc<EncodedVolume>,
        id: NeedleId,
    ) -> Result<Option<u32>, NodeError> {
        let Some(extent) = volume.find(id).await?.and_then(|row| row.live()) else { return Ok(None) };
        let first =
            volume.layout().spans(extent.offset..u64::MAX).next().map_or(ShardId::FIRST, |span| span.shard);
        let (volume_id, started) = (volume.name.id, Instant::now());
        if volume.is_abandoned {
            self.with_store(move |store| store.delete_encoded(volume_id, id)).await?;
            return Ok(Some(extent.size));
        }
        let mut holders = self.shard_peers.holders(volume_id, a_moment_ago()).await;
        if holders.failure.is_some() || self.tell_holders(&volume, id, &holders, first).await.is_err() {
            holders = self.shard_peers.holders(volume_id, Some(started)).await;
            self.tell_holders(&volume, id, &holders, first).await?;
        }
        self.with_store(move |store| store.delete_encoded(volume_id, id)).await?;

        let (peers, mut others) = (self.shard_peers.clone(), holders.all());
        others.retain(|holder| !holders.of(first).contains(holder));
        let telling = tokio::spawn(async move {
            let calls =
                others.iter().map(|holder| peers.delete(holder, &volume.name, volume.encoding.version, id));
            for error in join_all(calls).await.into_iter().filter_map(Result::err) {
                tracing::warn!("a holder of volume {volume_id} missed the delete of needle {id}: {error}");
            }
        });
        let _ = tokio::time::timeout(COURTESY, telling).await;
        Ok(Some(extent.size))
    }

    async fn tell_holders(
        &self,
        volume: &EncodedVolume,
        id: NeedleId,
        holders: &ShardHolders,
        shard: ShardId,
    ) -> Result<(), ClusterError> {
        if let Some(reason) = holders.failure.clone()
            && holders.of(shard).is_empty()
            && volume.shard(shard).is_none()
        {
            return Err(ClusterError::NoHolder { id: volume.name.id, reason });
        }
        let tell = |holder| self.shard_peers.delete(holder, &volume.name, volume.encoding.version, id);
        join_all(holders.of(shard).iter().map(tell)).await.into_iter().collect()
    }
}

/// From a `.dat` that the shards hide. If it is not the one that was encoded, the record there fails its checks.
async fn read_original(
    volume: &EncodedVolume,
    id: NeedleId,
    cookie: Option<Cookie>,
    extent: Extent,
) -> Option<Needle> {
    for PlainCopy { files, .. } in
        volume.plain_copies.iter().filter(|it| it.agrees_on(id) && it.lineage != Lineage::Earlier)
    {
        let (disk, path) = (files.disk().clone(), files.in_data_dir("dat"));
        if let Ok(dat) = files.disk().run(move || disk.open(&path, Open::Read)).await
            && let Ok(needle) =
                Needle::read(Arc::new(Dat(dat)), volume.encoding.version, id, cookie, extent).await
        {
            return Some(needle);
        }
    }
    None
}

struct Dat(File);

impl Source for Dat {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        self.0.read(offset, len).err_into().boxed()
    }
}
