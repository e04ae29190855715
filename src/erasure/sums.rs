//! The `.ecsum` file: a CRC-32C for each block of each shard.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut};
use prost::Message;

use crate::{
    format::{Crc, CrcHasher, EcShardConfig, Ratio, Row, ShardId, ShardSet},
    proto::volume_server_pb::{self as pb, ChecksumAlgorithm, EcBitrotProtection, EcShardChecksums},
};

/// The magic word, and the format's number.
const MAGIC: &[u8] = b"ECSU\0\x01";
/// Go fills `encode_uuid` at random and never reads it. Ours starts with this, and goes on with the checksum of the
/// `.ecx` and four random bytes.
const CHECKED: &[u8] = b"checked1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the .ecsum is malformed: {0}")]
pub(crate) struct BadSums(&'static str);

impl BadSums {
    pub(super) const UNREADABLE: Self = Self("it cannot be read");
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct ShardSum {
    pub(super) len: u64,
    pub(super) blocks: Vec<Crc>,
}

pub(super) type ShardSums = BTreeMap<ShardId, ShardSum>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Sums {
    pub(super) config: EcShardConfig,
    /// A power of two, from 1 to 64 MiB.
    pub(super) block_len: u64,
    /// Has every shard of the ratio.
    pub(super) shards: ShardSums,
    /// They are of the bytes that an encode made, or of bytes that parity or the needles' checksums confirmed. Any
    /// others may be the sums of rot.
    pub(super) is_checked: bool,
    /// Of the `.ecx` that the encode wrote, or 0.
    index: Crc,
}

impl Sums {
    pub(super) const USUAL_BLOCK_LEN: u64 = 16 << 20;

    pub(super) fn checked(
        config: EcShardConfig,
        block_len: u64,
        shards: ShardSums,
        index: Option<&[Row]>,
    ) -> Self {
        Self {
            config,
            block_len,
            shards,
            is_checked: true,
            index: index.map(checksum_of).unwrap_or_default(),
        }
    }

    pub(super) fn covers_index(&self) -> bool {
        self.index != Crc(0)
    }

    pub(super) fn vouches_for_index(&self, entries: &[Row]) -> bool {
        self.covers_index()
            && entries.iter().all(|entry| entry.size >= -1)
            && self.index == checksum_of(entries)
    }

    /// `None` if they are the sums of files that end in `.vN`.
    pub(super) fn parse(bytes: &[u8]) -> Result<Option<Self>, BadSums> {
        let mut payload = bytes.strip_prefix(MAGIC).ok_or(BadSums("unknown format"))?;
        let header = (payload.try_get_u32(), payload.try_get_u32());
        if header != (Ok(payload.len() as u32), Ok(Crc::of(payload).0)) {
            return Err(BadSums("it fails its own checksum"));
        }
        let message = EcBitrotProtection::decode(payload).map_err(|_| BadSums("it does not parse"))?;
        let Some(config) = message.ec_shard_config.filter(|_| message.generation == 0) else {
            return Ok(None);
        };
        let (config, block_len) = (EcShardConfig::from(config), u64::from(message.block_size));
        if message.algorithm() != ChecksumAlgorithm::ChecksumCrc32c
            || !(block_len.is_power_of_two() && (1 << 20..=64 << 20).contains(&block_len))
        {
            return Err(BadSums("unknown algorithm or block size"));
        }

        let shard = |entry: &EcShardChecksums| {
            let len = u64::try_from(entry.covered_size).ok().filter(|&len| len > 0)?;
            let (blocks, []) = entry.block_crc32c.as_chunks() else { return None };
            let blocks: Vec<_> = blocks.iter().map(|&block| Crc(u32::from_le_bytes(block))).collect();
            let id = ShardId::try_from(entry.shard_id).ok()?;
            (blocks.len() as u64 == len.div_ceil(block_len)).then_some((id, ShardSum { len, blocks }))
        };
        let shards: ShardSums = message.shards.iter().filter_map(shard).collect();
        if shards.keys().copied().collect::<ShardSet>() != Ratio::of(config).all() {
            return Err(BadSums("it does not cover every shard"));
        }
        let index = message.encode_uuid.strip_prefix(CHECKED).and_then(<[u8]>::first_chunk);
        let (is_checked, index) = (index.is_some(), Crc(index.copied().map_or(0, u32::from_be_bytes)));
        Ok(Some(Self { config, block_len, shards, is_checked, index }))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let entry = |(id, sum): (&ShardId, &ShardSum)| EcShardChecksums {
            shard_id: id.number().into(),
            covered_size: sum.len.cast_signed(),
            block_crc32c: sum.blocks.iter().flat_map(|crc| crc.0.to_le_bytes()).collect(),
        };
        let mut encode_uuid = uuid::Uuid::new_v4().into_bytes();
        if self.is_checked {
            encode_uuid[..12].copy_from_slice(&[CHECKED, &self.index.0.to_be_bytes()].concat());
        }
        let message = EcBitrotProtection {
            algorithm: ChecksumAlgorithm::ChecksumCrc32c.into(),
            block_size: self.block_len as u32,
            generation: 0,
            ec_shard_config: Some(self.config.into()),
            shards: self.shards.iter().map(entry).collect(),
            encode_uuid: encode_uuid.to_vec().into(),
        };
        Self::seal(&message.encode_to_vec())
    }

    /// The file that holds `payload`.
    pub(super) fn seal(payload: &[u8]) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32(payload.len() as u32);
        bytes.put_u32(Crc::of(payload).0);
        bytes.extend(payload);
        bytes
    }

    /// The shards for which `found` has other sums than these.
    pub(super) fn mismatches(&self, found: &ShardSums) -> ShardSet {
        found.iter().filter(|&(id, sum)| self.shards.get(id) != Some(sum)).map(|(&id, _)| id).collect()
    }
}

/// Without the sizes, which deletes overwrite, and in neither offset width.
fn checksum_of(entries: &[Row]) -> Crc {
    let mut hasher = CrcHasher::new();
    for entries in entries.chunks(4096) {
        let pairs = entries
            .iter()
            .map(|entry| (u128::from(entry.id.0) << 64 | u128::from(entry.offset)).to_be_bytes());
        hasher.update(pairs.collect::<Vec<_>>().as_flattened());
    }
    hasher.finish()
}

impl From<pb::EcShardConfig> for EcShardConfig {
    fn from(
        pb::EcShardConfig { data_shards, parity_shards, encode_ts_ns, block_size }: pb::EcShardConfig,
    ) -> Self {
        Self { data_shards, parity_shards, encode_ts_ns, block_size }
    }
}

impl From<EcShardConfig> for pb::EcShardConfig {
    fn from(EcShardConfig { data_shards, parity_shards, encode_ts_ns, block_size }: EcShardConfig) -> Self {
        Self { data_shards, parity_shards, encode_ts_ns, block_size }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_and_complete_file_parses() {
        let sum =
            |id: ShardId| (id, ShardSum { len: 17 << 20, blocks: vec![Crc(id.number().into()), Crc(7)] });
        let config =
            EcShardConfig { data_shards: 10, parity_shards: 4, block_size: 17 << 20, encode_ts_ns: 0 };
        let shards = Ratio::USUAL.all().iter().map(sum).collect();
        let mut sums = Sums::checked(
            config,
            Sums::USUAL_BLOCK_LEN,
            shards,
            Some(&[Row::delete(crate::format::NeedleId(1), 8)]),
        );
        let bytes = sums.to_bytes();
        assert_eq!(Sums::parse(&bytes), Ok(Some(sums.clone())));
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert!(Sums::parse(&flipped).is_err() && Sums::parse(&bytes[..at]).is_err(), "{at}");
        }
        sums.shards.pop_last();
        assert!(Sums::parse(&sums.to_bytes()).is_err());
    }
}
