//! Gathers the changes that arrive together, so that they share one hand-over to the disk's threads, one write
//! for each file, and one sync.

use std::{mem, sync::Arc};

use tokio::sync::oneshot;

use super::{
    Durability, Volume, WriteError, Written,
    append::{Change, Kind, Outcome},
};
use crate::format::NewNeedle;

#[derive(Default)]
pub(super) struct Queue {
    changes: Vec<Change>,
    /// One for each change.
    replies: Vec<oneshot::Sender<Outcome>>,
    /// Whether a task is at work, which will take these changes when it is done with earlier ones.
    draining: bool,
}

impl Volume {
    /// Stores a needle. The write goes ahead even if the future is dropped.
    pub(crate) fn write(
        self: &Arc<Self>,
        needle: NewNeedle,
        durability: Durability,
    ) -> impl Future<Output = Result<Written, WriteError>> + use<> {
        let outcome = self.submit(Change { kind: Kind::Write, needle, durability });
        async { Ok(outcome.await?.map_or(Written::Unchanged, |_| Written::Stored)) }
    }

    /// Deletes the needle that the `tombstone` names, whatever its cookie, and returns the size that it had in
    /// the index. `None` if it was absent or deleted already; nothing is written then.
    pub(crate) fn delete(
        self: &Arc<Self>,
        tombstone: NewNeedle,
        durability: Durability,
    ) -> impl Future<Output = Result<Option<u32>, WriteError>> + use<> {
        self.submit(Change { kind: Kind::Delete, needle: tombstone, durability })
    }

    /// Repeats a write or a delete whose record comes from another replica. Doing so twice changes nothing.
    pub(crate) async fn replay(self: &Arc<Self>, needle: NewNeedle) -> Result<(), WriteError> {
        self.submit(Change { kind: Kind::Replay, needle, durability: Durability::Written }).await.map(drop)
    }

    fn submit(self: &Arc<Self>, change: Change) -> impl Future<Output = Outcome> + use<> {
        let (reply, outcome) = oneshot::channel();
        let mut queue = self.queue.lock();
        queue.changes.push(change);
        queue.replies.push(reply);
        if !mem::replace(&mut queue.draining, true) {
            tokio::spawn(self.clone().drain());
        }
        let id = self.id();
        async move { outcome.await.unwrap_or(Err(WriteError::Closed(id))) }
    }

    async fn drain(self: Arc<Self>) {
        loop {
            // Every request that has already arrived gets to join this batch first.
            tokio::task::yield_now().await;
            let Some((mut changes, replies)) = self.queue.lock().take() else { return };
            let volume = self.clone();
            // The changes come back to be freed by the thread that allocated them, and one wake-up of that
            // thread serves all the replies.
            let (outcomes, _changes) =
                self.files.disk().run(move || (volume.apply(&mut changes), changes)).await;
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                let _ = reply.send(outcome);
            }
        }
    }
}

impl Queue {
    fn take(&mut self) -> Option<(Vec<Change>, Vec<oneshot::Sender<Outcome>>)> {
        self.draining = !self.changes.is_empty();
        self.draining.then(|| (mem::take(&mut self.changes), mem::take(&mut self.replies)))
    }
}
