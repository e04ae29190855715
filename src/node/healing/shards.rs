//! Mending this server's shards from the others. What is written is proven by the needle's checksum, or by that
//! of the block in the `.ecsum` where neither parity nor a needle contradicts that.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::sync::Mutex;

use super::{HealError, Healer, Outcome, Suspect, report_found, report_mended, report_unmended};
use crate::{
    disk::{self, Patched, Patches},
    erasure::{Block, EncodedVolume},
    format::{CrcHasher, Extent, FileId, NeedleId, ShardId, ShardSet, Span, needle::Head},
    node::erasure::{BlockFinding, BlockRepair, Means, Reader, pieces},
    volume::{Healing, JobError, Located, ReadError, Source},
};

/// How long mending waits for a job that may be about to replace the shard.
const JOB_PATIENCE: Duration = Duration::from_secs(2);

impl Healer {
    pub(super) async fn locate_in_shards(
        &self,
        volume: &Arc<EncodedVolume>,
        id: NeedleId,
    ) -> Result<Located, ReadError> {
        let extent = volume.find(id).await?.ok_or(ReadError::NotFound)?.live().ok_or(ReadError::Deleted)?;
        volume.shards_of(extent).ok_or(ReadError::NotFound)?;
        let source = Arc::new(self.reader(volume, id, extent));
        Ok(Located { source, version: volume.encoding.version, revision: 0, id, extent })
    }

    fn reader(&self, volume: &Arc<EncodedVolume>, id: NeedleId, extent: Extent) -> Reader {
        Reader::new(volume, &self.shard_peers, id, extent).limited_to(Means::Parity, false)
    }

    pub(super) async fn mend_from_parity(
        &self,
        volume: &Arc<EncodedVolume>,
        suspect: Suspect,
        record: &Located,
    ) -> Result<Outcome, HealError> {
        let (damaged, sound) = self.find_damaged(volume, record).await?;
        let local = damaged.without(damaged.without(volume.local()));
        if let Err(error) = self.mend_needle(volume, suspect, &sound, damaged).await {
            tracing::warn!("cannot mend {suspect} by its own checksum: {error}");
        }
        // The rot may reach beyond what that checksum covers, or be in parity that stood in for a lost shard.
        let Extent { offset, .. } = record.extent;
        let spans: Vec<_> = volume.layout().spans(offset..record.extent.end(record.version)).collect();
        for shard in local.iter() {
            for block in self.blocks(volume, shard).await.unwrap_or_default() {
                if spans.iter().any(|&span| !overlap(range_of(span), range_of(block.span)).is_empty())
                    && !is_intact(volume, block).await?
                {
                    self.treat_block(volume, block).await;
                }
            }
        }
        if suspect.healing == Healing::Everywhere {
            self.alert_holders(suspect, &sound, damaged.without(local)).await;
        }

        if record.verify().await.is_ok() {
            return Ok(Outcome::Sound);
        }
        tracing::warn!("{suspect} is read from parity, since shards {damaged} are still damaged");
        // The read of a small needle finds its own way round.
        Ok(if sound.is_streamed() { Outcome::StandIn(sound) } else { Outcome::Failed })
    }

    /// The shards without which the needle reads right, and its record as it reads then.
    async fn find_damaged(
        &self,
        volume: &Arc<EncodedVolume>,
        record: &Located,
    ) -> Result<(ShardSet, Located), HealError> {
        let own = volume.shards_of(record.extent).unwrap_or_default();
        let others = volume.encoding.ratio.all().without(own);
        let singly = |shards: ShardSet| shards.iter().map(ShardSet::from);
        let with_another = singly(others).map(|other| own.union(other));
        let guesses: Vec<_> = singly(own)
            .chain((own.len() > 1).then_some(own))
            .chain(singly(others))
            .chain(with_another)
            .collect();
        for distrusted in guesses {
            let source = Arc::new(self.reader(volume, record.id, record.extent).without(distrusted));
            let sound = Located { source, ..*record };
            if sound.verify().await.is_ok() {
                return Ok((distrusted, sound));
            }
        }
        Err(HealError::NoParity)
    }

    /// Mends the record as far as it lies in those of the `damaged` shards that are here.
    async fn mend_needle(
        &self,
        volume: &Arc<EncodedVolume>,
        suspect: Suspect,
        sound: &Located,
        damaged: ShardSet,
    ) -> Result<(), HealError> {
        let local = damaged.without(damaged.without(volume.local()));
        let (remains, _) = sound.remains().await?;
        let Some(head) = remains.head().filter(|_| !local.is_empty()) else { return Ok(()) };
        let (start, checksum) = (sound.extent.offset, sound.extent.offset + remains.checksum_offset());
        let patches = local.iter().filter_map(|shard| Some((shard, self.new_patches(volume, shard)?)));
        let comparing = Arc::new(Comparing {
            volume: volume.clone(),
            sound: sound.source.clone(),
            proven: match self.is_undisputed(volume, sound, &head, damaged).await? {
                true => [start..checksum, checksum..sound.extent.end(sound.version)],
                false => [
                    start + size_of_val(&head.cookie) as u64..start + head.data_range().end,
                    checksum..checksum + 4,
                ],
            },
            patches: Mutex::new(patches.collect()),
        });
        Located { source: comparing.clone(), ..*sound }.verify().await?;
        let patches = std::mem::take(&mut *comparing.patches.lock().await);
        for (shard, patches) in patches.into_iter().filter(|(_, patches)| !patches.is_empty()) {
            report_mended(suspect, "parity", &self.apply(volume, shard, patches).await?);
        }
        Ok(())
    }

    /// Whether the parts that no checksum covers, such as the cookie and the name, read the same whichever other
    /// shard is left out as well.
    async fn is_undisputed(
        &self,
        volume: &Arc<EncodedVolume>,
        sound: &Located,
        head: &Head,
        damaged: ShardSet,
    ) -> Result<bool, ReadError> {
        let tail = head.tail_range().start;
        let ends = async |record: &Located| {
            let tail = record.bytes(tail, (head.record_len() - tail) as usize).await?;
            Ok::<_, ReadError>((record.bytes(0, Head::LEN).await?, tail))
        };
        let expected = ends(sound).await?;
        for other in volume.encoding.ratio.all().without(damaged).iter() {
            let source =
                Arc::new(self.reader(volume, sound.id, sound.extent).without(damaged.union(other.into())));
            if ends(&Located { source, ..*sound }).await.is_ok_and(|found| found != expected) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Only a shard's holder can mend it, and it does so when it reads the needle itself.
    async fn alert_holders(&self, suspect: Suspect, sound: &Located, shards: ShardSet) {
        let Ok((remains, _)) = sound.remains().await else { return };
        let id = FileId { volume: suspect.volume, needle: suspect.id, cookie: remains.cookie() };
        let holders = self.shard_peers.holders(suspect.volume, None).await;
        let alerted: Vec<_> = shards.iter().flat_map(|shard| holders.of(shard).to_vec()).collect();
        for holder in alerted {
            if let Ok(mut answer) = self.fetch(&holder, id, "here").await {
                while let Ok(Some(_)) = answer.body.next().await {}
            }
        }
    }

    pub(super) async fn blocks(&self, volume: &Arc<EncodedVolume>, shard: ShardId) -> Option<Vec<Block>> {
        let (store, volume) = (self.store.clone(), volume.clone());
        disk::background(move || volume.blocks(&store.inventory(&volume.name), shard)).await
    }

    /// For a block that has failed its checksum.
    pub(super) async fn treat_block(&self, volume: &Arc<EncodedVolume>, block: Block) {
        let (id, Span { shard, offset, .. }) = (volume.name.id, block.span);
        let what = format!("the block at {offset} of shard {shard} of volume {id}");
        report_found(&what, "it does not match the .ecsum");
        let mend = async { self.apply(volume, shard, self.rebuild_block(volume, block).await?).await };
        match mend.await {
            Ok(patched) => report_mended(what, "parity", &patched),
            Err(error) => report_unmended(what, &error),
        }
    }

    async fn rebuild_block(&self, volume: &Arc<EncodedVolume>, block: Block) -> Result<Patches, HealError> {
        if !self.enabled {
            return Err(HealError::Off);
        }
        let shard = volume.shard(block.span.shard).ok_or(JobError::Overtaken)?;
        let folder = &self.store.location(shard.disk_id).ok_or(JobError::Overtaken)?.folder;
        match (BlockRepair { volume, peers: &self.shard_peers, folder, shard, block }).find().await? {
            BlockFinding::Repairable(patches) => Ok(patches),
            BlockFinding::StaleSum => Err(HealError::StaleSums),
            BlockFinding::NoParity => Err(HealError::NoParity),
        }
    }

    fn new_patches(&self, volume: &EncodedVolume, shard: ShardId) -> Option<Patches> {
        Some(Patches::new(&self.store.location(volume.shard(shard)?.disk_id)?.folder))
    }

    async fn apply(
        &self,
        volume: &EncodedVolume,
        shard: ShardId,
        patches: Patches,
    ) -> Result<Patched, HealError> {
        let file = volume.shard(shard).ok_or(JobError::Overtaken)?.file.clone();
        let job = tokio::time::timeout(JOB_PATIENCE, self.store.shard_job(volume.name.clone())).await;
        let job = job.map_err(|_| HealError::Busy)?;
        let patched = disk::background(move || patches.apply(&file, file.path(), || Some(&job))).await?;
        Ok(patched.ok_or(JobError::Overtaken)?)
    }
}

async fn is_intact(volume: &EncodedVolume, block: Block) -> disk::Result<bool> {
    let Some(shard) = volume.shard(block.span.shard) else { return Ok(true) };
    let mut hasher = CrcHasher::new();
    for span in pieces(block.span) {
        hasher.update(&shard.file.read(span.offset, span.len as usize).await?);
        tokio::task::yield_now().await;
    }
    Ok(hasher.finish() == block.checksum)
}

fn range_of(span: Span) -> Range<u64> {
    span.offset..span.offset + span.len
}

fn overlap(a: Range<u64>, b: Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Notes where the local shards differ from what is read through it. So the patches are the very bytes that a
/// read has verified, and not those of another reconstruction, which may have used other shards.
struct Comparing {
    volume: Arc<EncodedVolume>,
    sound: Arc<dyn Source>,
    /// In the `.dat`.
    proven: [Range<u64>; 2],
    patches: Mutex<BTreeMap<ShardId, Patches>>,
}

impl Source for Comparing {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        async move {
            let (bytes, mut patches) = (self.sound.read(offset, len).await?, self.patches.lock().await);
            for proven in self.proven.clone() {
                let part = overlap(proven, offset..offset + len as u64);
                let mut at = (part.start - offset) as usize;
                for span in self.volume.layout().spans(part) {
                    let right = &bytes[at..][..span.len as usize];
                    at += right.len();
                    if let Some((shard, patches)) =
                        self.volume.shard(span.shard).zip(patches.get_mut(&span.shard))
                    {
                        let found = shard.file.read(span.offset, right.len()).await?;
                        patches.compare(span.offset, &found, right).await?;
                    }
                }
            }
            Ok(bytes)
        }
        .boxed()
    }
}
