//! RPCs that move data to and from object stores.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time::timeout;
use tonic::Status;

use super::{
    Result, arguments,
    streams::{Answers, Outlet, produce},
};
use crate::{
    cluster::MAX_MESSAGE_LEN,
    format::{Cookie, FileId, NeedleId, VolumeId},
    node::{FetchOrder, Node, NodeError},
    proto::volume_server_pb::*,
    remote::Transfer,
};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// A fetched needle is held in memory. No longer one could be sent to a peer in one message.
const MAX_FETCH_LEN: u64 = MAX_MESSAGE_LEN as u64;

pub(super) async fn move_to_remote(
    node: &Arc<Node>,
    request: VolumeTierMoveDatToRemoteRequest,
) -> Result<Answers<VolumeTierMoveDatToRemoteResponse>> {
    let (node, name) = (node.clone(), arguments::volume_name(request.volume_id, &request.collection)?);
    let report = |processed, processed_percentage| VolumeTierMoveDatToRemoteResponse {
        processed,
        processed_percentage,
    };
    Ok(produce(move |outlet| async move {
        let (destination, transfer) = (request.destination_backend_name, Transfer::new(request.concurrency));
        let job = node.move_to_remote(&name, &destination, request.keep_local_dat_file, &transfer);
        with_reports(job, &transfer, outlet, report).await
    }))
}

pub(super) async fn move_from_remote(
    node: &Arc<Node>,
    request: VolumeTierMoveDatFromRemoteRequest,
) -> Result<Answers<VolumeTierMoveDatFromRemoteResponse>> {
    let (node, name) = (node.clone(), arguments::volume_name(request.volume_id, &request.collection)?);
    let report = |processed, processed_percentage| VolumeTierMoveDatFromRemoteResponse {
        processed,
        processed_percentage,
    };
    Ok(produce(move |outlet| async move {
        let transfer = Transfer::new(request.concurrency);
        let job = node.move_from_remote(&name, request.keep_remote_dat_file, &transfer);
        with_reports(job, &transfer, outlet, report).await
    }))
}

/// Tells the caller how far `job` has got, every so often and at its end.
async fn with_reports<T>(
    job: impl Future<Output = std::result::Result<(), NodeError>>,
    transfer: &Transfer,
    outlet: Outlet<T>,
    report: fn(i64, f32) -> T,
) -> Result<()> {
    let mut job = pin!(job);
    loop {
        let ended = timeout(REPORT_INTERVAL, &mut job).await.ok().transpose()?;
        if let (bytes @ 1.., percent) = transfer.progress() {
            outlet.send(report(bytes.cast_signed(), percent)).await;
        }
        if ended.is_some() {
            return Ok(());
        }
    }
}

pub(super) async fn fetch(
    node: &Arc<Node>,
    request: FetchAndWriteNeedleRequest,
) -> Result<FetchAndWriteNeedleResponse> {
    let offset = arguments::not_negative("offset", request.offset)?;
    let size = arguments::not_negative("size", request.size)?;
    if size > MAX_FETCH_LEN {
        return Err(Status::invalid_argument(format!("size {size} is over the limit of {MAX_FETCH_LEN}")));
    }
    let replica = |replica: &fetch_and_write_needle_request::Replica| {
        let invalid =
            |_| Status::invalid_argument(format!("reject replica target {:?}: not a host:port", replica.url));
        replica.url.parse().map_err(invalid)
    };
    let storage = request.remote_conf.unwrap_or_default();
    let concurrency = match request.download_concurrency {
        ..=0 => storage.download_concurrency.cast_signed(),
        asked => asked,
    };
    let (volume, needle) = (VolumeId(request.volume_id), NeedleId(request.needle_id));
    let order = FetchOrder {
        id: FileId { volume, needle, cookie: Cookie(request.cookie) },
        storage,
        location: request.remote_location.unwrap_or_default(),
        range: offset..offset + size,
        transfer: Transfer::new(concurrency),
        replicas: request.replicas.iter().map(replica).collect::<Result<_>>()?,
        token: Some(request.auth).filter(|token| !token.is_empty()),
    };
    Ok(FetchAndWriteNeedleResponse { e_tag: node.fetch(order).await?.to_string() })
}
