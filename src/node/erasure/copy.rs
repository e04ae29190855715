//! Copying shards and their index from a peer. Either all that was asked for arrives, or nothing changes.

use crate::{
    cluster::Peer,
    config::ServerAddress,
    disk::{self, Incoming, Staged},
    erasure::{Arrival, Journal, ShardFiles},
    format::{Encoding, ShardSet, VolumeInfo, VolumeName},
    node::{Node, NodeError, transfer::pull},
    proto::volume_server_pb::CopyFileRequest,
    volume::MAX_INFO_LEN,
};

#[derive(Clone)]
pub(crate) struct ShardCopy {
    pub(crate) name: VolumeName,
    pub(crate) shards: ShardSet,
    pub(crate) index: bool,
    pub(crate) journal: bool,
    pub(crate) sums: bool,
    pub(crate) disk_id: Option<u32>,
    pub(crate) bytes_per_second: Option<u64>,
}

impl ShardCopy {
    /// Each file's extension, and whether the source must have it. The journal is fetched last, to get the most
    /// deletes, and whenever the index is, which without it would bring deleted needles back.
    fn files(&self) -> impl Iterator<Item = (String, bool)> {
        let wanted =
            [("vif", true), ("ecsum", self.sums), ("ecx", self.index), ("ecj", self.journal || self.index)];
        let others =
            wanted.into_iter().filter(|&(_, wanted)| wanted).map(|(kind, _)| (kind.into(), kind == "ecx"));
        self.shards.iter().map(|id| (id.extension(), true)).chain(others)
    }
}

impl Node {
    pub(crate) async fn copy_shards(&self, source: &ServerAddress, copy: ShardCopy) -> Result<(), NodeError> {
        self.copy_shards_from(&self.source(source), copy, None).await
    }

    /// With `only_of`, it takes nothing but a sound index of that encode.
    pub(super) async fn copy_shards_from(
        &self,
        peer: &Peer,
        copy: ShardCopy,
        only_of: Option<Encoding>,
    ) -> Result<(), NodeError> {
        let job = self.store.shard_job(copy.name.clone()).await;
        let (name, disk_id) = (copy.name.clone(), copy.disk_id);
        let files = self.with_store(move |store| store.folder_for_shards(&name, disk_id)).await?;
        let mut pulled = Vec::new();
        if let Err(error) = self.pull_files(peer, &copy, &files, &mut pulled).await {
            for (_, incoming) in pulled {
                incoming.discard().await;
            }
            return Err(error);
        }
        let width = self.compat.offset_width().await;
        self.with_store(move |store| {
            store.take_in(&job, files.disk_id, Arrival { only_of, ..arrival(pulled)? }, width)
        })
        .await
    }

    async fn pull_files(
        &self,
        peer: &Peer,
        copy: &ShardCopy,
        files: &ShardFiles,
        pulled: &mut Vec<(String, Incoming)>,
    ) -> Result<(), NodeError> {
        let throttle = self.maintenance_throttle(copy.bytes_per_second);
        for (extension, required) in copy.files() {
            let request = CopyFileRequest {
                volume_id: copy.name.id.0,
                collection: copy.name.collection.to_string(),
                ext: format!(".{extension}"),
                compaction_revision: u32::MAX,
                stop_offset: i64::MAX as u64,
                is_ec_volume: true,
                ignore_source_file_not_found: !required,
            };
            let target =
                if extension == "ecx" { files.in_index_dir("ecx") } else { files.in_data_dir(&extension) };
            let incoming =
                pull(peer, request, files.disk().receive(target).await?, &throttle, |_| ()).await?;
            pulled.extend(incoming.map(|incoming| (extension, incoming)));
        }
        Ok(())
    }
}

fn arrival(pulled: Vec<(String, Incoming)>) -> disk::Result<Arrival> {
    let staged: Vec<(String, Staged)> =
        pulled.into_iter().map(|(kind, file)| (kind, file.into_staged())).collect();
    let mut arrival = Arrival::default();
    for (extension, staged) in staged {
        let file = staged.file();
        match extension.as_str() {
            "ecx" => arrival.index = Some(staged),
            "ecsum" => arrival.sums = Some(staged),
            "ecj" => arrival.deletes = Journal::read(file)?,
            "vif" => {
                let bytes = file.read_vec(0, file.stat()?.len.min(MAX_INFO_LEN) as usize)?;
                arrival.info = VolumeInfo::parse(&bytes).unwrap_or_default();
            }
            _ => arrival.shards.push(staged),
        }
    }
    Ok(arrival)
}
