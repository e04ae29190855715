//! Moving a volume here from a peer: a copy of its files, and then the records that it has gained since.

use std::{path::PathBuf, sync::Arc};

use bytes::BytesMut;

use super::{Node, NodeError, transfer::pull};
use crate::{
    cluster::Peer,
    config::ServerAddress,
    disk::{self, Disk, Incoming, Throttle},
    format::{InvalidCollection, NewNeedle, Version, VolumeId, VolumeName, needle::Damage},
    proto::volume_server_pb::*,
    volume::{Arrival, MAX_INFO_LEN, Volume},
};

pub(crate) struct CopyOrder {
    pub(crate) id: VolumeId,
    pub(crate) source: ServerAddress,
    /// `None` for the type that the source keeps it on.
    pub(crate) disk_type: Option<String>,
    pub(crate) bytes_per_second: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CopyError {
    #[error("the source sent {found} bytes of its {extension} file, which has {expected}")]
    Length { extension: &'static str, expected: u64, found: u64 },
    #[error("the source sent a damaged needle: {0}")]
    Damaged(#[from] Damage),
    #[error(transparent)]
    Collection(#[from] InvalidCollection),
}

impl Node {
    /// Returns the append time from which to [`Node::follow`] the source. `progress` is told the length so far.
    pub(crate) async fn copy_volume(
        &self,
        order: CopyOrder,
        progress: impl FnMut(u64),
    ) -> Result<u64, NodeError> {
        let (peer, volume_id) = (self.source(&order.source), order.id.0);
        let request = ReadVolumeFileStatusRequest { volume_id };
        let status = peer.call(|mut peer| async move { peer.read_volume_file_status(request).await }).await?;
        let name =
            VolumeName { id: order.id, collection: status.collection.parse().map_err(CopyError::from)? };
        let tiered = status.volume_info.as_ref().is_some_and(|info| !info.files.is_empty());
        let (dat_len, idx_len) = (if tiered { 0 } else { status.dat_file_size }, status.idx_file_size);
        let disk_type = order.disk_type.unwrap_or_else(|| status.disk_type.clone());
        let berth = self
            .with_store(move |store| store.berth(name, &disk_type, dat_len.saturating_add(idx_len)))
            .await?;

        let (files, throttle) = (&berth.files, self.maintenance_throttle(order.bytes_per_second));
        let fetch = Fetch { peer, status: &status, volume_id, disk: files.disk(), throttle };
        // The small files come first: once the source is vacuumed, it no longer hands out any of them.
        let vif = fetch
            .file(".vif", fetch.disk.receive(files.in_data_dir("cpv")).await?, MAX_INFO_LEN, drop)
            .await?;
        let idx = fetch.whole(".idx", berth.cpx.clone(), idx_len, 0, drop).await?;
        let sizing = self.store.sizing().filter(|sizing| sizing.preallocate);
        let reserve = sizing.map_or(0, |sizing| sizing.volume_size_limit);
        let dat = fetch.whole(".dat", files.in_data_dir("cpd"), dat_len, reserve, progress).await?;

        let width = self.compat.offset_width().await;
        let arrival =
            Arrival { dat: dat.into_staged(), idx: idx.into_staged(), vif: vif.map(Incoming::into_staged) };
        let last_append_ns =
            self.with_store(move |store| Ok(store.install(berth, arrival, width)?.last_append_ns()));
        // The shell takes 0 for a progress report.
        Ok(match last_append_ns.await? {
            0 => status.dat_file_timestamp_seconds.saturating_mul(1_000_000_000),
            known => known,
        })
    }

    /// Repeats here the writes and deletes that `source` sends for `request`, until it has been idle long enough.
    pub(crate) async fn follow(
        &self,
        volume: Arc<Volume>,
        source: &ServerAddress,
        request: VolumeTailSenderRequest,
    ) -> Result<(), NodeError> {
        let (peer, throttle) = (self.source(source), self.maintenance_throttle(None));
        let mut chunks =
            peer.stream(|mut peer| async move { peer.volume_tail_sender(request).await }).await?;
        let mut record = BytesMut::new();
        while let Some(chunk) = chunks.next().await? {
            // A message without a header only shows that the source is still there.
            if record.is_empty() && chunk.needle_header.is_empty() {
                continue;
            }
            if record.is_empty() {
                record.extend_from_slice(&chunk.needle_header);
            }
            record.extend_from_slice(&chunk.needle_body);
            let version = Version::from_number(chunk.version).unwrap_or(Version::V3);
            if record.len() as u64 > version.record_len(i32::MAX.cast_unsigned()) {
                return Err(CopyError::Damaged(Damage::Lengths).into());
            }
            if chunk.is_last_chunk {
                let needle =
                    NewNeedle::from_record(record.split().freeze(), version).map_err(CopyError::from)?;
                volume.replay(needle).await?;
            }
            throttle.pace(chunk.needle_body.len()).await;
        }
        if !record.is_empty() {
            return Err(CopyError::Damaged(Damage::Truncated).into());
        }
        // The source is deleted next.
        Ok(disk::background(move || volume.sync()).await?)
    }
}

/// Fetches the files of one revision of one volume.
struct Fetch<'a> {
    peer: Peer,
    status: &'a ReadVolumeFileStatusResponse,
    volume_id: u32,
    disk: &'a Disk,
    throttle: Throttle,
}

impl Fetch<'_> {
    /// The first `len` bytes, which is all that the file had when its status was taken.
    async fn whole(
        &self,
        extension: &'static str,
        target: PathBuf,
        len: u64,
        reserve: u64,
        progress: impl FnMut(u64),
    ) -> Result<Incoming, NodeError> {
        let incoming = self.disk.receive(target).await?;
        if len == 0 {
            return Ok(incoming);
        }
        let file = incoming.file().clone();
        self.disk.run(move || file.preallocate(reserve)).await;
        match self.file(extension, incoming, len, progress).await? {
            Some(incoming) if incoming.len() == len => Ok(incoming),
            other => {
                let found = other.map_or(0, |incoming| incoming.len());
                Err(CopyError::Length { extension, expected: len, found }.into())
            }
        }
    }

    async fn file(
        &self,
        extension: &str,
        incoming: Incoming,
        stop_offset: u64,
        progress: impl FnMut(u64),
    ) -> Result<Option<Incoming>, NodeError> {
        let request = CopyFileRequest {
            volume_id: self.volume_id,
            ext: extension.to_owned(),
            compaction_revision: self.status.compaction_revision,
            stop_offset,
            collection: self.status.collection.clone(),
            is_ec_volume: false,
            ignore_source_file_not_found: true,
        };
        pull(&self.peer, request, incoming, &self.throttle, progress).await
    }
}
