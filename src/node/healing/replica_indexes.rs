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
    replicas: Vec<(Peer, Index)>,
    ids: BTreeSet<NeedleId>,
    runtime: Handle,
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
        let volume_id = self.volume_id;
        let request = ReadVolumeFileStatusRequest { volume_id };
        let status = peer.call(|mut peer| async move { peer.read_volume_file_status(request).await }).await?;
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
        self.replicas.push((peer, index));
        Ok(())
    }

    fn location(&self, id: NeedleId) -> Result<(&Peer, i64, i32), JobError> {
        let found = self.replicas.iter().find_map(|(peer, index)| Some((peer, index.get(id)?.live()?)));
        let (peer, extent) = found.ok_or_else(|| JobError::Replica(format!("none has needle {id}")))?;
        Ok((peer, extent.offset.cast_signed(), extent.size.cast_signed()))
    }

    fn wait<T>(&self, call: impl Future<Output = Result<T, ClusterError>>) -> Result<T, JobError> {
        self.runtime.block_on(call).map_err(|error| JobError::Replica(error.to_string()))
    }
}

impl Replicas for ReplicaIndexes {
    fn ids(&self) -> Vec<NeedleId> {
        self.ids.iter().copied().collect()
    }

    fn entry(&self, id: NeedleId) -> Option<Entry> {
        self.replicas.iter().filter_map(|(_, index)| index.get(id)).min_by_key(|entry| !entry.deleted)
    }

    fn has_checksum(&self, id: NeedleId, stored: Crc) -> Result<bool, JobError> {
        let (peer, offset, size) = self.location(id)?;
        let request = ReadNeedleMetaRequest { volume_id: self.volume_id, needle_id: id.0, offset, size };
        let theirs =
            Crc(self.wait(peer.call(|mut peer| async move { peer.read_needle_meta(request).await }))?.crc);
        // The answer masks whatever is stored, which on either side may be masked already.
        Ok(stored.matches(theirs) || stored.legacy().matches(theirs))
    }

    fn record(&self, id: NeedleId) -> Result<Bytes, JobError> {
        let (peer, offset, size) = self.location(id)?;
        let request = ReadNeedleBlobRequest { volume_id: self.volume_id, offset, size };
        Ok(self.wait(peer.call(|mut peer| async move { peer.read_needle_blob(request).await }))?.needle_blob)
    }
}
