//! Reading, writing and deleting needles on this server alone. An encoded volume has only one copy, so for
//! that, "alone" takes in the other holders of its shards.

use super::{Node, NodeError, erasure::doubts, healing::Suspect};
use crate::{
    format::{Cookie, FileId, NeedleId, NewNeedle, VolumeId, needle::Damage},
    volume::{Data, Durability, Needle, ReadError, ReadOptions, Written},
};

impl Node {
    pub(crate) async fn read(&self, id: FileId, options: ReadOptions) -> Result<Needle, NodeError> {
        self.read_needle(id.volume, id.needle, Some(id.cookie), options).await
    }

    /// Without a `cookie`, for callers that the whitelist has let in.
    pub(crate) async fn read_needle(
        &self,
        volume: VolumeId,
        id: NeedleId,
        cookie: Option<Cookie>,
        options: ReadOptions,
    ) -> Result<Needle, NodeError> {
        let first = match self.read_as_stored(volume, id, cookie, options).await {
            first @ (Ok(Needle { data: Data::Streamed(_), .. })
            | Err(NodeError::Read(ReadError::Damaged { .. }))) => first,
            Err(failed @ NodeError::Read(ReadError::Disk(_) | ReadError::WrongCookie)) => {
                return Box::pin(self.read_same_write(volume, id, cookie)).await.ok_or(failed);
            }
            outcome => return outcome,
        };
        let suspect = Suspect { volume, id, cookie, healing: options.healing };
        match Box::pin(self.read_with_care(first, suspect, options)).await {
            Err(damaged @ NodeError::Read(ReadError::Damaged { damage, .. })) => {
                match (Box::pin(self.read_same_write(volume, id, cookie)).await, damage) {
                    (Some(needle), _) => Ok(needle),
                    (None, Damage::OtherNeedle { id: found, .. })
                        if Box::pin(self.may_have_rotted(volume, id, found)).await =>
                    {
                        Box::pin(self.read_under_any_id(suspect)).await.map_err(|_| damaged)
                    }
                    _ => Err(damaged),
                }
            }
            outcome => outcome,
        }
    }

    /// Whether the record that the entry for `id` leads to may be its own, although its header says `found`.
    async fn may_have_rotted(&self, volume: VolumeId, id: NeedleId, found: NeedleId) -> bool {
        match (self.store.volume(volume), self.store.encoded(volume)) {
            (Ok(plain), _) if plain.locate(id).await.is_ok() => plain.may_have_rotted_to(found).await,
            (_, Some(encoded)) => doubts::has_rotten_id(&self.store, &self.shard_peers, encoded, id, found)
                .await
                .unwrap_or(false),
            _ => false,
        }
    }

    pub(super) async fn read_as_stored(
        &self,
        volume: VolumeId,
        id: NeedleId,
        cookie: Option<Cookie>,
        options: ReadOptions,
    ) -> Result<Needle, NodeError> {
        // A plain volume beside shards has whatever was written and deleted since they were made.
        let encoded = self.store.encoded(volume);
        let encoded = match self.store.volume(volume) {
            Ok(plain) => match (plain.read(id, cookie, options).await, encoded) {
                (Err(ReadError::Detached), _) => {
                    Box::pin(self.attach_now(volume)).await?;
                    return Ok(Box::pin(self.store.volume(volume)?.read(id, cookie, options)).await?);
                }
                (Err(ReadError::NotFound), Some(it))
                    if Box::pin(doubts::fills_a_gap(&it, &plain, id)).await =>
                {
                    it
                }
                (Ok(_), Some(it)) if Box::pin(doubts::is_deleted_behind(&it, &plain, id)).await => {
                    return Err(ReadError::Deleted.into());
                }
                (outcome, _) => return Ok(outcome?),
            },
            // Looked up again, since they may have taken over from it just now.
            Err(absent) => self.store.encoded(volume).filter(|it| it.may_answer_for(id)).ok_or(absent)?,
        };
        let alarm = self.healer.alarm(Suspect { volume, id, cookie, healing: options.healing });
        Ok(Box::pin(self.read_encoded(encoded, id, cookie, alarm)).await?)
    }

    pub(crate) async fn write(
        &self,
        volume: VolumeId,
        needle: NewNeedle,
        durability: Durability,
    ) -> Result<Written, NodeError> {
        if self.store.encoded(volume).is_some_and(|encoded| encoded.is_abandoned) {
            Box::pin(self.with_store(move |store| store.retire_abandoned_shards(volume))).await?;
        }
        Ok(self.store.volume(volume)?.write(needle, durability).await?)
    }

    /// Returns the size that the needle had in the index, or `None` if it was not live. No cookie is checked:
    /// that is done by reading the needle, which also yields its [`Needle::tombstone`].
    pub(crate) async fn delete(
        &self,
        volume: VolumeId,
        tombstone: NewNeedle,
        durability: Durability,
    ) -> Result<Option<u32>, NodeError> {
        if let Some(encoded) = self.store.encoded(volume) {
            let size = Box::pin(self.delete_encoded(encoded, tombstone.id)).await?;
            if size.is_some() || self.store.volume(volume).is_err() {
                return Ok(size);
            }
        }
        Ok(self.store.volume(volume)?.delete(tombstone, durability).await?)
    }
}
