//! What a request does when it meets damage.

use std::{sync::Arc, time::Duration};

use super::{Healer, Outcome, Suspect};
use crate::{
    format::{FileId, NewNeedle},
    node::{Node, NodeError},
    volume::{Alarm, Healing, Needle, ReadError, ReadOptions},
};

/// The mending goes on after this, but the client is better off asking another replica.
const READER_PATIENCE: Duration = Duration::from_secs(20);

impl Healer {
    /// Opens the needle's case when it is called. `None` if this read is not to heal.
    pub(in crate::node) fn alarm(self: &Arc<Self>, suspect: Suspect) -> Option<Alarm> {
        let healer = (self.enabled && suspect.healing != Healing::Off).then(|| self.clone())?;
        Some(Arc::new(move || drop(healer.open(suspect))))
    }
}

impl Node {
    /// Goes on from a `first` read that found damage, or a streamed needle, whose damage shows only at its end.
    /// That breaks the transfer and opens a case, and it is the client's retry that waits for the outcome.
    pub(in crate::node) async fn read_with_care(
        &self,
        first: Result<Needle, NodeError>,
        suspect: Suspect,
        options: ReadOptions,
    ) -> Result<Needle, NodeError> {
        let Some(alarm) = self.healer.alarm(suspect) else { return first };
        let case = if first.is_ok() { self.healer.case_of(suspect) } else { self.healer.open(suspect) };
        let outcome = match case {
            Some(case) => tokio::time::timeout(READER_PATIENCE, case.outcome()).await.ok(),
            None => None,
        };
        let mut needle = match outcome {
            None | Some(Outcome::Failed) => first?,
            // Unless it has been overwritten or deleted meanwhile.
            Some(Outcome::StandIn(record))
                if self.healer.locate(suspect).await.is_ok_and(|now| now.is_at(&record)) =>
            {
                record.needle(suspect.cookie).await?
            }
            Some(_) => self.read_as_stored(suspect.volume, suspect.id, suspect.cookie, options).await?,
        };
        needle.data.on_damage(alarm);
        Ok(needle)
    }

    /// The last resort for a record that has another id than its row, and that nothing could mend.
    pub(in crate::node) async fn read_under_any_id(&self, suspect: Suspect) -> Result<Needle, ReadError> {
        self.healer.locate(suspect).await?.needle_under_any_id(suspect.cookie).await
    }

    /// For a needle that cannot be read: the record that deletes it, and its size in the index.
    pub(crate) async fn tombstone_of_damaged(&self, id: FileId) -> Result<(NewNeedle, u32), NodeError> {
        let suspect = Suspect { volume: id.volume, id: id.needle, cookie: None, healing: Healing::Off };
        let (remains, checksum) = self.healer.locate(suspect).await?.remains().await?;
        match remains.admits(id.cookie) {
            true => Ok((NewNeedle::tombstone(id.needle, id.cookie, checksum), remains.size)),
            false => Err(ReadError::WrongCookie.into()),
        }
    }
}
