//! What must hold for any bytes in the place of an `.ecsum`.

use super::sums::{ShardSum, Sums};
use crate::format::{Crc, EcShardConfig, Ratio, ShardSet};

/// Sums that are accepted cover every block of every shard, and survive being rewritten.
pub(crate) fn check(input: &[u8]) {
    // Chance would never get a changed file past its own checksum, so it is also tried with a right one.
    let resealed = Sums::seal(input.get(Sums::seal(&[]).len()..).unwrap_or_default());
    for file in [input, &resealed] {
        let Ok(Some(sums)) = Sums::parse(file) else { continue };
        assert_eq!(sums.shards.keys().copied().collect::<ShardSet>(), Ratio::of(sums.config).all());
        for ShardSum { len, blocks } in sums.shards.values() {
            assert_eq!(blocks.len() as u64, (len - 1) / sums.block_len + 1);
            assert!(4 * blocks.len() < file.len());
        }
        assert_eq!(Sums::parse(&sums.to_bytes()), Ok(Some(sums)));
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let file = |(data_shards, parity_shards)| {
        let config = EcShardConfig { data_shards, parity_shards, block_size: 17 << 20, encode_ts_ns: 0 };
        let sum = ShardSum { len: 17 << 20, blocks: vec![Crc(1), Crc(2)] };
        let shards = Ratio::of(config).all().iter().map(|id| (id, sum.clone())).collect();
        Sums::checked(config, Sums::USUAL_BLOCK_LEN, shards, None).to_bytes()
    };
    [(10, 4), (1, 1)].map(file).into()
}
