//! The `.vif` file: the `VolumeInfo` message in protobuf's JSON form.
//!
//! Go fails on a key that it does not know, so these structs must never gain a field of our own, and a key is
//! written only if it says something. The aliases are protobuf's other spelling of each key, and those that old
//! releases wrote.

mod number;
mod read;
#[cfg(test)]
mod tests;
mod tidy;
mod write;

use serde::{Deserialize, Serialize};

use super::{Compat, OffsetWidth};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct VolumeInfo {
    /// The remote copy of the `.dat`, if the volume is tiered.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) files: Vec<RemoteFile>,
    #[serde(deserialize_with = "number::deserialize", skip_serializing_if = "is_default")]
    pub(crate) version: u32,
    /// If not empty, this overrides the superblock's replica placement.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) replication: String,
    #[serde(alias = "bytes_offset", alias = "BytesOffset")]
    #[serde(deserialize_with = "number::deserialize", skip_serializing_if = "is_default")]
    pub(crate) bytes_offset: u32,
    #[serde(alias = "dat_file_size", with = "number", skip_serializing_if = "is_default")]
    pub(crate) dat_file_size: i64,
    #[serde(
        alias = "expire_at_sec",
        alias = "DestroyTime",
        with = "number",
        skip_serializing_if = "is_default"
    )]
    pub(crate) expire_at_sec: u64,
    #[serde(alias = "read_only", skip_serializing_if = "is_default")]
    pub(crate) read_only: bool,
    #[serde(alias = "ec_shard_config", skip_serializing_if = "is_default")]
    pub(crate) ec_shard_config: Option<EcShardConfig>,
    #[serde(alias = "read_only_can_delete", skip_serializing_if = "is_default")]
    pub(crate) read_only_can_delete: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct RemoteFile {
    #[serde(alias = "backend_type", skip_serializing_if = "is_default")]
    pub(crate) backend_type: String,
    #[serde(alias = "backend_id", skip_serializing_if = "is_default")]
    pub(crate) backend_id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) key: String,
    #[serde(with = "number", skip_serializing_if = "is_default")]
    pub(crate) offset: u64,
    #[serde(alias = "file_size", with = "number", skip_serializing_if = "is_default")]
    pub(crate) file_size: u64,
    #[serde(alias = "modified_time", with = "number", skip_serializing_if = "is_default")]
    pub(crate) modified_time: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) extension: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct EcShardConfig {
    #[serde(alias = "data_shards", deserialize_with = "number::deserialize")]
    pub(crate) data_shards: u32,
    #[serde(alias = "parity_shards", deserialize_with = "number::deserialize")]
    pub(crate) parity_shards: u32,
    #[serde(alias = "encode_ts_ns", with = "number", skip_serializing_if = "is_default")]
    pub(crate) encode_ts_ns: i64,
    #[serde(alias = "block_size", with = "number", skip_serializing_if = "is_default")]
    pub(crate) block_size: i64,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl RemoteFile {
    /// Such as `s3.default`.
    pub(crate) fn backend_name(&self) -> String {
        format!("{}.{}", self.backend_type, self.backend_id)
    }
}

impl VolumeInfo {
    /// Reads a whole file. `None` for an empty one, which is what a crash leaves of one that was being written.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, serde_json::Error> {
        read::whole(bytes)
    }

    /// The settings of a plain or tiered volume in a file that does not [parse](Self::parse), if any can be made
    /// out. Go too runs on what it had read when it met the mistake.
    pub(crate) fn salvage(bytes: &[u8]) -> Option<Self> {
        read::settings(bytes)
    }

    /// All that it says, for a writer that knows no cluster.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        write::json(self).into_bytes()
    }

    /// What it says in the keys that every Go program in the cluster knows. The shape of shards is never left
    /// out, since we could not read them without it either.
    pub(crate) fn to_bytes_for(&self, compat: Compat) -> Vec<u8> {
        write::json_for(self, compat).into_bytes()
    }

    /// What may go into the next version of this file. While the cluster is unknown, a key that is there already
    /// stays: it can do no new harm, and Go may have put it there.
    pub(crate) fn when_rewritten(&self, compat: Compat) -> Compat {
        write::newest_key(self)
            .filter(|_| compat.oldest().is_none())
            .map_or(compat, |key| Compat::of(key.since()))
    }

    /// What should replace a file that our first release wrote, if the cluster rejects it and nothing is lost.
    pub(crate) fn tidied(bytes: &[u8], compat: Compat) -> Option<Vec<u8>> {
        tidy::tidied(bytes, compat).map(String::into_bytes)
    }

    /// What should replace the file of a volume whose shards are gone, if the cluster rejects what it says of them.
    pub(crate) fn without_shards(bytes: &[u8], compat: Compat) -> Option<Vec<u8>> {
        tidy::without_shards(bytes, compat).map(String::into_bytes)
    }

    pub(crate) fn loads_read_only(&self) -> bool {
        self.read_only || !self.files.is_empty()
    }

    /// What overrides the superblock's.
    pub(crate) fn placement(&self) -> Option<super::ReplicaPlacement> {
        self.replication.parse().ok().filter(|_| !self.replication.is_empty())
    }

    pub(crate) fn offset_width(&self) -> Option<OffsetWidth> {
        OffsetWidth::from_bytes(self.bytes_offset)
    }
}
