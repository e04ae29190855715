//! Turning a request's plain fields into checked values.

use std::sync::Arc;

use tonic::Status;

use super::Result;
use crate::{
    config::ServerAddress,
    format::{VolumeId, VolumeName},
    node::Node,
    volume::Volume,
};

pub(super) fn volume_name(id: u32, collection: &str) -> Result<VolumeName> {
    Ok(VolumeName { id: VolumeId(id), collection: collection.parse()? })
}

/// A size or an offset, which the contract declares as signed.
pub(super) fn not_negative(field: &str, value: i64) -> Result<u64> {
    u64::try_from(value).map_err(|_| Status::invalid_argument(format!("{field} is negative: {value}")))
}

/// The master's key for a disk type: in lower case, and empty for `hdd`.
pub(super) fn disk_type(given: &str) -> String {
    if given.eq_ignore_ascii_case("hdd") { String::new() } else { given.to_lowercase() }
}

/// `None` if the request leaves the disk type open.
pub(super) fn chosen_disk_type(given: &str) -> Option<String> {
    (!given.is_empty()).then(|| disk_type(given))
}

/// A mounted volume. Callers of the copy and sync RPCs know an absent one by these words.
pub(super) fn volume(node: &Node, id: u32) -> Result<Arc<Volume>> {
    node.store().volume(VolumeId(id)).map_err(|_| Status::unknown(format!("not found volume id {id}")))
}

/// An extension without its dot, known to be safe as the end of a file name.
pub(super) fn extension(given: &str) -> Result<String> {
    let is_plain = |rest: &&str| !rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let extension = given.strip_prefix('.').filter(is_plain).map(str::to_owned);
    extension.ok_or_else(|| Status::invalid_argument(format!("invalid file extension {given:?}")))
}

pub(super) fn server(field: &str, given: &str) -> Result<ServerAddress> {
    given.parse().map_err(|error| Status::unknown(format!("invalid {field} {given:?}: {error}")))
}
