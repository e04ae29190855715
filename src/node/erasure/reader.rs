//! The `.dat` of an encoded volume, read from a local shard, a peer's, or whichever others answer first.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt, TryFutureExt,
    future::{BoxFuture, select_ok, try_join_all},
    stream::FuturesUnordered,
};
use tokio::sync::Semaphore;

use super::a_moment_ago;
use crate::{
    cluster::{ShardPeers, ShardRead, joined},
    config::ServerAddress,
    disk::PIECE_LEN,
    erasure::{EncodedVolume, Recipe},
    format::{
        Cookie, Extent, NeedleId, ShardId, ShardSet, Span,
        needle::{Damage, HEADER_LEN},
    },
    volume::{Alarm, Needle, ReadError, Source},
};

/// The bytes that all reconstructions together may hold. The others wait.
static RECONSTRUCTING: Semaphore = Semaphore::const_new(48 << 20);
/// A shard that is this late is also sought in the others.
const PATIENCE: Duration = Duration::from_secs(1);

/// How far a reader goes for a shard. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::node) enum Means {
    Local,
    Peers,
    /// Reconstructs what cannot be read.
    Parity,
    /// Also what is late, or looks wiped.
    Any,
}

/// Reads one needle.
pub(in crate::node) struct Reader {
    volume: Arc<EncodedVolume>,
    peers: Arc<ShardPeers>,
    means: Means,
    id: NeedleId,
    extent: Extent,
    /// Go's servers tell only one holder of a delete, so that one has to be asked.
    heeds_deletes: bool,
    /// Not used at all.
    distrusted: ShardSet,
    started: Instant,
    /// The shards that could not be read, and are not waited for again.
    failed: AtomicU32,
    has_reconstructed: AtomicBool,
    on_wiped: Option<Alarm>,
}

impl Reader {
    pub(in crate::node) fn new(
        volume: &Arc<EncodedVolume>,
        peers: &Arc<ShardPeers>,
        id: NeedleId,
        extent: Extent,
    ) -> Self {
        Self {
            volume: volume.clone(),
            peers: peers.clone(),
            means: Means::Any,
            id,
            extent,
            heeds_deletes: true,
            distrusted: ShardSet::default(),
            started: Instant::now(),
            failed: AtomicU32::new(0),
            has_reconstructed: AtomicBool::new(false),
            on_wiped: None,
        }
    }

    pub(in crate::node) fn limited_to(self, means: Means, heeds_deletes: bool) -> Self {
        Self { means, heeds_deletes, ..self }
    }

    pub(in crate::node) fn without(self, distrusted: ShardSet) -> Self {
        Self { distrusted, ..self }
    }

    pub(super) fn on_wiped(self, on_wiped: Option<Alarm>) -> Self {
        Self { on_wiped, ..self }
    }

    /// What the other shards say that `span` holds.
    pub(in crate::node) async fn rebuilt(&self, span: Span) -> Result<Bytes, ReadError> {
        let (volume, encoded_at_ns) = (self.volume.name.id, self.volume.encoding.encoded_at_ns);
        let read = ShardRead { volume, encoded_at_ns, span, unless_deleted: None };
        match self.reconstruct(read).await {
            Err(ReadError::Unavailable(_)) => {
                self.peers.holders(volume, Some(self.started)).await;
                self.reconstruct(read).await
            }
            outcome => outcome,
        }
    }

    pub(super) async fn needle(self: &Arc<Self>, cookie: Option<Cookie>) -> Result<Needle, ReadError> {
        // A plain volume takes an entry's word for an empty file, as Go does. For shards, Go asks the record.
        let Extent { offset, size } = self.extent;
        if size == 0 && !self.read(offset, HEADER_LEN as usize).await?.ends_with(&[0; 4]) {
            return Err(ReadError::Damaged { offset, damage: Damage::Lengths });
        }
        Needle::read(self.clone(), self.volume.encoding.version, self.id, cookie, self.extent).await
    }

    pub(super) fn failed(&self) -> ShardSet {
        ShardSet(self.failed.load(Relaxed))
    }

    pub(super) fn has_reconstructed(&self) -> bool {
        self.has_reconstructed.load(Relaxed)
    }

    /// Before it gives up, it makes sure that it has looked where the shards are now.
    async fn read_span(&self, read: ShardRead) -> Result<Bytes, ReadError> {
        match self.attempt(read).await {
            Err(ReadError::Unavailable(_)) if self.means > Means::Peers => {
                self.peers.holders(read.volume, Some(self.started)).await;
                self.failed.store(0, Relaxed);
                self.attempt(read).await
            }
            outcome => outcome,
        }
    }

    async fn attempt(&self, read: ShardRead) -> Result<Bytes, ReadError> {
        let shard = read.span.shard;
        let note_failure = || self.failed.fetch_or(ShardSet::from(shard).0, Relaxed);
        if self.means >= Means::Parity && self.failed().union(self.distrusted).contains(shard) {
            return self.reconstruct(read).await;
        }
        let mut direct = pin!(self.fetch(read));
        let outcome = match self.means {
            Means::Any => tokio::time::timeout(PATIENCE, &mut direct).await,
            _ => Ok((&mut direct).await),
        };
        match outcome {
            // The checksum would show a wiped shard too late for a streamed needle, and not at all for a range.
            Ok(Ok(bytes)) if self.means == Means::Any && bytes.iter().all(|&byte| byte == 0) => {
                Ok(self.instead_of_zeros(read, &bytes).await.unwrap_or(bytes))
            }
            Ok(outcome @ (Ok(_) | Err(ReadError::Deleted))) => outcome,
            Ok(Err(error)) => {
                note_failure();
                if self.means >= Means::Parity { self.reconstruct(read).await } else { Err(error) }
            }
            Err(_late) => {
                note_failure();
                Ok(select_ok([direct.boxed(), self.reconstruct(read).boxed()]).await?.0)
            }
        }
    }

    /// What the other shards have there, if that is something else. The zeros may be right and one of the others
    /// wrong, so it takes two different sets of them that agree.
    async fn instead_of_zeros(&self, read: ShardRead, zeros: &Bytes) -> Option<Bytes> {
        let (rebuilt, used) = self.reconstruct_without(read, ShardSet::default()).await.ok()?;
        if rebuilt == zeros {
            return None;
        }
        self.on_wiped.iter().for_each(|alarm| alarm());
        let (again, _) = self.reconstruct_without(read, used.iter().next()?.into()).await.ok()?;
        (again == rebuilt).then_some(rebuilt)
    }

    /// From the shard itself, wherever it is.
    async fn fetch(&self, read: ShardRead) -> Result<Bytes, ReadError> {
        let Span { shard, offset, len } = read.span;
        let mut failure = ReadError::Unavailable(format!("no server has shard {shard}"));
        let remnant = || self.volume.remnants.iter().find(|it| it.id == shard && offset + len <= it.len);
        if let Some(local) = self.volume.shard(shard).or_else(remnant) {
            match local.file.read(offset, len as usize).await {
                Ok(bytes) => return Ok(bytes),
                Err(error) => failure = error.into(),
            }
            tracing::warn!("ec volume {}: {failure}", read.volume);
        }
        let mut tried = Vec::<ServerAddress>::new();
        for since in [None, a_moment_ago()].into_iter().filter(|_| self.means > Means::Local) {
            for holder in self.peers.holders(read.volume, since).await.of(shard) {
                if tried.contains(holder) {
                    continue;
                }
                match self.peers.read(holder, read).await {
                    Ok(answer) => return answer.ok_or(ReadError::Deleted),
                    Err(error) => failure = ReadError::Unavailable(format!("shard {shard}: {error}")),
                }
                tried.push(holder.clone());
            }
        }
        Err(failure)
    }

    fn reconstruct(&self, read: ShardRead) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        self.reconstruct_without(read, ShardSet::default()).map_ok(|(bytes, _)| bytes).boxed()
    }

    /// Also says which shards it used.
    fn reconstruct_without(
        &self,
        read: ShardRead,
        unused: ShardSet,
    ) -> BoxFuture<'_, Result<(Bytes, ShardSet), ReadError>> {
        self.has_reconstructed.store(true, Relaxed);
        let Span { shard, offset, len } = read.span;
        Box::pin(async move {
            let (mut bytes, mut used) = (vec![0; len as usize], ShardSet::default());
            for (piece, offset) in bytes.chunks_mut(PIECE_LEN).zip((offset..).step_by(PIECE_LEN)) {
                let share = piece.len() * self.volume.encoding.ratio.all().len();
                let _memory = RECONSTRUCTING.acquire_many(share as u32).await;
                let span = Span { shard, offset, len: piece.len() as u64 };
                let (ids, inputs): (Vec<_>, Vec<_>) =
                    self.gather(ShardRead { span, ..read }, unused).await?.into_iter().unzip();
                used = used.union(ids.iter().copied().collect());
                let from: Vec<_> = ids.into_iter().map(ShardId::number).collect();
                let inputs: Vec<_> = inputs.iter().map(Bytes::as_ref).collect();
                Recipe::new(&from, &[shard.number()]).apply(&inputs, &mut [piece]);
            }
            Ok((bytes.into(), used))
        })
    }

    /// The same span of enough other shards. Peers are asked only if the local ones do not suffice, and then all
    /// at once.
    async fn gather(&self, read: ShardRead, unused: ShardSet) -> Result<Vec<(ShardId, Bytes)>, ReadError> {
        let (ratio, local) = (self.volume.encoding.ratio, self.volume.local());
        let others = ratio.all().without(self.distrusted.union(unused)).without(read.span.shard.into());
        let near: ShardSet = others.iter().filter(|&id| local.contains(id)).take(ratio.needed()).collect();
        let first = if near.len() == ratio.needed() { near } else { others };
        let fetch = |shard| {
            self.fetch(ShardRead { span: Span { shard, ..read.span }, ..read }).map(move |got| (shard, got))
        };
        let mut fetches: FuturesUnordered<_> = first.iter().map(fetch).collect();
        let (mut spare, mut found) = (others.without(first), Vec::new());
        while let Some((shard, outcome)) = fetches.next().await {
            match outcome {
                Ok(bytes) => found.push((shard, bytes)),
                Err(ReadError::Deleted) => return Err(ReadError::Deleted),
                Err(_) => fetches.extend(std::mem::take(&mut spare).iter().map(fetch)),
            }
            if found.len() == ratio.needed() {
                return Ok(found);
            }
        }
        let missing = ratio.all().without(found.iter().map(|&(id, _)| id).collect());
        let reason =
            format!("ec volume {} needs {} shards, but {missing} are missing", read.volume, ratio.needed());
        Err(ReadError::Unavailable(reason))
    }
}

impl Source for Reader {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        // Only the first read asks, so that a delete does not break off a download.
        let unless_deleted = (self.heeds_deletes && offset == self.extent.offset).then_some(self.id);
        let (volume, encoded_at_ns) = (self.volume.name.id, self.volume.encoding.encoded_at_ns);
        let spans = self.volume.layout().spans(offset..offset + len as u64);
        let reads =
            spans.map(|span| self.read_span(ShardRead { volume, encoded_at_ns, span, unless_deleted }));
        try_join_all(reads).map(|pieces| pieces.map(joined)).boxed()
    }
}
