//! Reading, writing and deleting needles on this server alone.

use super::{Node, NodeError};
use crate::{
    format::{Cookie, FileId, NeedleId, NewNeedle, VolumeId},
    volume::{Durability, Needle, ReadError, ReadOptions, Written},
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
        match self.store.volume(volume)?.read(id, cookie, options).await {
            Err(ReadError::Detached) => Box::pin(self.attach_now(volume)).await?,
            outcome => return Ok(outcome?),
        }
        Ok(self.store.volume(volume)?.read(id, cookie, options).await?)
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
        Ok(self.store.volume(volume)?.delete(tombstone, durability).await?)
    }
}
