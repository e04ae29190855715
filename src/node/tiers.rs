//! Tiering, and the orders that delete a tiered volume's object.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};

use super::{Node, NodeError, completion::to_completion};
use crate::{
    disk,
    format::{Collection, RemoteFile, VolumeId, VolumeName},
    metrics::remote::{Move, count_move},
    remote::{RemoteError, Transfer},
    store::{DeleteIf, StoreError},
    volume::{ReadError, TierError, Volume},
};

/// Attaching takes one request, unless the index needs mending.
const ATTACH_PATIENCE: Duration = Duration::from_secs(30);
const DELETES_AT_ONCE: usize = 16;

#[derive(Debug, thiserror::Error)]
pub(crate) enum MoveError {
    #[error("destination {0} not found, supported: {1:?}")]
    NoDestination(String, Vec<String>),
    #[error("the volume is on local disk again, but its remote copy is left: {0}")]
    Leftover(RemoteError),
    #[error(transparent)]
    Tier(#[from] TierError),
}

impl Node {
    /// Attaches the tiered volumes, and starts afresh whenever a master has named its back ends.
    pub(crate) async fn tend_tiers(self: Arc<Self>) {
        self.backends_learned.notified().await;
        loop {
            tokio::select! {
                never = self.store.keep_attaching() => match never {},
                () = self.backends_learned.notified() => {}
            }
        }
    }

    /// Takes up the back ends that a master has last named.
    pub(super) async fn learn_backends(&self) {
        let Some(master) = self.masters.configuration().borrow().clone() else { return };
        let backends = self.store.backends().clone();
        disk::background(move || backends.learn(&master.storage_backends)).await;
        self.backends_learned.notify_one();
    }

    /// For a read that should not have to wait for the next try in the background.
    pub(super) async fn attach_now(&self, id: VolumeId) -> Result<(), NodeError> {
        match tokio::time::timeout(ATTACH_PATIENCE, self.store.attach(&self.store.volume(id)?)).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(ReadError::Detached.into()),
        }
    }

    pub(crate) async fn move_to_remote(
        &self,
        name: &VolumeName,
        destination: &str,
        keep_local: bool,
        transfer: &Transfer,
    ) -> Result<(), NodeError> {
        let (volume, backends) = (self.volume_named(name)?, self.store.backends());
        if volume.status().tiered {
            return Ok(());
        }
        let destination = backends.get(destination).map_err(|error| match error {
            RemoteError::UnknownBackend { name, known } => MoveError::NoDestination(name, known),
            other => TierError::from(other).into(),
        })?;
        let outcome = volume.move_to_remote(backends, &destination, keep_local, transfer).await;
        Ok(self.conclude(name.id, Move::Upload, outcome)?)
    }

    pub(crate) async fn move_from_remote(
        &self,
        name: &VolumeName,
        keep_remote: bool,
        transfer: &Transfer,
    ) -> Result<(), NodeError> {
        let outcome = self.volume_named(name)?.move_from_remote(self.store.backends(), transfer).await;
        let file = self.conclude(name.id, Move::Download, outcome)?;
        if !keep_remote && !self.compat.spares(name.id, &file).await {
            let store = self.store.clone();
            let delete = async move { store.delete_object(&file, "the volume is on local disk again").await };
            to_completion(delete).await.map_err(MoveError::Leftover)?;
        }
        Ok(())
    }

    /// With `keep_remote`, a tiered volume's object is left to its other replicas.
    pub(crate) async fn delete_volume(
        self: &Arc<Self>,
        id: VolumeId,
        condition: DeleteIf,
        keep_remote: bool,
    ) -> Result<(), NodeError> {
        let node = self.clone();
        to_completion(async move {
            let object = node.with_store(move |store| store.delete(id, condition)).await?;
            if let Some(object) = object.filter(|_| !keep_remote)
                && !node.compat.spares(id, &object).await
            {
                node.delete_objects(vec![object]).await;
            }
            Ok(())
        })
        .await
    }

    pub(crate) async fn delete_collection(self: &Arc<Self>, collection: Collection) -> Result<(), NodeError> {
        let node = self.clone();
        to_completion(async move {
            let (objects, outcome) =
                node.with_store(move |store| Ok(store.delete_collection(&collection))).await?;
            node.delete_objects(objects).await;
            Ok(outcome?)
        })
        .await
    }

    /// The volumes are gone whatever becomes of this, so the caller has nothing to try again.
    async fn delete_objects(&self, objects: Vec<RemoteFile>) {
        let delete = |file| async move {
            let _ = self.store.delete_object(&file, "the volume was deleted on request").await;
        };
        stream::iter(objects).for_each_concurrent(DELETES_AT_ONCE, delete).await;
    }

    fn volume_named(&self, name: &VolumeName) -> Result<Arc<Volume>, NodeError> {
        let volume = self.store.volume(name.id)?;
        if volume.name() != name {
            let (existing, asked) = (volume.name().collection.clone(), name.collection.clone());
            return Err(StoreError::OtherCollection { existing, asked }.into());
        }
        Ok(volume)
    }

    fn conclude<T>(&self, id: VolumeId, kind: Move, outcome: Result<T, TierError>) -> Result<T, MoveError> {
        self.store.announce_change();
        count_move(kind, outcome.is_ok());
        Ok(outcome.inspect_err(|error| tracing::error!("cannot {} volume {id}: {error}", kind.name()))?)
    }
}
