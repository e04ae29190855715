//! Every RPC, the gates that it must pass, and its handler.

use std::{net::IpAddr, sync::Arc};

use tonic::{Request, Response, Status, Streaming};

use super::{
    Result, copy, erasure, files, needles, query, records, remote, scrub, server, streams::Answers, tail,
    vacuum, volumes,
};
use crate::{
    node::Node,
    proto::volume_server_pb::{volume_server_server::VolumeServer, *},
    security::Security,
};

pub(super) struct Service {
    pub(super) node: Arc<Node>,
    pub(super) security: Arc<Security>,
}

/// The caller's address, which the listener adds to every request.
#[derive(Clone, Copy)]
pub(super) struct Caller(pub(super) IpAddr);

#[derive(Clone, Copy)]
enum Gate {
    /// The caller must be on the whitelist. Calls between volume servers have no such gate, because operators
    /// do not list peers.
    Whitelist,
    /// The server must not be in maintenance mode. Marking a volume read-only and deleting it have no such gate,
    /// because that is how a volume is moved off a server in maintenance.
    InService,
}

impl Service {
    fn admit(&self, gates: &[Gate], caller: Option<&Caller>) -> Result<()> {
        gates.iter().try_for_each(|gate| match (gate, caller) {
            (Gate::InService, _) => Ok(self.node.refuse_in_maintenance()?),
            (Gate::Whitelist, Some(&Caller(ip))) if self.security.guard().admits(ip) => Ok(()),
            (Gate::Whitelist, Some(Caller(ip))) => {
                Err(Status::permission_denied(format!("not authorized: {ip}")))
            }
            (Gate::Whitelist, None) => Err(Status::permission_denied("not authorized: unknown caller")),
        })
    }
}

macro_rules! rpcs {
    ($($method:ident($request:ty) -> $response:ty, [$($gate:ident),*] => $handler:path;)*) => {
        #[tonic::async_trait]
        impl VolumeServer for Service {
            $(async fn $method(&self, request: Request<$request>) -> Result<Response<$response>> {
                self.admit(&[$(Gate::$gate),*], request.extensions().get())?;
                $handler(&self.node, request.into_inner()).await.map(Response::new)
            })*
        }
    };
}

rpcs! {
    allocate_volume(AllocateVolumeRequest) -> AllocateVolumeResponse,
        [Whitelist, InService] => volumes::allocate;
    volume_mount(VolumeMountRequest) -> VolumeMountResponse,
        [Whitelist] => volumes::mount;
    volume_unmount(VolumeUnmountRequest) -> VolumeUnmountResponse,
        [Whitelist] => volumes::unmount;
    volume_delete(VolumeDeleteRequest) -> VolumeDeleteResponse,
        [Whitelist] => volumes::delete;
    delete_collection(DeleteCollectionRequest) -> DeleteCollectionResponse,
        [Whitelist] => volumes::delete_collection;
    volume_mark_readonly(VolumeMarkReadonlyRequest) -> VolumeMarkReadonlyResponse,
        [Whitelist] => volumes::mark_read_only;
    volume_mark_writable(VolumeMarkWritableRequest) -> VolumeMarkWritableResponse,
        [Whitelist] => volumes::mark_writable;
    volume_configure(VolumeConfigureRequest) -> VolumeConfigureResponse,
        [Whitelist, InService] => volumes::configure;
    volume_status(VolumeStatusRequest) -> VolumeStatusResponse,
        [] => volumes::status;

    vacuum_volume_check(VacuumVolumeCheckRequest) -> VacuumVolumeCheckResponse,
        [] => vacuum::check;
    vacuum_volume_compact(VacuumVolumeCompactRequest) -> Answers<VacuumVolumeCompactResponse>,
        [Whitelist, InService] => vacuum::compact;
    vacuum_volume_commit(VacuumVolumeCommitRequest) -> VacuumVolumeCommitResponse,
        [Whitelist, InService] => vacuum::commit;
    vacuum_volume_cleanup(VacuumVolumeCleanupRequest) -> VacuumVolumeCleanupResponse,
        [Whitelist, InService] => vacuum::cleanup;
    scrub_volume(ScrubVolumeRequest) -> ScrubVolumeResponse,
        [Whitelist] => scrub::volumes;

    volume_copy(VolumeCopyRequest) -> Answers<VolumeCopyResponse>,
        [Whitelist, InService] => copy::volume;
    read_volume_file_status(ReadVolumeFileStatusRequest) -> ReadVolumeFileStatusResponse,
        [] => copy::file_status;
    volume_sync_status(VolumeSyncStatusRequest) -> VolumeSyncStatusResponse,
        [] => copy::sync_status;
    volume_incremental_copy(VolumeIncrementalCopyRequest) -> Answers<VolumeIncrementalCopyResponse>,
        [] => tail::incremental;
    volume_tail_sender(VolumeTailSenderRequest) -> Answers<VolumeTailSenderResponse>,
        [] => tail::send;
    volume_tail_receiver(VolumeTailReceiverRequest) -> VolumeTailReceiverResponse,
        [Whitelist] => tail::receive;
    volume_consolidate_index(VolumeConsolidateIndexRequest) -> VolumeConsolidateIndexResponse,
        [Whitelist, InService] => copy::consolidate_index;
    copy_file(CopyFileRequest) -> Answers<CopyFileResponse>,
        [] => files::copy;
    receive_file(Streaming<ReceiveFileRequest>) -> ReceiveFileResponse,
        [InService] => files::receive;

    volume_needle_status(VolumeNeedleStatusRequest) -> VolumeNeedleStatusResponse,
        [Whitelist] => needles::status;
    batch_delete(BatchDeleteRequest) -> BatchDeleteResponse,
        [Whitelist, InService] => needles::batch_delete;
    read_needle_blob(ReadNeedleBlobRequest) -> ReadNeedleBlobResponse,
        [] => records::read_blob;
    read_needle_meta(ReadNeedleMetaRequest) -> ReadNeedleMetaResponse,
        [] => records::read_meta;
    write_needle_blob(WriteNeedleBlobRequest) -> WriteNeedleBlobResponse,
        [InService] => records::write_blob;
    read_all_needles(ReadAllNeedlesRequest) -> Answers<ReadAllNeedlesResponse>,
        [Whitelist] => records::read_all;
    query(QueryRequest) -> Answers<QueriedStripe>,
        [] => query::run;

    volume_tier_move_dat_to_remote(VolumeTierMoveDatToRemoteRequest) -> Answers<VolumeTierMoveDatToRemoteResponse>,
        [Whitelist, InService] => remote::move_to_remote;
    volume_tier_move_dat_from_remote(VolumeTierMoveDatFromRemoteRequest)
        -> Answers<VolumeTierMoveDatFromRemoteResponse>,
        [Whitelist] => remote::move_from_remote;
    fetch_and_write_needle(FetchAndWriteNeedleRequest) -> FetchAndWriteNeedleResponse,
        [Whitelist, InService] => remote::fetch;

    volume_ec_shards_generate(VolumeEcShardsGenerateRequest) -> VolumeEcShardsGenerateResponse,
        [Whitelist, InService] => erasure::generate;
    volume_ec_shards_rebuild(VolumeEcShardsRebuildRequest) -> VolumeEcShardsRebuildResponse,
        [Whitelist, InService] => erasure::rebuild;
    volume_ec_shards_copy(VolumeEcShardsCopyRequest) -> VolumeEcShardsCopyResponse,
        [Whitelist, InService] => erasure::copy;
    volume_ec_shards_delete(VolumeEcShardsDeleteRequest) -> VolumeEcShardsDeleteResponse,
        [Whitelist] => erasure::delete;
    volume_ec_shards_mount(VolumeEcShardsMountRequest) -> VolumeEcShardsMountResponse,
        [] => erasure::mount;
    volume_ec_shards_unmount(VolumeEcShardsUnmountRequest) -> VolumeEcShardsUnmountResponse,
        [Whitelist] => erasure::unmount;
    volume_ec_shards_to_volume(VolumeEcShardsToVolumeRequest) -> VolumeEcShardsToVolumeResponse,
        [Whitelist, InService] => erasure::to_volume;
    volume_ec_shards_info(VolumeEcShardsInfoRequest) -> VolumeEcShardsInfoResponse,
        [] => erasure::info;
    volume_ec_shard_read(VolumeEcShardReadRequest) -> Answers<VolumeEcShardReadResponse>,
        [] => erasure::read;
    volume_ec_blob_delete(VolumeEcBlobDeleteRequest) -> VolumeEcBlobDeleteResponse,
        [InService] => erasure::delete_blob;
    scrub_ec_volume(ScrubEcVolumeRequest) -> ScrubEcVolumeResponse,
        [Whitelist] => erasure::scrub;

    get_state(GetStateRequest) -> GetStateResponse,
        [] => server::get_state;
    set_state(SetStateRequest) -> SetStateResponse,
        [Whitelist] => server::set_state;
    volume_server_status(VolumeServerStatusRequest) -> VolumeServerStatusResponse,
        [] => server::status;
    volume_server_leave(VolumeServerLeaveRequest) -> VolumeServerLeaveResponse,
        [Whitelist] => server::leave;
    ping(PingRequest) -> PingResponse,
        [] => server::ping;
}
