//! RPCs on needles as they are stored, by which the shell compares, mends and merges replicas.

use std::sync::Arc;

use tonic::Status;

use super::{
    Result, arguments,
    streams::{self, Answers, Outlet},
};
use crate::{
    format::{Extent, NeedleId, NewNeedle},
    metrics::requests::{READ_FAILURES, WRITE_FAILURES},
    node::Node,
    proto::volume_server_pb::*,
    volume::{ReadError, Records},
};

pub(super) async fn read_blob(node: &Node, request: ReadNeedleBlobRequest) -> Result<ReadNeedleBlobResponse> {
    counting_failure(async {
        let records = arguments::volume(node, request.volume_id)?.records();
        let extent = records.unwrapped(extent("blob", &records, request.offset, request.size)?).await;
        // The size is only the caller's claim until the record bears it out.
        records.head(extent).await?;
        Ok(ReadNeedleBlobResponse {
            needle_blob: records.bytes(extent.offset..extent.end(records.version())).await?,
        })
    })
    .await
}

pub(super) async fn read_meta(node: &Node, request: ReadNeedleMetaRequest) -> Result<ReadNeedleMetaResponse> {
    counting_failure(async {
        let records = arguments::volume(node, request.volume_id)?.records();
        // The shell passes on a delete row as it is, to learn the time of the delete.
        let extent = extent("meta", &records, request.offset, request.size.max(0))?;
        let (head, tail) = records.ends(records.unwrapped(extent).await).await?;
        Ok(ReadNeedleMetaResponse {
            cookie: head.cookie.0,
            last_modified: tail.meta.last_modified.unwrap_or(0),
            crc: tail.checksum.legacy().0,
            ttl: tail.meta.ttl.unwrap_or_default().to_string(),
            append_at_ns: tail.append_at_ns,
        })
    })
    .await
}

fn extent(what: &str, records: &Records, offset: i64, size: i32) -> Result<Extent> {
    let extent =
        offset.try_into().ok().zip(size.try_into().ok()).map(|(offset, size)| Extent { offset, size });
    extent.filter(|&extent| records.holds(extent)).ok_or_else(|| {
        Status::invalid_argument(format!(
            "read needle {what} offset {offset} size {size}: not within the volume"
        ))
    })
}

pub(super) async fn write_blob(
    node: &Node,
    request: WriteNeedleBlobRequest,
) -> Result<WriteNeedleBlobResponse> {
    let WriteNeedleBlobRequest { volume_id, needle_id, size, needle_blob } = request;
    let refusal =
        |reason: String| Status::unknown(format!("write blob needle {needle_id} size {size}: {reason}"));
    let write = async {
        let volume = arguments::volume(node, volume_id)?;
        let (size, version) = (arguments::not_negative("size", size.into())?, volume.records().version());
        let mut needle =
            NewNeedle::from_record(needle_blob, version).map_err(|damage| refusal(damage.to_string()))?;
        if u64::from(needle.size(version)) != size {
            return Err(refusal(format!(
                "that does not match its blob header size {}",
                needle.size(version)
            )));
        }
        needle.id = NeedleId(needle_id);
        volume.replay(needle).await.map_err(|error| refusal(error.to_string()))
    };
    write.await.inspect_err(|_| WRITE_FAILURES.inc())?;
    Ok(WriteNeedleBlobResponse {})
}

pub(super) async fn read_all(
    node: &Arc<Node>,
    request: ReadAllNeedlesRequest,
) -> Result<Answers<ReadAllNeedlesResponse>> {
    let node = node.clone();
    Ok(streams::produce(|outlet| async move {
        for volume_id in request.volume_ids {
            counting_failure(send_volume(&node, volume_id, &outlet)).await?;
        }
        Ok(())
    }))
}

async fn send_volume(node: &Node, volume_id: u32, outlet: &Outlet<ReadAllNeedlesResponse>) -> Result<()> {
    let mut needles = arguments::volume(node, volume_id)?.live_needles().await?;
    let records = needles.records();
    while let Some((row, extent)) = needles.next().await? {
        let needle = match records.locate(row.id, extent).needle_under_any_id(None).await {
            Err(ReadError::NotFound) => continue,
            other => other?,
        };
        let message = ReadAllNeedlesResponse {
            volume_id,
            needle_id: row.id.0,
            cookie: needle.cookie.0,
            needle_blob: needle.data.whole().await?,
            needle_blob_compressed: needle.meta.compressed,
            last_modified: needle.meta.last_modified.unwrap_or(0),
            crc: needle.checksum.legacy().0,
            name: needle.meta.name.unwrap_or_default(),
            mime: needle.meta.mime.unwrap_or_default(),
        };
        outlet.send(message).await;
    }
    Ok(())
}

async fn counting_failure<T>(read: impl Future<Output = Result<T>>) -> Result<T> {
    read.await.inspect_err(|_| READ_FAILURES.inc())
}
