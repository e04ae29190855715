//! Writing a `.vif` that the oldest Go in the cluster can read.

use super::{EcShardConfig, VolumeInfo};
use crate::format::{Compat, Feature};

/// What every release assumes of shards whose `.vif` does not describe them.
pub(super) const USUAL_SHARDS: EcShardConfig =
    EcShardConfig { data_shards: 10, parity_shards: 4, encode_ts_ns: 0, block_size: 0 };

pub(super) fn json(info: &VolumeInfo) -> String {
    serde_json::to_string_pretty(info).expect("strings and numbers always serialise")
}

pub(super) fn json_for(info: &VolumeInfo, compat: Compat) -> String {
    let info = fit(info.clone(), compat);
    match json(&info) {
        // Later releases take the old names too, but not beside a key that is younger than those.
        json if compat.allows(Feature::RenamedKeys) || info.ec_shard_config.is_some() => json,
        json => json
            .replace("\n  \"bytesOffset\":", "\n  \"BytesOffset\":")
            .replace("\n  \"expireAtSec\":", "\n  \"DestroyTime\":"),
    }
}

/// What a Go server of that release would have kept of the same facts.
pub(super) fn fit(mut info: VolumeInfo, compat: Compat) -> VolumeInfo {
    // Without it the volume refuses deletes too, once it is loaded again.
    info.read_only_can_delete &= compat.allows(Feature::DeleteOnlyMark);
    info.read_only &= compat.allows(Feature::ReadOnlyMark);
    if let Some(config) = info.ec_shard_config.as_mut().filter(|_| !compat.allows(Feature::EncodeTime)) {
        config.encode_ts_ns = 0;
    }
    info.ec_shard_config.take_if(|config| *config == USUAL_SHARDS && !compat.allows(Feature::ShardRatio));
    if !compat.allows(Feature::RecordedLength) && info.ec_shard_config.is_none() {
        (info.dat_file_size, info.expire_at_sec) = (0, 0);
    }
    if !compat.allows(Feature::RecordedWidth) {
        info.bytes_offset = 0;
    }
    info
}

/// The youngest of the keys that `info` needs and 4.09 lacks.
pub(super) fn newest_key(info: &VolumeInfo) -> Option<Feature> {
    let config = info.ec_shard_config.unwrap_or_default();
    let keys = [
        (Feature::ContiguousShards, config.block_size != 0),
        (Feature::DeleteOnlyMark, info.read_only_can_delete),
        (Feature::EncodeTime, config.encode_ts_ns != 0),
    ];
    keys.into_iter().find_map(|(key, is_needed)| is_needed.then_some(key))
}
