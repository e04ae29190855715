//! The background scrubber, which finds the damage in what nobody reads. Each folder has its own.
//!
//! It waits far longer than it reads, and holds no file while it waits: a volume that is vacuumed, moved or
//! deleted meanwhile must give its space back.

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::{
    HealError, Healer, Suspect,
    pace::{Pacer, Place},
};
use crate::{
    disk,
    erasure::{Block, EncodedVolume},
    format::{CrcHasher, NeedleId, ShardId, VolumeId},
    metrics::healing::record_pass,
    node::{Node, erasure::pieces},
    store::DiskLocation,
    volume::{Healing, ReadError, Volume},
};

const ROWS_AT_ONCE: u64 = 1024;

struct Scrubber {
    healer: Arc<Healer>,
    location: Arc<DiskLocation>,
    pacer: Pacer,
}

impl Node {
    pub(crate) fn start_scrubbers(&self) {
        let Some(interval) = self.maintenance.scrub_interval else { return };
        let throttle = self.maintenance_throttle(None);
        for location in self.store.locations().iter().cloned() {
            let pacer = Pacer::resume(self.store.clone(), location.clone(), interval, throttle.clone());
            let healer = self.healer.clone();
            let scrub = async move { Scrubber { healer, location, pacer: pacer.await }.run().await };
            tokio::spawn(self.leaving.clone().run_until_cancelled_owned(scrub));
        }
    }
}

impl Scrubber {
    async fn run(mut self) {
        let folder = self.location.folder.data_dir.display().to_string();
        loop {
            self.pacer.tick().await;
            let mut next = Some(self.pacer.place());
            while let Some(place) = next {
                self.pacer.move_to(place);
                let id = VolumeId(place.volume);
                let outcome = match place.shard.and_then(|shard| ShardId::try_from(u32::from(shard)).ok()) {
                    None => self.scrub_plain(place).await,
                    Some(shard) => self.scrub_shard(place, shard).await,
                };
                if let Err(error) = outcome {
                    tracing::warn!("the scrubber skips the rest of a file of volume {id}: {error}");
                }
                next = self.after(place);
            }
            self.pacer.move_to(Place::default());
            record_pass(&folder);
        }
    }

    /// The start of the folder's next `.dat` or shard.
    fn after(&self, place: Place) -> Option<Place> {
        let (store, here, from) = (&self.healer.store, self.location.id, VolumeId(place.volume));
        let (plain, encoded) = (store.volumes(), store.encoded_volumes());
        let mut plain =
            plain.range(from..).filter(|(_, m)| m.location.id == here).map(|(id, _)| (id.0, None));
        let mut shards = encoded.range(from..).flat_map(|(id, mounted)| {
            mounted.volume.on_disk(here).iter().map(move |shard| (id.0, Some(shard.number())))
        });
        let is_later = |file: &(u32, Option<u8>)| *file > (place.volume, place.shard);
        let (volume, shard) = plain.find(is_later).into_iter().chain(shards.find(is_later)).min()?;
        Some(Place { volume, shard, at: 0 })
    }

    /// Reading a tiered volume costs money.
    fn plain(&self, id: VolumeId) -> Option<Arc<Volume>> {
        let mounted = self.healer.store.mounted(id).ok()?;
        (mounted.location.id == self.location.id && !mounted.volume.status().tiered).then_some(mounted.volume)
    }

    fn encoded(&self, id: VolumeId, shard: ShardId) -> Option<Arc<EncodedVolume>> {
        let is_here =
            |volume: &Arc<EncodedVolume>| volume.shard(shard).is_some_and(|s| s.disk_id == self.location.id);
        self.healer.store.encoded(id).filter(is_here)
    }

    async fn scrub_plain(&mut self, mut place: Place) -> Result<(), HealError> {
        // Rows that are added meanwhile wait for the next pass, or a busy volume would hold up all others.
        let (id, mut end) = (VolumeId(place.volume), u64::MAX);
        while let Some(volume) = self.plain(id).filter(|_| place.at < end) {
            let (version, numbers) =
                (volume.status().superblock.version, place.at..place.at.saturating_add(ROWS_AT_ONCE));
            let (rows, count) = disk::background(move || volume.rows_at(numbers)).await?;
            end = end.min(count);
            for (row, is_current) in rows {
                self.pacer.wait_for(version.record_len(row.live().map_or(0, |extent| extent.size))).await;
                if is_current && self.plain(id).is_some() {
                    self.check_needle(id, row.id).await;
                }
                place.at += 1;
                self.pacer.move_to(place);
            }
        }
        Ok(())
    }

    async fn scrub_shard(&mut self, place: Place, shard: ShardId) -> Result<(), HealError> {
        let id = VolumeId(place.volume);
        let Some(volume) = self.encoded(id, shard) else { return Ok(()) };
        let Some(blocks) = self.healer.blocks(&volume, shard).await else {
            return self.scrub_needles_in(volume, place, shard).await;
        };
        let encoding = volume.encoding;
        drop(volume);
        for block in blocks.into_iter().filter(|block| block.span.offset >= place.at) {
            self.pacer.wait_for(block.span.len).await;
            let Some(volume) = self.encoded(id, shard).filter(|now| now.encoding == encoding) else { break };
            if let Err(error) = self.check_block(&volume, block).await {
                tracing::error!("the scrubber cannot check shard {shard} of volume {id}: {error}");
            }
            self.pacer.move_to(Place { at: block.span.offset + block.span.len, ..place });
        }
        Ok(())
    }

    /// Without an `.ecsum`, only the needles' own checksums tell, and they say nothing of parity.
    async fn scrub_needles_in(
        &mut self,
        volume: Arc<EncodedVolume>,
        place: Place,
        shard: ShardId,
    ) -> Result<(), HealError> {
        let id = volume.name.id;
        let list = move || {
            let mut needles = Vec::new();
            volume.index.for_each(|row| {
                let Some(extent) = row.live().filter(|extent| extent.offset >= place.at) else { return };
                if volume.shards_of(extent).is_some_and(|shards| shards.contains(shard)) {
                    needles.push((extent, row.id));
                }
            })?;
            needles.sort_unstable_by_key(|(extent, _)| extent.offset);
            Ok::<_, disk::Error>(needles)
        };
        for (extent, needle) in disk::background(list).await? {
            self.pacer.move_to(Place { at: extent.offset, ..place });
            self.pacer.wait_for(extent.size.into()).await;
            if self.encoded(id, shard).is_none() {
                break;
            }
            self.check_needle(id, needle).await;
        }
        Ok(())
    }

    async fn check_needle(&mut self, volume: VolumeId, id: NeedleId) {
        let suspect = Suspect { volume, id, cookie: None, healing: Healing::Here };
        let read = async {
            let data = self.healer.locate(suspect).await?.needle(None).await?.data;
            let mut pieces = data.stream(0..data.len());
            while let Some(piece) = pieces.try_next().await? {
                self.pacer.has_read(piece.len()).await;
            }
            Ok::<_, ReadError>(())
        };
        match read.await {
            Ok(()) | Err(ReadError::NotFound | ReadError::Deleted) => {}
            Err(ReadError::Damaged { .. }) => {
                if let Some(case) = self.healer.open(suspect) {
                    case.outcome().await;
                }
            }
            Err(error) => tracing::error!("the scrubber cannot check {suspect}: {error}"),
        }
    }

    async fn check_block(&mut self, volume: &Arc<EncodedVolume>, block: Block) -> disk::Result<()> {
        let Some(shard) = volume.shard(block.span.shard) else { return Ok(()) };
        let mut hasher = CrcHasher::new();
        for span in pieces(block.span) {
            hasher.update(&shard.file.read(span.offset, span.len as usize).await?);
            self.pacer.has_read(span.len as usize).await;
        }
        if hasher.finish() != block.checksum {
            let _turn = self.healer.turns.acquire().await;
            self.healer.treat_block(volume, block).await;
        }
        Ok(())
    }
}
