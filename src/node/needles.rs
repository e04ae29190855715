//! Reading, writing and deleting needles on this server alone. An encoded volume has only one copy, so for
//! that, "alone" takes in the other holders of its shards.

use super::{Node, NodeError, healing::Suspect};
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
            outcome => return outcome,
        };
        let suspect = Suspect { volume, id, cookie, healing: options.healing };
        match Box::pin(self.read_with_care(first, suspect, options)).await {
            Err(
                damaged @ NodeError::Read(ReadError::Damaged {
                    damage: Damage::OtherNeedle { id: other, .. },
                    ..
                }),
            ) => {
                if let Ok(plain) = self.store.volume(volume)
                    && !Box::pin(plain.may_have_rotted_to(other)).await
                {
                    return Err(damaged);
                }
                Box::pin(self.read_under_any_id(suspect)).await.map_err(|_| damaged)
            }
            outcome => outcome,
        }
    }

    pub(super) async fn read_as_stored(
        &self,
        volume: VolumeId,
        id: NeedleId,
        cookie: Option<Cookie>,
        options: ReadOptions,
    ) -> Result<Needle, NodeError> {
        // A plain volume beside shards has whatever was written since they were made.
        let absent = match self.store.volume(volume) {
            Ok(plain) => match plain.read(id, cookie, options).await {
                Err(ReadError::Detached) => {
                    Box::pin(self.attach_now(volume)).await?;
                    return Ok(Box::pin(self.store.volume(volume)?.read(id, cookie, options)).await?);
                }
                Err(absent @ ReadError::NotFound) => absent.into(),
                outcome => return Ok(outcome?),
            },
            Err(absent) => NodeError::from(absent),
        };
        let encoded = self.store.encoded(volume).ok_or(absent)?;
        let alarm = self.healer.alarm(Suspect { volume, id, cookie, healing: options.healing });
        Ok(Box::pin(self.read_encoded(encoded, id, cookie, alarm)).await?)
    }

    pub(crate) async fn write(
        &self,
        volume: VolumeId,
        needle: NewNeedle,
        durability: Durability,
    ) -> Result<Written, NodeError> {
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
