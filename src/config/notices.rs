//! Flags and values that are accepted and change nothing, so that an operator is told rather than surprised.

use super::sources::Given;
use super::values;

/// Each flag, the values for which we already do what was asked, and why any other has no effect.
const WITHOUT_EFFECT: &[(&str, &[&str], &str)] = &[
    ("pulseSeconds", &["5"], "heartbeats are always 5 s apart"),
    ("readBufferSizeMB", &["4"], "large reads stream in pieces of a fixed size"),
    ("ec.bitrotChecksum", &["true"], "shards always get checksums"),
    ("ec.bitrotBlockSizeMB", &["16"], "a shard's checksums always cover 16 MiB each"),
];

/// Kinds of index that SeaweedFS once had. Go now takes them for `memory`.
const FORMER_INDEXES: [&str; 2] = ["boltdb", "btree"];
/// The flags for which Go treats a number below 0 like 0.
const ZERO_IF_NEGATIVE: [&str; 9] = [
    "compactionMBps",
    "maintenanceMBps",
    "idleTimeout",
    "preStopSeconds",
    "index.leveldbTimeout",
    "log_rotate_hours",
    "log_max_files",
    "ec.bitrotBlockSizeMB",
    "v",
];

/// Gives a stale value the meaning that it has for Go, and says so.
pub(super) fn modernize(Given { flag, value, origin }: &mut Given) -> Option<String> {
    let is_negative = || value.strip_prefix('-').is_some_and(|rest| values::number(rest).is_ok());
    let meaning = match &**flag {
        "index" if FORMER_INDEXES.contains(&&**value) => "memory",
        flag if ZERO_IF_NEGATIVE.contains(&flag) && is_negative() => "0",
        _ => return None,
    };
    let stale = std::mem::replace(value, meaning.to_owned());
    Some(format!("-{flag}={stale}{origin} is taken as -{flag}={meaning}, as Go takes it"))
}

pub(super) fn without_effect(given: &[Given]) -> impl Iterator<Item = String> {
    WITHOUT_EFFECT.iter().filter_map(|(flag, honoured, reason)| {
        let value = &*given.iter().rfind(|given| given.flag == *flag)?.value;
        (!honoured.contains(&value)).then(|| format!("-{flag}={value} has no effect: {reason}"))
    })
}
