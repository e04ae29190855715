//! Reading a `.vif`, which operators edit by hand.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::{Map, Value};

use super::VolumeInfo;

/// A file with more members than this is not a `.vif` that went wrong.
const MAX_MEMBERS: usize = 64;

pub(super) fn whole(bytes: &[u8]) -> serde_json::Result<Option<VolumeInfo>> {
    let (json, mut members) = (plain_json(bytes), Map::new());
    if json.is_empty() {
        return Ok(None);
    }
    read_members(&json, &mut members)?;
    VolumeInfo::deserialize(members).map(Some)
}

pub(super) fn settings(bytes: &[u8]) -> Option<VolumeInfo> {
    let (mut members, mut usable) = (Map::new(), Map::new());
    let _ = read_members(&plain_json(bytes), &mut members);
    for (key, value) in members.into_iter().take(MAX_MEMBERS) {
        usable.insert(key.clone(), value);
        if VolumeInfo::deserialize(&usable).is_err() {
            usable.remove(&key);
        }
    }
    // Part of a description of shards would pass for the whole of another.
    let info =
        VolumeInfo { dat_file_size: 0, ec_shard_config: None, ..VolumeInfo::deserialize(usable).ok()? };
    (info.loads_read_only() || !info.replication.is_empty()).then_some(info)
}

/// Without a byte-order mark, and without commas before a closing bracket.
fn plain_json(bytes: &[u8]) -> Vec<u8> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii();
    let (mut json, mut in_string, mut escaped) = (Vec::with_capacity(bytes.len()), false, false);
    for (at, &byte) in bytes.iter().enumerate() {
        in_string ^= byte == b'"' && !escaped;
        escaped = in_string && byte == b'\\' && !escaped;
        if in_string || byte != b',' || !matches!(bytes[at + 1..].trim_ascii_start(), [b'}' | b']', ..]) {
            json.push(byte);
        }
    }
    json
}

/// Fills `members` from the object that `json` starts with, as far as it can be read.
fn read_members(json: &[u8], members: &mut Map<String, Value>) -> serde_json::Result<()> {
    serde_json::Deserializer::from_slice(json).deserialize_map(Members(members))
}

struct Members<'a>(&'a mut Map<String, Value>);

impl<'de> Visitor<'de> for Members<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        while let Some((key, mut value)) = object.next_entry::<String, Value>()? {
            if !value.is_null() {
                drop_nulls(&mut value);
                // Go stops at a key that it has seen, so the first one counts.
                self.0.entry(key).or_insert(value);
            }
        }
        Ok(())
    }
}

/// To protobuf, `null` is the default of any type.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        Value::Object(members) => members.retain(|_, member| !member.is_null()),
        _ => {}
    }
}
