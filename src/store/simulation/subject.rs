//! One volume under test, and what its clients do: upload, delete and read.

use std::{error::Error, sync::Arc};

use bytes::Bytes;
use fastrand::Rng;
use futures_util::{
    FutureExt, TryFutureExt,
    future::{BoxFuture, join_all},
};

use super::{
    Violation,
    action::{Blob, Change, Kind},
    model::{Model, State},
};
use crate::{
    disk::faulty::FaultyDisk,
    erasure::EncodedVolume,
    format::{Cookie, Crc, Meta, NeedleId, NewNeedle, ShardId, VolumeName},
    store::Store,
    volume::{Data, Durability, Needle, ReadError, ReadOptions, Source, Volume},
};

const COOKIE: Cookie = Cookie(0x6370_37d6);

/// A request may fail only if the disk has.
pub(super) type Request<T = ()> = Result<T, Box<dyn Error>>;

pub(super) struct Subject {
    pub(super) name: VolumeName,
    pub(super) kind: Kind,
    pub(super) model: Model,
    /// Its creation failed, so the next start may find it or not.
    pub(super) is_doubtful: bool,
    /// The last reading found a needle. The shell encodes and decodes no other volume.
    pub(super) has_needles: bool,
    pub(super) mount: Mount,
    /// Gives every upload bytes of its own.
    pub(super) noise: Rng,
}

/// What lasts only while the plain volume stays mounted.
#[derive(Default)]
pub(super) struct Mount {
    pub(super) is_compacted: bool,
    pub(super) is_marked_read_only: bool,
    /// And has been marked read-only ever since.
    pub(super) is_encoded: bool,
}

impl Subject {
    pub(super) async fn change(&mut self, store: &Store, disk: &FaultyDisk, changes: &[Change]) -> Request {
        let (mut for_plain, mut outcome) = (Vec::new(), Ok(()));
        for &change in changes {
            match change {
                // As a node does it: the shards take the delete, and pass it on.
                Change::Delete(id, durability) if self.is_in_shards(store, id).await? => {
                    let deleted = store.delete_encoded(self.name.id, NeedleId(id));
                    self.model.record(id, None, deleted.is_ok().then_some(durability), disk.disk().now());
                    outcome = outcome.and(deleted);
                }
                _ => for_plain.push(change),
            }
        }
        if let (Ok(volume), false) = (store.volume(self.name.id), self.mount.is_marked_read_only) {
            // As a node does before a write.
            if for_plain.iter().any(|change| matches!(change, Change::Put(..))) {
                store.retire_abandoned_shards(self.name.id)?;
            }
            self.change_plain(&volume, disk, for_plain).await?;
        }
        Ok(outcome?)
    }

    async fn is_in_shards(&self, store: &Store, id: u64) -> Request<bool> {
        let Some(encoded) = store.encoded(self.name.id) else { return Ok(false) };
        Ok(encoded.find(NeedleId(id)).await?.is_some_and(|entry| entry.live().is_some()))
    }

    async fn change_plain(
        &mut self,
        volume: &Arc<Volume>,
        disk: &FaultyDisk,
        changes: Vec<Change>,
    ) -> Request {
        let submit = |change| match change {
            Change::Put(id, blob, durability) => {
                let data = self.bytes_of(blob, volume, disk);
                let meta = Meta { name: Some("file".into()), ..Meta::default() };
                let needle = NewNeedle::new(NeedleId(id), COOKIE, vec![data.clone().into()], meta).unwrap();
                ((id, Some(data), durability), volume.write(needle, durability).map_ok(drop).boxed())
            }
            Change::Delete(id, durability) => {
                // Half as HTTP writes them, half as `BatchDelete` does.
                let (cookie, checksum) = if id % 2 == 0 { (COOKIE, Crc(1)) } else { (Cookie(0), Crc(0)) };
                let tombstone = NewNeedle::tombstone(NeedleId(id), cookie, checksum);
                ((id, None, durability), volume.delete(tombstone, durability).map_ok(drop).boxed())
            }
        };
        let (changes, outcomes): (Vec<(u64, State, Durability)>, Vec<_>) =
            changes.into_iter().map(submit).unzip();
        let outcomes = join_all(outcomes).await;
        for ((id, state, durability), outcome) in changes.into_iter().zip(&outcomes) {
            self.model.record(id, state, outcome.is_ok().then_some(durability), disk.disk().now());
        }
        Ok(outcomes.into_iter().collect::<Result<(), _>>()?)
    }

    fn bytes_of(&mut self, blob: Blob, volume: &Volume, disk: &FaultyDisk) -> Vec<u8> {
        let mut noise = |len| {
            let mut bytes = vec![0; len];
            self.noise.fill(&mut bytes);
            bytes
        };
        match blob {
            Blob::Noise(len) => noise(len),
            Blob::OwnRecords { skip, len } => {
                let path = volume.files().in_data_dir("dat");
                let dat = disk.disk().read_small(&path).unwrap().unwrap_or_default();
                let part = &dat[skip % dat.len().max(1) / 8 * 8..];
                // A needle's data starts 20 bytes into its record.
                [&noise(4), &part[..len.min(part.len())]].concat()
            }
        }
    }

    /// Compares every needle with the model, as far as this server alone can answer for it.
    pub(super) async fn read_all(&mut self, store: &Store, disk: &FaultyDisk) -> Result<(), Violation> {
        let (plain, encoded) = (store.volume(self.name.id).ok(), store.encoded(self.name.id));
        self.has_needles = false;
        for id in self.model.ids() {
            let outcome = match (&plain, &encoded) {
                (Some(volume), _) => volume.read(NeedleId(id), Some(COOKIE), ReadOptions::default()).await,
                (None, Some(encoded)) if !encoded.may_answer_for(NeedleId(id)) => {
                    if !disk.has_failed() {
                        return Err(format!("needle {id} is in a plain volume that is not mounted"));
                    }
                    // A plain volume that has changed it is not mounted, and may well have needles.
                    self.has_needles = true;
                    continue;
                }
                // These volumes fit into their first shard.
                (None, Some(encoded)) if encoded.shard(ShardId::FIRST).is_some() => {
                    read_encoded(encoded, NeedleId(id)).await
                }
                _ => return Ok(()),
            };
            let found = match outcome.map(|needle| needle.data) {
                Ok(Data::Loaded(data)) => Some(data.to_vec()),
                Ok(Data::Streamed(_)) => return Err(format!("needle {id} has grown")),
                Err(ReadError::NotFound | ReadError::Deleted) => None,
                Err(error) => return Err(format!("needle {id}: {error}")),
            };
            self.model.observe(id, &found)?;
            self.has_needles |= found.is_some();
        }
        Ok(())
    }
}

async fn read_encoded(encoded: &EncodedVolume, id: NeedleId) -> Result<Needle, ReadError> {
    let extent = encoded.find(id).await?.and_then(|entry| entry.live()).ok_or(ReadError::NotFound)?;
    let source = Arc::new(FirstShard(encoded.shard(ShardId::FIRST).unwrap().file.clone()));
    Needle::read(source, encoded.encoding.version, id, Some(COOKIE), extent).await
}

struct FirstShard(crate::disk::File);

impl Source for FirstShard {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        self.0.read(offset, len).err_into().boxed()
    }
}
