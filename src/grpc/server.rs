//! RPCs about the server as a whole.

use std::{path, time::SystemTime};

use tonic::Status;

use super::Result;
use crate::{metrics, node::Node, proto::volume_server_pb::*, store::DiskLocation};

pub(super) async fn get_state(node: &Node, _: GetStateRequest) -> Result<GetStateResponse> {
    Ok(GetStateResponse { state: Some(node.store().state().get()) })
}

pub(super) async fn set_state(node: &Node, request: SetStateRequest) -> Result<SetStateResponse> {
    if let Some(wanted) = request.state {
        node.with_store(move |store| store.state().set(wanted).map(|()| store.announce_change())).await?;
    }
    Ok(SetStateResponse { state: Some(node.store().state().get()) })
}

pub(super) async fn status(node: &Node, _: VolumeServerStatusRequest) -> Result<VolumeServerStatusResponse> {
    Ok(VolumeServerStatusResponse {
        disk_statuses: node.store().locations().iter().map(|location| disk_status(location)).collect(),
        memory_status: Some(memory_status()),
        version: node.version(),
        data_center: node.identity().data_center.clone(),
        rack: node.identity().rack.clone(),
        state: Some(node.store().state().get()),
    })
}

fn disk_status(location: &DiskLocation) -> DiskStatus {
    let (dir, space) = (&location.settings.dir, location.space());
    DiskStatus {
        dir: path::absolute(dir).as_ref().unwrap_or(dir).display().to_string(),
        all: space.total,
        used: space.used(),
        free: space.free,
        percent_free: space.percent_free(),
        percent_used: space.percent_used(),
        ..DiskStatus::default()
    }
}

/// Tasks stand in for goroutines, and resident memory for the heap.
fn memory_status() -> MemStatus {
    let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let resident = metrics::resident_bytes().unwrap_or(0);
    let (all, free) = machine_memory();
    let goroutines = tasks.try_into().unwrap_or(i32::MAX);
    MemStatus { goroutines, all, used: all - free, free, self_: resident, heap: resident, stack: 0 }
}

/// All bytes, and the free ones.
#[cfg(target_os = "linux")]
fn machine_memory() -> (u64, u64) {
    let info = rustix::system::sysinfo();
    (info.totalram * u64::from(info.mem_unit), info.freeram * u64::from(info.mem_unit))
}

#[cfg(not(target_os = "linux"))]
fn machine_memory() -> (u64, u64) {
    (0, 0)
}

pub(super) async fn leave(node: &Node, _: VolumeServerLeaveRequest) -> Result<VolumeServerLeaveResponse> {
    node.leave();
    Ok(VolumeServerLeaveResponse {})
}

/// A target must be one of our masters, or a server that they list, or anyone could have this server probe its network.
pub(super) async fn ping(
    node: &Node,
    PingRequest { target, target_type }: PingRequest,
) -> Result<PingResponse> {
    let now_ns = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
    let start_time_ns = now_ns();
    let mut remote_time_ns = 0;
    if !target.is_empty() {
        let unknown =
            || Status::invalid_argument(format!("unknown ping target {target} of type {target_type}"));
        let address = target.parse().map_err(|_| unknown())?;
        let reply = match &*target_type {
            "master" => node.masters().ping(&node.masters().known(&address).ok_or_else(unknown)?).await,
            "volumeServer" => node.compat().ping(&address).await.ok_or_else(unknown)?,
            _ => return Err(unknown()),
        };
        remote_time_ns = reply.map_err(|error| Status::unknown(format!("ping {target_type} {error}")))?;
    }
    Ok(PingResponse { start_time_ns, remote_time_ns, stop_time_ns: now_ns() })
}
