//! What clients, the master and the shell do to the store between two crashes.

use std::{error::Error, ops::RangeInclusive, sync::Arc};

use fastrand::Rng;
use futures_util::{FutureExt, future::join_all};
use tokio_util::sync::CancellationToken;

use super::{
    Violation,
    model::{Model, State},
};
use crate::{
    disk::faulty::FaultyDisk,
    format::{Cookie, Crc, Meta, NeedleId, NewNeedle, ShardSet, Superblock, Version, VolumeId, VolumeName},
    store::{Allocation, DeleteIf, Removal, Store},
    volume::{Access, Blueprint, Data, Durability, ReadError, ReadOptions, Volume},
};

const VOLUME: VolumeId = VolumeId(7);
const COOKIE: Cookie = Cookie(0x6370_37d6);
/// Few, so that most changes replace something.
const IDS: RangeInclusive<u64> = 1..=24;
/// Never changed, since a volume with no live needle cannot be decoded.
const ANCHOR: u64 = 25;

type Step = Result<(), Box<dyn Error>>;

pub(super) struct Operator<'a> {
    pub(super) store: &'a Arc<Store>,
    pub(super) disk: &'a FaultyDisk,
    pub(super) model: &'a mut Model,
    pub(super) random: &'a mut Rng,
}

fn name() -> VolumeName {
    VolumeName { id: VOLUME, collection: Default::default() }
}

impl Operator<'_> {
    pub(super) async fn create(&mut self) -> Result<(), Violation> {
        let version = if self.random.u8(..5) == 0 { Version::V2 } else { Version::V3 };
        let superblock = Superblock::new(version, Default::default(), Default::default());
        let blueprint = Blueprint { superblock, width: self.store.usual_width().unwrap().0, preallocate: 0 };
        self.store.allocate(Allocation { name: name(), disk_type: String::new(), blueprint }).unwrap();
        self.change(vec![(ANCHOR, Some(b"anchor".to_vec()), Durability::Synced)]).await
    }

    /// After a start: the volume has all that it should, and is writable with nobody's help.
    pub(super) async fn inspect(&mut self) -> Result<(), Violation> {
        self.finish_decoding().await.map_err(|error| format!("the volume cannot be got back: {error}"))?;
        if self.volume()?.status().is_read_only() {
            return Err("the volume is read-only".into());
        }
        self.read_all().await
    }

    /// Goes on until the disk stops, or for a while.
    pub(super) async fn work(&mut self) -> Result<(), Violation> {
        for _ in 0..self.random.u8(..16) {
            match self.random.u16(..400) {
                _ if self.disk.has_stopped() => break,
                0 => {
                    // Its many steps are beyond the reach of the usual fault.
                    self.disk.inject(self.random.usize(..260), crate::disk::faulty::Fault::Stop);
                    let _ = self.encode_and_decode().await;
                    return Ok(());
                }
                1..30 => self.vacuum().await?,
                30..40 => drop(self.volume()?.page_out_index()),
                _ => self.some_changes().await?,
            }
        }
        self.read_all().await
    }

    fn volume(&self) -> Result<Arc<Volume>, Violation> {
        self.store.volume(VOLUME).map_err(|error| error.to_string())
    }

    async fn read_all(&mut self) -> Result<(), Violation> {
        for id in IDS.chain([ANCHOR]) {
            let found = match self.volume()?.read(NeedleId(id), Some(COOKIE), ReadOptions::default()).await {
                Ok(needle) => match needle.data {
                    Data::Loaded(data) => Some(data.to_vec()),
                    Data::Streamed(_) => return Err(format!("needle {id} has grown")),
                },
                Err(ReadError::NotFound | ReadError::Deleted) => None,
                Err(error) => return Err(format!("needle {id}: {error}")),
            };
            self.model.observe(id, &found)?;
        }
        Ok(())
    }

    async fn some_changes(&mut self) -> Result<(), Violation> {
        let count = self.random.usize(1..6);
        let mut one = || {
            let len = match self.random.u8(..20) {
                0 => Some(0),
                1..6 => None,
                6..16 => Some(self.random.usize(1..100)),
                _ => Some(self.random.usize(100..2000)),
            };
            let data = len.map(|len| (0..len).map(|_| self.random.u8(..)).collect());
            let durability = if self.random.u8(..8) == 0 { Durability::Synced } else { Durability::Written };
            (self.random.u64(IDS), data, durability)
        };
        let changes = (0..count).map(|_| one()).collect();
        self.change(changes).await
    }

    /// The changes arrive together, and so share a batch.
    async fn change(&mut self, changes: Vec<(u64, State, Durability)>) -> Result<(), Violation> {
        let volume = self.volume()?;
        let submit = |(id, state, durability): &(u64, State, Durability)| match state {
            Some(data) => {
                let meta = Meta { name: Some("file".into()), ..Meta::default() };
                let needle = NewNeedle::new(NeedleId(*id), COOKIE, vec![data.clone().into()], meta).unwrap();
                volume.write(needle, *durability).map(|outcome| outcome.is_ok()).boxed()
            }
            None => {
                // Half as HTTP writes them, half as `BatchDelete` does.
                let (cookie, checksum) = if id % 2 == 0 { (COOKIE, Crc(1)) } else { (Cookie(0), Crc(0)) };
                let tombstone = NewNeedle::tombstone(NeedleId(*id), cookie, checksum);
                volume.delete(tombstone, *durability).map(|outcome| outcome.is_ok()).boxed()
            }
        };
        let outcomes = join_all(changes.iter().map(submit).collect::<Vec<_>>()).await;
        for ((id, state, durability), acknowledged) in changes.into_iter().zip(outcomes) {
            self.model.record(id, state, acknowledged.then_some(durability));
        }
        Ok(())
    }

    async fn vacuum(&mut self) -> Result<(), Violation> {
        let volume = self.volume()?;
        if volume.compact(0, &mut |_| Ok(())).is_ok() {
            self.some_changes().await?;
            let _ = if self.random.u8(..5) == 0 {
                volume.abandon_compaction()
            } else {
                volume.commit_compaction()
            };
        }
        Ok(())
    }

    /// As `ec.encode` and `ec.decode` go about it, with a delete in between.
    async fn encode_and_decode(&mut self) -> Step {
        self.store.volume(VOLUME)?.mark(Access::ReadOnly, false)?;
        self.store.encode(&self.store.shard_job(name()).await, &CancellationToken::new())?;
        self.store.mount_all_shards(&name())?;
        self.store.delete(VOLUME, DeleteIf::default())?;

        let id = self.random.u64(IDS);
        let outcome = self.store.delete_encoded(VOLUME, NeedleId(id));
        self.model.record(id, None, outcome.is_ok().then_some(Durability::Written));
        outcome?;
        self.finish_decoding().await
    }

    /// Turns whatever there is into a plain volume again.
    async fn finish_decoding(&mut self) -> Step {
        if !self.store.names_with_shards().contains(&name()) {
            return Ok(());
        }
        let job = self.store.shard_job(name()).await;
        let mounted: ShardSet = self
            .store
            .encoded(VOLUME)
            .iter()
            .flat_map(|encoded| &encoded.shards)
            .map(|shard| shard.id)
            .collect();
        if mounted.iter().count() == 14 {
            self.store.decode(&job, &CancellationToken::new())?;
        }
        self.store.mount(VOLUME, None)?;
        Ok(self.store.remove_shards(&job, Removal::Teardown { older_than_ns: None })?)
    }
}
