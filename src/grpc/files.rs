//! RPCs that carry one whole file, out of this server or into it.

use std::{mem, time::SystemTime};

use tonic::{Code, Status, Streaming};

use super::{
    Result, arguments,
    streams::{self, Answers},
};
use crate::{
    disk::{Incoming, PIECE_LEN, Throttle},
    node::Node,
    proto::volume_server_pb::{receive_file_request::Data, *},
    store::{Offer, Purpose},
    volume::Exported,
};

/// What callers send for "whichever revision it has".
const ANY_REVISION: u32 = u32::MAX;

pub(super) async fn copy(node: &Node, request: CopyFileRequest) -> Result<Answers<CopyFileResponse>> {
    let extension = arguments::extension(&request.ext)?;
    let name = arguments::volume_name(request.volume_id, &request.collection)?;
    let (id, stop_offset) = (name.id, request.stop_offset);
    let found = if request.is_ec_volume {
        node.with_store(move |store| store.export_encoded(&name, &extension)).await?
    } else {
        arguments::volume(node, id.0)?;
        let revision = Some(request.compaction_revision).filter(|&revision| revision != ANY_REVISION);
        node.with_store(move |store| store.export(id, &extension, revision)).await?
    };
    let Some(Exported { file, stat }) = found else {
        return match (request.ignore_source_file_not_found, request.is_ec_volume) {
            (false, true) => Err(Status::unknown(format!("CopyFile not found ec volume id {id}"))),
            (false, false) if stop_offset > 0 => {
                Err(Status::unknown(format!("{} of volume {id}: no such file or directory", request.ext)))
            }
            _ => Ok(Box::pin(tokio_stream::empty())),
        };
    };

    // The time is how a Go peer tells that the file exists, so it is never 0, and an empty file gets a message.
    let modified = stat.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let mut modified_ts_ns = (modified.as_nanos() as i64).max(1);
    let len = stat.len.min(stop_offset);
    Ok(streams::produce(|outlet| async move {
        for offset in (0..len.max(1)).step_by(PIECE_LEN) {
            let file_content = file.read(offset, (len - offset).min(PIECE_LEN as u64) as usize).await?;
            outlet
                .send(CopyFileResponse { file_content, modified_ts_ns: mem::take(&mut modified_ts_ns) })
                .await;
        }
        Ok(())
    }))
}

/// Workers look for this call's failure in the reply, not in the status.
pub(super) async fn receive(
    node: &Node,
    messages: Streaming<ReceiveFileRequest>,
) -> Result<ReceiveFileResponse> {
    match store_file(node, messages).await {
        Ok(bytes_written) => Ok(ReceiveFileResponse { bytes_written, error: String::new() }),
        Err(status) if status.code() == Code::Unknown => {
            Ok(ReceiveFileResponse { bytes_written: 0, error: status.message().to_owned() })
        }
        Err(status) => Err(status),
    }
}

async fn store_file(node: &Node, mut messages: Streaming<ReceiveFileRequest>) -> Result<u64> {
    let info = match next(&mut messages).await? {
        Some(Data::Info(info)) => info,
        Some(Data::FileContent(_)) => return Err(Status::unknown("file info must be sent first")),
        None => return Ok(0),
    };
    let offer = Offer {
        extension: arguments::extension(&info.ext)?,
        name: arguments::volume_name(info.volume_id, &info.collection)?,
        purpose: if info.is_ec_volume {
            Purpose::Encoded { disk_id: Some(info.disk_id).filter(|&id| id > 0) }
        } else {
            Purpose::Plain { disk_type: arguments::chosen_disk_type(&info.disk_type) }
        },
    };
    let (disk, path) = node.with_store(move |store| store.destination(offer)).await?;
    let mut incoming = disk.receive(path).await?;
    if let Err(status) =
        fill(&mut incoming, &mut messages, info.file_size, node.maintenance_throttle(None)).await
    {
        incoming.discard().await;
        return Err(status);
    }
    let len = incoming.len();
    incoming.commit().await?;
    Ok(len)
}

async fn fill(
    incoming: &mut Incoming,
    messages: &mut Streaming<ReceiveFileRequest>,
    len: u64,
    throttle: Throttle,
) -> Result<()> {
    while let Some(data) = next(messages).await? {
        let Data::FileContent(piece) = data else { return Err(Status::unknown("file info was sent twice")) };
        throttle.pace(piece.len()).await;
        incoming.append(piece).await?;
    }
    // A call that the sender cancels ends like any other.
    if incoming.len() < len {
        return Err(Status::unknown(format!("the file ended after {} of {len} bytes", incoming.len())));
    }
    Ok(incoming.finish(None).await?)
}

async fn next(messages: &mut Streaming<ReceiveFileRequest>) -> Result<Option<Data>> {
    let message = messages.message().await?;
    message.map(|message| message.data.ok_or_else(|| Status::unknown("unknown message type"))).transpose()
}
