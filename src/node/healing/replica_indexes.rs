//! The indexes of a volume's other replicas, Go's or ours, and their records on demand.

use std::collections::BTreeSet;

use bytes::{Buf, Bytes, BytesMut};
use tokio::runtime::Handle;

use crate::{
    cluster::{ClusterError, Dialer, Masters, Peer},
    config::ServerAddress,
    format::{Crc, Extent, NeedleId, OffsetWidth, Row, VolumeId},
    index::{Entry, Index},
    proto::volume_server_pb::*,
    volume::{JobError, Replicas, Status},
};

pub(super) struct ReplicaIndexes {
    volume_id: u32,
    replicas: Vec<Replica>,
    ids: BTreeSet<NeedleId>,
    runtime: Handle,
}

struct Replica {
    peer: Peer,
    revision: u32,
    index: Index,
}

impl ReplicaIndexes {
    /// Fails unless at least one replica answers. `own` is the address of this server, and `status` that of its replica.
    pub(super) async fn fetch(
        masters: &Masters,
        dialer: &Dialer,
        own: &ServerAddress,
        status: &Status,
        id: VolumeId,
    ) -> Result<Self, ClusterError> {
        masters.forget(id);
        let locations = masters.lookup(id).await?;
        // The list may lack this server, which a replicated write must find in it.
        masters.forget(id);
        let mut all =
            Self { volume_id: id.0, replicas: Vec::new(), ids: BTreeSet::new(), runtime: Handle::current() };
        let mut failure = ClusterError::NoHolder { id, reason: "there is no other".to_owned() };
        for location in locations.iter().filter(|location| location.address != *own) {
            if let Err(error) = all.add(Peer::shared(dialer, &location.address), status.width).await {
                failure = error;
            }
        }
        if all.replicas.is_empty() { Err(failure) } else { Ok(all) }
    }

    async fn add(&mut self, peer: Peer, own_width: OffsetWidth) -> Result<(), ClusterError> {
        let (volume_id, status) = (self.volume_id, self.status_of(&peer).await?);
        // Older releases do not say, but a cluster is of one build.
        let declared = status.volume_info.and_then(|info| OffsetWidth::from_bytes(info.bytes_offset));
        let fits = |width: &OffsetWidth| status.idx_file_size.is_multiple_of(width.row_len() as u64);
        let width =
            declared.into_iter().chain([own_width]).chain(OffsetWidth::ALL).find(fits).unwrap_or(own_width);
        let request = CopyFileRequest {
            volume_id,
            ext: ".idx".to_owned(),
            compaction_revision: status.compaction_revision,
            stop_offset: status.idx_file_size,
            collection: status.collection,
            ..CopyFileRequest::default()
        };
        let mut pieces = peer.stream(|mut peer| async move { peer.copy_file(request).await }).await?;
        let (mut index, mut pending) = (Index::default(), BytesMut::new());
        while let Some(piece) = pieces.next().await? {
            pending.extend_from_slice(&piece.file_content);
            for row in width.rows(&pending) {
                // An index forgets the delete of a needle that it has no write of.
                if row.live().is_none() && index.get(row.id).is_none() {
                    index.apply(Row::put(row.id, Extent { offset: 8, size: 0 }));
                }
                index.apply(row);
                self.ids.insert(row.id);
            }
            pending.advance(pending.len() - pending.len() % width.row_len());
        }
        self.replicas.push(Replica { peer, revision: status.compaction_revision, index });
        Ok(())
    }

    /// Asks each that has the needle in turn. One that answers with an error has a damaged record, or none.
    fn first<T, F: Future<Output = Result<Option<T>, ClusterError>>>(
        &self,
        id: NeedleId,
        ask: impl Fn(Peer, i64, i32) -> F,
    ) -> Result<Option<T>, JobError> {
        let mut outcome = Ok(None);
        for Replica { peer, index, revision } in &self.replicas {
            let Some(Extent { offset, size }) = index.get(id).and_then(Entry::live) else { continue };
            match self.runtime.block_on(ask(peer.clone(), offset.cast_signed(), size.cast_signed())) {
                Ok(Some(answer)) => return Ok(Some(answer)),
                Ok(None) => {}
                Err(_) if self.runtime.block_on(self.is_at(peer, *revision)) => {}
                Err(error) => outcome = Err(JobError::Replica(error.to_string())),
            }
        }
        outcome
    }

    /// Whether the replica is there, and its records still lie where its index said.
    async fn is_at(&self, peer: &Peer, revision: u32) -> bool {
        self.status_of(peer).await.is_ok_and(|status| status.compaction_revision == revision)
    }

    async fn status_of(&self, peer: &Peer) -> Result<ReadVolumeFileStatusResponse, ClusterError> {
        let request = ReadVolumeFileStatusRequest { volume_id: self.volume_id };
        peer.call(|mut peer| async move { peer.read_volume_file_status(request).await }).await
    }
}

impl Replicas for ReplicaIndexes {
    fn ids(&self) -> Vec<NeedleId> {
        self.ids.iter().copied().collect()
    }

    fn entry(&self, id: NeedleId) -> Option<Entry> {
        self.replicas.iter().filter_map(|replica| replica.index.get(id)).min_by_key(|entry| !entry.deleted)
    }

    fn stamp(&self, id: NeedleId) -> Result<Option<(Crc, u64)>, JobError> {
        self.first(id, |peer, offset, size| async move {
            let request = ReadNeedleMetaRequest { volume_id: self.volume_id, needle_id: id.0, offset, size };
            let meta = peer.call(|mut peer| async move { peer.read_needle_meta(request).await }).await?;
            Ok(Some((Crc(meta.crc), meta.append_at_ns)))
        })
    }

    fn record(&self, id: NeedleId, is_right: &dyn Fn(&Bytes) -> bool) -> Result<Option<Bytes>, JobError> {
        self.first(id, |peer, offset, size| async move {
            let request = ReadNeedleBlobRequest { volume_id: self.volume_id, offset, size };
            let blob = peer.call(|mut peer| async move { peer.read_needle_blob(request).await }).await?;
            Ok(Some(blob.needle_blob).filter(is_right))
        })
    }
}
