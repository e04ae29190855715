//! Examining one needle's record, and overwriting its damaged bytes where they lie.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{FutureExt, TryStreamExt, future::BoxFuture};

use super::{
    JobError, Needle, ReadError, Records, Snapshot, Volume,
    read::{MAX_LOADED_SIZE, Source},
};
use crate::{
    disk::{self, Patched, Patches},
    format::{
        Cookie, Crc, Extent, NeedleId, Row, Superblock, Version,
        needle::{Damage, Head, Remains},
    },
    index::Entry,
};

/// A needle's record, which may be damaged. It stays readable through a vacuum.
#[derive(Clone)]
pub(crate) struct Located {
    pub(crate) source: Arc<dyn Source>,
    pub(crate) version: Version,
    /// Of the `.dat`. Each vacuum moves the records, and makes a new one.
    pub(crate) revision: u16,
    pub(crate) id: NeedleId,
    pub(crate) extent: Extent,
}

impl Located {
    pub(crate) fn is_at(&self, other: &Self) -> bool {
        (self.revision, self.extent) == (other.revision, other.extent)
    }

    /// Whether its damage shows only once most of it has been sent.
    pub(crate) fn is_streamed(&self) -> bool {
        self.extent.size > MAX_LOADED_SIZE
    }

    pub(crate) async fn needle(&self, cookie: Option<Cookie>) -> Result<Needle, ReadError> {
        Needle::read(self.source.clone(), self.version, self.id, cookie, self.extent).await
    }

    /// `WriteNeedleBlob` can file a record under another id than its own, and an id can rot. If only the id
    /// differs, the size, the cookie and the checksum still vouch for the record. An empty one has no checksum.
    pub(crate) async fn needle_under_any_id(&self, cookie: Option<Cookie>) -> Result<Needle, ReadError> {
        match self.needle(cookie).await {
            Err(ReadError::Damaged { damage: Damage::OtherNeedle { id, size: 1.. }, .. }) => {
                Self { id, ..self.clone() }.needle(cookie).await
            }
            outcome => outcome,
        }
    }

    /// Reads it through.
    pub(crate) async fn verify(&self) -> Result<(), ReadError> {
        let data = self.needle(None).await?.data;
        let mut pieces = data.stream(0..data.len());
        while pieces.try_next().await?.is_some() {
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// `len` bytes, counted `from` the start of the record.
    pub(crate) async fn bytes(&self, from: u64, len: usize) -> Result<Bytes, ReadError> {
        self.source.read(self.extent.offset + from, len).await
    }

    /// Its head and its checksum as they are stored.
    pub(crate) async fn remains(&self) -> Result<(Remains, Crc), ReadError> {
        let Self { version, id, extent: Extent { offset, size }, .. } = *self;
        let bytes = <[u8; Head::LEN]>::try_from(&*self.bytes(0, Head::LEN).await?);
        let bytes = bytes.map_err(|_| ReadError::Damaged { offset, damage: Damage::Truncated })?;
        let remains = Remains { bytes, version, id, size };
        Ok((remains, Remains::checksum_in(&self.bytes(remains.checksum_offset(), 4).await?)))
    }

    /// The record as it will be once the `patches` are applied.
    pub(crate) fn with(&self, patches: Arc<Patches>) -> Self {
        Self { source: Arc::new(Overlaid { damaged: self.source.clone(), patches }), ..*self }
    }
}

struct Overlaid {
    damaged: Arc<dyn Source>,
    patches: Arc<Patches>,
}

impl Source for Overlaid {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        async move { Ok(self.patches.lay_over(offset, self.damaged.read(offset, len).await?).await?) }.boxed()
    }
}

impl Snapshot {
    pub(super) fn record_at(self: Arc<Self>, id: NeedleId, extent: Extent) -> Located {
        let Superblock { version, revision, .. } = self.superblock;
        Located { source: self, version, revision, id, extent }
    }
}

impl Volume {
    /// The record of a live needle.
    pub(crate) async fn locate(&self, id: NeedleId) -> Result<Located, ReadError> {
        let snapshot = self.snapshot();
        let entry = snapshot.entry(id).await?.ok_or(ReadError::NotFound)?;
        Ok(snapshot.record_at(id, Entry::live(entry).ok_or(ReadError::Deleted)?))
    }

    /// Whether a record with the id `other` in its header may be served under an entry for another id. If the index
    /// is another `.dat`'s, or has no record for that id where it says, this is simply that needle's.
    pub(crate) async fn may_have_rotted_to(&self, other: NeedleId) -> bool {
        let snapshot = self.snapshot();
        let is_elsewhere = match snapshot.entry(other).await {
            Ok(Some(Entry { extent, .. })) => {
                Records::of(snapshot).head(extent).await.is_ok_and(|head| head.id == other)
            }
            outcome => outcome.is_ok(),
        };
        is_elsewhere && self.marks.lock().index_belongs
    }

    pub(crate) fn new_patches(&self) -> Patches {
        Patches::new(&self.files.folder)
    }

    /// Applies patches that were made for the `.dat` of this `revision`. `None` if that is no longer in use.
    pub(crate) fn mend(&self, revision: u16, patches: &Patches) -> Result<Option<Patched>, JobError> {
        let snapshot = self.snapshot();
        if snapshot.superblock.revision != revision || !self.marks.lock().index_belongs {
            return Ok(None);
        }
        let hold = || self.hold(&snapshot).ok();
        Ok(patches.apply(snapshot.dat.local()?, &self.files.in_data_dir("dat"), hold)?)
    }

    /// Whether a vacuum has begun, and is neither committed nor abandoned.
    pub(crate) fn is_being_vacuumed(&self) -> disk::Result<bool> {
        self.files.disk().exists(&self.files.path("cpd")?)
    }

    /// Those of the rows with these `numbers` that the `.idx` has, each with whether it is its needle's current
    /// one, and the count of all rows. It keeps no file open, so a slow walk does not hold on to replaced ones.
    pub(crate) fn rows_at(&self, numbers: Range<u64>) -> Result<(Vec<(Row, bool)>, u64), JobError> {
        let checkpoint = self.checkpoint()?;
        let (snapshot, count) = (&checkpoint.snapshot, checkpoint.row_count());
        let numbers = numbers.start.min(count)..numbers.end.min(count);
        let rows = checkpoint.entries()?.read(numbers)?;
        let judged = rows.into_iter().map(|row| Ok((row, snapshot.is_current(row)?)));
        Ok((judged.collect::<disk::Result<_>>()?, count))
    }
}
