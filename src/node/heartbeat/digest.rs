//! The hash by which the master checks its copy of a volume's figures. It computes the same from that copy.

use bytes::BufMut;
use xxhash_rust::xxh64::xxh64;

use crate::proto::master_pb::VolumeInformationMessage;

const FIXED_LEN: usize = 57;

pub(super) fn hash(volume: &VolumeInformationMessage) -> u64 {
    let mut fixed = [0; FIXED_LEN];
    let mut out = fixed.as_mut_slice();
    out.put_u32_le(volume.id);
    for count in [volume.size, volume.file_count, volume.delete_count, volume.deleted_byte_count] {
        out.put_u64_le(count);
    }
    for number in
        [volume.replica_placement, volume.version, volume.ttl, volume.compact_revision, volume.disk_id]
    {
        out.put_u32_le(number);
    }
    out.put_u8(u8::from(volume.read_only) | u8::from(volume.read_only_can_delete) << 1);

    let modified = volume.modified_at_second.to_le_bytes();
    let texts = [&volume.collection, &volume.disk_type, &volume.remote_storage_name].map(String::as_bytes);
    [modified.as_slice()].into_iter().chain(texts).fold(xxh64(&fixed, 0), |hash, part| {
        let mixed = (hash ^ xxh64(part, 0)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        mixed ^ mixed >> 29
    })
}
