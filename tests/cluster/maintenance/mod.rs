//! Vacuum, copy, tail and scrub, between Go's server and ours.

mod copies;
mod differential;
mod shell;
mod vacuum;

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use tonic::{Code, Status};

use crate::harness::{pb::*, *};

fn compact(server: &VolumeServer, volume_id: u32) -> Result<Vec<VacuumVolumeCompactResponse>, Status> {
    server
        .rpc()
        .stream(Client::vacuum_volume_compact, VacuumVolumeCompactRequest { volume_id, preallocate: 0 })
}

fn commit(server: &VolumeServer, volume_id: u32) -> Result<VacuumVolumeCommitResponse, Status> {
    server.rpc().call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id })
}

fn copy_order(source: &impl Endpoint, volume_id: u32) -> VolumeCopyRequest {
    VolumeCopyRequest { volume_id, source_data_node: source.address(), ..Default::default() }
}

/// Returns the append time to follow the source from.
#[track_caller]
fn copy(source: &VolumeServer, target: &VolumeServer, volume_id: u32) -> u64 {
    let answers = target.rpc().stream(Client::volume_copy, copy_order(source, volume_id)).unwrap();
    answers.last().unwrap().last_append_at_ns
}

/// The files of volume 1 in the first folder.
fn files(server: &VolumeServer) -> String {
    file_names(server.dir()).into_iter().filter(|name| name.starts_with("1.")).collect::<Vec<_>>().join(" ")
}

/// Gives the server a volume 1 with overwritten and deleted needles. It ends in a delete.
fn stock(server: &VolumeServer) -> Blobs {
    let mut blobs = Blobs::default();
    server.allocate(1);
    blobs.fill(server, 1, 12);
    blobs.churn(server);
    blobs
}

/// Repeats `traffic` on another thread for as long as `work` takes.
fn under_traffic(mut traffic: impl FnMut() + Send, work: impl FnOnce()) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                traffic();
            }
        });
        let _stop = StopOnDrop(&done);
        work();
    });
}
