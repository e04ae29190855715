//! Turning a request's plain fields into checked values.

use tonic::Status;

use super::Result;
use crate::format::{VolumeId, VolumeName};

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
