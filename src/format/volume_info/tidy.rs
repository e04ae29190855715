//! Our first release wrote every key of Go 4.48 into each `.vif`, which voids the file for older releases.

use serde_json::Value;

use super::{
    EcShardConfig, RemoteFile, VolumeInfo,
    write::{USUAL_SHARDS, fit, json_for},
};
use crate::format::{Compat, Feature};

pub(super) fn tidied(bytes: &[u8], compat: Compat) -> Option<String> {
    compat.oldest()?;
    let (text, info) = (str::from_utf8(bytes).ok()?, VolumeInfo::parse(bytes).ok()??);
    let newest =
        if info.ec_shard_config.is_some() { Feature::ContiguousShards } else { Feature::DeleteOnlyMark };
    if compat.allows(newest) || text != with_every_key(&info) {
        return None;
    }
    // Contiguous shards need their key. A volume that loses only its leave to delete is still read-only.
    let kept = VolumeInfo { read_only_can_delete: info.read_only_can_delete, ..fit(info.clone(), compat) };
    let config = |info: &VolumeInfo| info.ec_shard_config.unwrap_or(USUAL_SHARDS);
    let loses_nothing = (kept.read_only, kept.dat_file_size, config(&kept))
        == (info.read_only, info.dat_file_size, config(&info));
    (loses_nothing && config(&info).block_size == 0).then(|| json_for(&info, compat))
}

pub(super) fn without_shards(bytes: &[u8], compat: Compat) -> Option<String> {
    let mut info = VolumeInfo::parse(bytes).ok()??;
    let config = info.ec_shard_config?;
    let is_rejected = (config.block_size != 0 && !compat.allows(Feature::ContiguousShards))
        || (config.encode_ts_ns != 0 && !compat.allows(Feature::EncodeTime));
    // The next encode takes its ratio from here.
    let ratio = EcShardConfig { encode_ts_ns: 0, block_size: 0, ..config };
    (info.ec_shard_config, info.dat_file_size) = (Some(ratio).filter(|&it| it != USUAL_SHARDS), 0);
    is_rejected.then(|| json_for(&info, info.when_rewritten(compat)))
}

/// The file as our first release wrote it, byte for byte. What differs from that is Go's or an operator's.
fn with_every_key(info: &VolumeInfo) -> String {
    let text = |text: &str| Value::from(text).to_string();
    let quoted = |number: &dyn ToString| text(&number.to_string());
    let file = |file: &RemoteFile| {
        let members = [
            ("backendType", text(&file.backend_type)),
            ("backendId", text(&file.backend_id)),
            ("key", text(&file.key)),
            ("offset", quoted(&file.offset)),
            ("fileSize", quoted(&file.file_size)),
            ("modifiedTime", quoted(&file.modified_time)),
            ("extension", text(&file.extension)),
        ];
        format!("[\n    {}\n  ]", object(2, &members))
    };
    let config = |config: EcShardConfig| {
        let members = [
            ("dataShards", config.data_shards.to_string()),
            ("parityShards", config.parity_shards.to_string()),
            ("encodeTsNs", quoted(&config.encode_ts_ns)),
            ("blockSize", quoted(&config.block_size)),
        ];
        object(1, &members)
    };
    let members = [
        ("files", info.files.first().map_or("[]".into(), file)),
        ("version", info.version.to_string()),
        ("replication", text(&info.replication)),
        ("bytesOffset", info.bytes_offset.to_string()),
        ("datFileSize", quoted(&info.dat_file_size)),
        ("expireAtSec", quoted(&info.expire_at_sec)),
        ("readOnly", info.read_only.to_string()),
        ("ecShardConfig", info.ec_shard_config.map_or("null".into(), config)),
        ("readOnlyCanDelete", info.read_only_can_delete.to_string()),
    ];
    object(0, &members)
}

fn object(depth: usize, members: &[(&str, String)]) -> String {
    let indent = "  ".repeat(depth);
    let lines: Vec<_> = members.iter().map(|(key, value)| format!("{indent}  \"{key}\": {value}")).collect();
    format!("{{\n{}\n{indent}}}", lines.join(",\n"))
}
