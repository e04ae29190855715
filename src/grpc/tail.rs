//! RPCs that bring a copy of a volume up to date, with the records that were appended after some time.

use std::time::Duration;

use bytes::Bytes;
use tonic::Status;

use super::{
    Result, arguments,
    streams::{self, Answers, Outlet},
};
use crate::{
    disk::PIECE_LEN,
    format::{
        Extent, NeedleId,
        needle::{HEADER_LEN, Head},
    },
    node::Node,
    proto::volume_server_pb::*,
    volume::Records,
};

/// How often a volume that is being followed is looked at. Idle timeouts count these.
const TAIL_INTERVAL: Duration = Duration::from_secs(1);
const TAIL_CHUNK_LEN: usize = 2 << 20;

/// The `.dat` from the first record after a time, for `weed backup`.
pub(super) async fn incremental(
    node: &Node,
    request: VolumeIncrementalCopyRequest,
) -> Result<Answers<VolumeIncrementalCopyResponse>> {
    let mut history = arguments::volume(node, request.volume_id)?.history(request.since_ns).await?;
    let throttle = node.maintenance_throttle(None);
    Ok(streams::produce(|outlet| async move {
        let (records, end) = (history.records(), history.end());
        let start = history.next().await?.map_or(end, |(_, extent)| extent.offset);
        for offset in (start..end).step_by(PIECE_LEN) {
            let file_content = records.bytes(offset..end.min(offset + PIECE_LEN as u64)).await?;
            throttle.pace(file_content.len()).await;
            outlet.send(VolumeIncrementalCopyResponse { file_content }).await;
        }
        Ok(())
    }))
}

pub(super) async fn send(
    node: &Node,
    request: VolumeTailSenderRequest,
) -> Result<Answers<VolumeTailSenderResponse>> {
    let VolumeTailSenderRequest { volume_id, since_ns: mut seen_ns, idle_timeout_seconds } = request;
    let mut history = arguments::volume(node, volume_id)?.history(seen_ns).await?;
    Ok(streams::produce(|outlet| async move {
        let mut idle_seconds = 0;
        loop {
            let (records, mut is_idle) = (history.records(), true);
            while let Some((row, extent)) = history.next().await? {
                seen_ns = seen_ns.max(send_record(&outlet, &records, row.id, extent).await?);
                (is_idle, idle_seconds) = (false, 0);
            }
            if idle_timeout_seconds > 0 && idle_seconds >= u64::from(idle_timeout_seconds) {
                return Ok(());
            }
            if is_idle {
                let version = records.version() as u32;
                outlet
                    .send(VolumeTailSenderResponse { is_last_chunk: true, version, ..Default::default() })
                    .await;
            }
            tokio::time::sleep(TAIL_INTERVAL).await;
            idle_seconds += 1;
            history = history.resume(seen_ns).await?;
        }
    }))
}

/// Returns the record's append time.
async fn send_record(
    outlet: &Outlet<VolumeTailSenderResponse>,
    records: &Records,
    id: NeedleId,
    extent: Extent,
) -> Result<u64> {
    let (head, tail) = records.ends(extent).await?;
    let (body, end) = (extent.offset + HEADER_LEN, extent.end(records.version()));
    // The receiver files the record under the id in its header. Where that is not the row's, it would lose this
    // needle and overwrite another.
    let header = Bytes::from(Head { id, ..head }.header());
    for start in (body..end).step_by(TAIL_CHUNK_LEN) {
        let stop = end.min(start + TAIL_CHUNK_LEN as u64);
        let chunk = VolumeTailSenderResponse {
            needle_header: header.clone(),
            needle_body: records.bytes(start..stop).await?,
            is_last_chunk: stop == end,
            version: records.version() as u32,
        };
        outlet.send(chunk).await;
    }
    Ok(tail.append_at_ns)
}

pub(super) async fn receive(
    node: &Node,
    request: VolumeTailReceiverRequest,
) -> Result<VolumeTailReceiverResponse> {
    let VolumeTailReceiverRequest { volume_id, since_ns, idle_timeout_seconds, source_volume_server } =
        request;
    let volume = arguments::volume(node, volume_id)
        .map_err(|absent| Status::unknown(format!("receiver {}", absent.message())))?;
    let source = arguments::server("source volume server", &source_volume_server)?;
    node.follow(volume, &source, VolumeTailSenderRequest { volume_id, since_ns, idle_timeout_seconds })
        .await?;
    Ok(VolumeTailReceiverResponse {})
}
