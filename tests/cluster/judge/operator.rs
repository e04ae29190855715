//! What clients, the master and the shell do to a volume, by the calls that they make. A server may refuse any of it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use tempfile::TempDir;
use tonic::Status;

use super::model::{Answer, Answers, Model};
use crate::harness::{pb::*, *};

const SHARDS: u32 = 14;

/// A volume server whose directories are scratch space.
pub struct Operator<'a> {
    cluster: &'a Cluster,
    pub server: VolumeServer,
    connection: Option<Connection>,
    scratch: TempDir,
}

impl<'a> Operator<'a> {
    /// Its server does not run yet.
    pub fn new(cluster: &'a Cluster, disks: usize) -> Self {
        // Syncs would take most of the time, and nothing here depends on them.
        let memory = Path::new("/dev/shm");
        let has_room = rustix::fs::statvfs(memory).is_ok_and(|it| it.f_bavail * it.f_frsize > 4 << 30);
        let parent = if has_room { memory } else { cluster.sandbox.path() };
        let scratch = TempDir::with_prefix_in("judge-", parent).unwrap();
        let dirs: Vec<PathBuf> = (0..disks).map(|disk| scratch.path().join(disk.to_string())).collect();
        let flags = ["-max=10000", "-readMode=local", "-minFreeSpace=0"];
        let server = cluster.volume_server(Go).dirs(dirs).flags(flags).stopped();
        let mut operator = Self { cluster, server, connection: None, scratch };
        operator.clear();
        operator
    }

    /// Ends the server and empties its directories.
    pub fn clear(&mut self) {
        if self.server.is_running() {
            self.server.kill();
        }
        fs::remove_dir_all(self.scratch.path()).unwrap();
        self.server.dirs.iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
    }

    /// Returns whether the server has come up, rather than exited.
    pub fn try_start(&mut self, kind: Kind, release: Release) -> bool {
        let server = &mut self.server;
        (self.connection, server.kind, server.release) = (None, kind, release);
        wait_until("the master has noticed that the server stopped", || !server.is_registered());
        server.spawn();
        wait_for("the server answers or exits", || match server.is_running() {
            true => (server.get("/healthz").try_send().is_ok() && server.is_registered()).then_some(true),
            false => Some(false),
        })
    }

    fn send(&mut self, request: Request) -> Option<Response> {
        let mut connection =
            self.connection.take().or_else(|| Connection::open(&self.server.address()).ok())?;
        let response = connection.send(&request).ok()?;
        self.connection = (response.header("Connection") != Some("close")).then_some(connection);
        Some(response)
    }

    pub fn read(&mut self, fid: Fid) -> Answer {
        match self.send(self.server.get(fid)) {
            Some(response) if response.status == 200 => Answer::file(&response.body),
            Some(response) if response.status == 404 => Answer::NotFound,
            _ => Answer::Failed,
        }
    }

    pub fn read_all(&mut self, volume: u32, model: &Model) -> Answers {
        model.files.keys().map(|&key| (key, self.read(model.fid(volume, key)))).collect()
    }

    /// Returns whether it was acknowledged. It goes to this server alone, whatever a damaged superblock says.
    pub fn upload(&mut self, fid: Fid, name: &str, data: &[u8]) -> bool {
        let request = self.server.post(format!("{fid}?type=replicate")).multipart([Part::file(name, data)]);
        self.send(request).is_some_and(|response| matches!(response.status, 201 | 204))
    }

    pub fn delete(&mut self, fid: Fid) -> bool {
        self.send(self.server.delete(fid)).is_some_and(|response| response.status == 202)
    }

    pub fn batch_delete(&self, fid: Fid, skip_cookie_check: bool) -> bool {
        let request = BatchDeleteRequest { file_ids: vec![fid.to_string()], skip_cookie_check };
        let reply = self.server.rpc().call(Client::batch_delete, request).unwrap_or_default();
        // The delete of an empty file frees nothing, and is answered with 304.
        reply.results.first().is_some_and(|result| matches!(result.status, 202 | 304))
    }

    pub fn is_writable(&self, volume_id: u32) -> bool {
        let status = self.server.rpc().call(Client::volume_status, VolumeStatusRequest { volume_id });
        status.is_ok_and(|status| !status.is_read_only)
    }

    pub fn compact(&self, volume_id: u32) -> Result<(), Status> {
        let (rpc, request) = (self.server.rpc(), VacuumVolumeCompactRequest { volume_id, preallocate: 0 });
        rpc.stream(Client::vacuum_volume_compact, request).map(drop).inspect_err(|_| {
            let _ = rpc.call(Client::vacuum_volume_cleanup, VacuumVolumeCleanupRequest { volume_id });
        })
    }

    pub fn commit(&self, volume_id: u32) -> Result<(), Status> {
        self.server
            .rpc()
            .call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id })
            .map(drop)
    }

    /// The first steps of `ec.encode`, which leave the volume read-only beside its shards.
    pub fn generate_shards(&self, volume_id: u32) -> Result<(), Status> {
        let rpc = self.server.rpc();
        rpc.call(
            Client::volume_mark_readonly,
            VolumeMarkReadonlyRequest { volume_id, ..Default::default() },
        )?;
        let request = VolumeEcShardsGenerateRequest { volume_id, ..Default::default() };
        rpc.call(Client::volume_ec_shards_generate, request).map(drop)
    }

    pub fn mark_writable(&self, volume_id: u32) -> Result<(), Status> {
        self.server
            .rpc()
            .call(Client::volume_mark_writable, VolumeMarkWritableRequest { volume_id })
            .map(drop)
    }

    pub fn encode(&self, volume_id: u32) -> Result<(), Status> {
        self.generate_shards(volume_id)?;
        self.mount_shards(volume_id, Vec::from_iter(0..SHARDS))?;
        let request = VolumeDeleteRequest { volume_id, ..Default::default() };
        self.server.rpc().call(Client::volume_delete, request)?;
        self.announce_shards(volume_id);
        Ok(())
    }

    pub fn rebuild(&self, volume_id: u32) -> Result<(), Status> {
        // The shell rebuilds only what the master lacks.
        if self.mounted_shards(volume_id) == SHARDS as usize {
            return Ok(());
        }
        let request = VolumeEcShardsRebuildRequest { volume_id, ..Default::default() };
        let rebuilt = self.server.rpc().call(Client::volume_ec_shards_rebuild, request)?;
        self.mount_shards(volume_id, rebuilt.rebuilt_shard_ids)
    }

    pub fn decode(&self, volume_id: u32) -> Result<(), Status> {
        let (rpc, shard_ids) = (self.server.rpc(), Vec::from_iter(0..SHARDS));
        let request = VolumeEcShardsToVolumeRequest { volume_id, ..Default::default() };
        rpc.call(Client::volume_ec_shards_to_volume, request)?;
        rpc.call(Client::volume_mount, VolumeMountRequest { volume_id, collection: None })?;
        let request =
            VolumeEcShardsUnmountRequest { volume_id, shard_ids: shard_ids.clone(), encode_ts_ns: 0 };
        rpc.call(Client::volume_ec_shards_unmount, request)?;
        let request = VolumeEcShardsDeleteRequest { volume_id, shard_ids, ..Default::default() };
        rpc.call(Client::volume_ec_shards_delete, request).map(drop)
    }

    fn mount_shards(&self, volume_id: u32, shard_ids: Vec<u32>) -> Result<(), Status> {
        let request = VolumeEcShardsMountRequest { volume_id, shard_ids, ..Default::default() };
        self.server.rpc().call(Client::volume_ec_shards_mount, request).map(drop)
    }

    pub fn mounted_shards(&self, volume_id: u32) -> usize {
        let info =
            self.server.rpc().call(Client::volume_ec_shards_info, VolumeEcShardsInfoRequest { volume_id });
        info.unwrap_or_default().ec_shard_infos.len()
    }

    /// Waits until the master knows the mounted shards, since Go reads not even its own before that.
    pub fn announce_shards(&self, volume_id: u32) {
        let mounted = self.mounted_shards(volume_id);
        wait_until(&format!("the master knows {mounted} shards of volume {volume_id}"), || {
            self.cluster.lookup_shards(volume_id).len() >= mounted
        });
    }
}
