//! The `.vif` file: the `VolumeInfo` message in protobuf's JSON form.
//!
//! Go fails on a key that it does not know, so these structs must never gain a field of our own. The aliases
//! are protobuf's other spelling of each key, and those that old releases wrote.

use serde::{Deserialize, Serialize};

use super::OffsetWidth;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct VolumeInfo {
    /// The remote copy of the `.dat`, if the volume is tiered.
    pub(crate) files: Vec<RemoteFile>,
    pub(crate) version: u32,
    /// If not empty, this overrides the superblock's replica placement.
    pub(crate) replication: String,
    #[serde(alias = "bytes_offset", alias = "BytesOffset")]
    pub(crate) bytes_offset: u32,
    #[serde(alias = "dat_file_size", with = "quoted")]
    pub(crate) dat_file_size: i64,
    #[serde(alias = "expire_at_sec", alias = "DestroyTime", with = "quoted")]
    pub(crate) expire_at_sec: u64,
    #[serde(alias = "read_only")]
    pub(crate) read_only: bool,
    #[serde(alias = "ec_shard_config")]
    pub(crate) ec_shard_config: Option<EcShardConfig>,
    #[serde(alias = "read_only_can_delete")]
    pub(crate) read_only_can_delete: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct RemoteFile {
    #[serde(alias = "backend_type")]
    pub(crate) backend_type: String,
    #[serde(alias = "backend_id")]
    pub(crate) backend_id: String,
    pub(crate) key: String,
    #[serde(with = "quoted")]
    pub(crate) offset: u64,
    #[serde(alias = "file_size", with = "quoted")]
    pub(crate) file_size: u64,
    #[serde(alias = "modified_time", with = "quoted")]
    pub(crate) modified_time: u64,
    pub(crate) extension: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct EcShardConfig {
    #[serde(alias = "data_shards")]
    pub(crate) data_shards: u32,
    #[serde(alias = "parity_shards")]
    pub(crate) parity_shards: u32,
    #[serde(alias = "encode_ts_ns", with = "quoted")]
    pub(crate) encode_ts_ns: i64,
    #[serde(alias = "block_size", with = "quoted")]
    pub(crate) block_size: i64,
}

impl RemoteFile {
    /// Such as `s3.default`.
    pub(crate) fn backend_name(&self) -> String {
        format!("{}.{}", self.backend_type, self.backend_id)
    }
}

impl VolumeInfo {
    /// `None` for an empty file, which is what a crash leaves of one that was being written.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, serde_json::Error> {
        match bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii() {
            [] => Ok(None),
            json => serde_json::from_slice(json).map(Some),
        }
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec_pretty(self).expect("strings and numbers always serialise")
    }

    pub(crate) fn loads_read_only(&self) -> bool {
        self.read_only || !self.files.is_empty()
    }

    pub(crate) fn offset_width(&self) -> Option<OffsetWidth> {
        OffsetWidth::from_bytes(self.bytes_offset)
    }
}

/// 64-bit numbers are written as strings, and read in either form.
mod quoted {
    use std::{fmt::Display, str::FromStr};

    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use serde_json::Value;

    pub(super) fn serialize<S: Serializer>(number: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(number)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
        from: D,
    ) -> Result<T, D::Error> {
        match Value::deserialize(from)? {
            Value::String(text) => text.parse().map_err(Error::custom),
            other => other.to_string().parse().map_err(Error::custom),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn writes_exactly_the_keys_that_go_knows() {
        let info = VolumeInfo { version: 3, bytes_offset: 5, expire_at_sec: 99, ..VolumeInfo::default() };
        let expected = json!({
            "files": [], "version": 3, "replication": "", "bytesOffset": 5, "datFileSize": "0",
            "expireAtSec": "99", "readOnly": false, "ecShardConfig": null, "readOnlyCanDelete": false,
        });
        assert_eq!(serde_json::from_slice::<Value>(&info.to_bytes()).unwrap(), expected);
    }

    #[test]
    fn reads_what_old_releases_wrote() {
        let info = VolumeInfo::parse(br#"{"version":2,"BytesOffset":4,"DestroyTime":"7","dat_file_size":9}"#);
        let info = info.unwrap().unwrap();
        assert_eq!(
            (info.offset_width(), info.expire_at_sec, info.dat_file_size),
            (Some(OffsetWidth::Four), 7, 9)
        );
        assert_eq!(VolumeInfo::parse(b"").unwrap(), None);
        assert!(VolumeInfo::parse(b"{\"version\":").is_err());
    }

    proptest! {
        #[test]
        fn round_trips(key: String, file_size: u64, encode_ts_ns: i64, read_only: bool) {
            let info = VolumeInfo {
                files: vec![RemoteFile { key, file_size, ..RemoteFile::default() }],
                ec_shard_config: Some(EcShardConfig { encode_ts_ns, ..EcShardConfig::default() }),
                read_only,
                ..VolumeInfo::default()
            };
            prop_assert_eq!(VolumeInfo::parse(&info.to_bytes()).unwrap(), Some(info));
        }
    }
}
