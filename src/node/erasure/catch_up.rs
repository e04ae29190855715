//! Catching up with the deletes that this server was not told of.
//!
//! A delete goes to the holders that the master lists. So it misses a server that is down or cut off, and one that
//! has copied a shard but is not listed for it yet. Such a server would serve the needle from its own shard for good.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, Weak, atomic::Ordering},
    time::{Duration, Instant},
};

use crate::{
    cluster::ShardRead,
    config::ServerAddress,
    disk,
    erasure::EncodedVolume,
    format::{NeedleId, ShardId, ShardSet, Span, VolumeId},
    node::{Node, NodeError},
};

const TICK: Duration = Duration::from_millis(500);
/// By then the other servers have asked the master again, and tell us of further deletes themselves.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// How far one mount of a volume has come.
struct Progress {
    mount: Weak<EncodedVolume>,
    /// The shards whose holders have been heard.
    heard: ShardSet,
    /// `None` once it has caught up.
    due: Option<Instant>,
    pause: Duration,
}

impl Progress {
    fn of(volume: &Arc<EncodedVolume>) -> Self {
        let due = Some(Instant::now() + FIRST_PAUSE);
        Self { mount: Arc::downgrade(volume), heard: ShardSet::default(), due, pause: FIRST_PAUSE }
    }
}

impl Node {
    /// Asks the other holders after each change of a volume's mounted shards, and after each break with the master.
    pub(crate) async fn catch_up_with_deletes(self: Arc<Self>) {
        let (mut backlog, mut connections) =
            (BTreeMap::<VolumeId, Progress>::new(), self.masters.configuration());
        while self.leaving.run_until_cancelled(tokio::time::sleep(TICK)).await.is_some() {
            if connections.borrow_and_update().has_changed() || !self.registered.load(Ordering::Relaxed) {
                backlog.clear();
                continue;
            }
            let ids = Vec::from_iter(self.store.encoded_volumes().keys().copied());
            backlog.retain(|id, _| ids.binary_search(id).is_ok());
            // One that does not answer delays each round once, and not once for each volume.
            let mut silent = Vec::new();
            for volume in ids.into_iter().filter_map(|id| self.store.encoded(id)) {
                let progress = backlog.entry(volume.name.id).or_insert_with(|| Progress::of(&volume));
                if progress.mount.as_ptr() != Arc::as_ptr(&volume) {
                    *progress = Progress::of(&volume);
                } else if progress.due.is_some_and(|due| due <= Instant::now()) {
                    if progress.pause == FIRST_PAUSE && volume.journal.count() > 0 {
                        let (store, id) = (self.store.clone(), volume.name.id);
                        disk::background(move || store.mark_earlier_deletes(id)).await;
                    }
                    let is_done = volume.is_abandoned
                        || self.hear_holders(&volume, &mut progress.heard, &mut silent).await;
                    progress.due = (!is_done).then(|| Instant::now() + progress.pause);
                    progress.pause = LONGEST_PAUSE.min(progress.pause * 2);
                }
            }
        }
    }

    /// Whether all have now been heard. Go tells a delete to a single holder, so any one may be alone in knowing it.
    async fn hear_holders(
        &self,
        volume: &EncodedVolume,
        heard: &mut ShardSet,
        silent: &mut Vec<ServerAddress>,
    ) -> bool {
        let (id, all) = (volume.name.id, volume.encoding.ratio.all());
        let holders = self.shard_peers.holders(id, Some(Instant::now())).await;
        for holder in holders.all() {
            let held = ShardSet::from_iter(all.iter().filter(|&shard| holders.of(shard).contains(&holder)));
            let Some(shard) = held.without(*heard).iter().next().filter(|_| !silent.contains(&holder)) else {
                continue;
            };
            let is_news = |needle| !volume.journal.contains(needle);
            let outcome = match self.shard_peers.journal(&holder, &volume.name, is_news).await {
                Ok(needles) => self.adopt_deletes(volume, needles, &holder, shard).await,
                Err(error) => {
                    silent.push(holder.clone());
                    Err(error.into())
                }
            };
            match outcome {
                Ok(()) => *heard = heard.union(held),
                Err(error) => tracing::debug!("cannot compare the deletes of ec volume {id}: {error}"),
            }
        }
        holders.failure.is_none() && all.without(heard.union(volume.local())).is_empty()
    }

    /// A journal may be left from another encode, since which its needles were written again. So each delete is
    /// confirmed as a read would do it, by a shard of this encode.
    async fn adopt_deletes(
        &self,
        volume: &EncodedVolume,
        needles: HashSet<NeedleId>,
        holder: &ServerAddress,
        shard: ShardId,
    ) -> Result<(), NodeError> {
        let (id, encoded_at_ns, mut adopted) = (volume.name.id, volume.encoding.encoded_at_ns, 0);
        for needle in needles {
            let span = Span { shard, offset: 0, len: 1 };
            let read = ShardRead { volume: id, encoded_at_ns, span, unless_deleted: Some(needle) };
            if volume.find(needle).await?.is_some_and(|row| row.live().is_some())
                && self.shard_peers.read(holder, read).await?.is_none()
            {
                self.with_store(move |store| store.delete_encoded(id, needle)).await?;
                adopted += 1;
            }
        }
        if adopted > 0 {
            tracing::info!("ec volume {id}: learned of {adopted} deletes from {holder}");
        }
        Ok(())
    }
}
