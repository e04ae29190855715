//! Every kernel that this processor has, against the `reed-solomon-erasure` crate's own encoder.

use proptest::prelude::*;
use reed_solomon_erasure::galois_8::ReedSolomon;

use super::*;

fn code_word(data: usize, parity: usize, len: usize, seed: u64) -> Vec<Vec<u8>> {
    let mut shards = vec![vec![0; len]; data + parity];
    let mut random = fastrand::Rng::with_seed(seed);
    shards.iter_mut().for_each(|shard| random.fill(shard));
    ReedSolomon::new(data, parity).unwrap().encode(&mut shards).unwrap();
    shards
}

/// Computes the shards `to` in buffers that start `skew` bytes into their allocations, and compares them.
fn check(kernel: Kernel, shards: &[Vec<u8>], from: &[u8], to: &[u8], skew: usize) {
    const GUARD: u8 = 0xa5;
    let framed = |shard: &[u8]| [&vec![GUARD; skew], shard, &[GUARD; 64]].concat();
    let inside = skew..skew + shards[0].len();
    let inputs: Vec<_> = from.iter().map(|&id| framed(&shards[usize::from(id)])).collect();
    let mut outputs = vec![framed(&vec![0x3c; inside.len()]); to.len()];
    Recipe::with_kernel(from, to, kernel).apply(
        &inputs.iter().map(|input| &input[inside.clone()]).collect::<Vec<_>>(),
        &mut outputs.iter_mut().map(|output| &mut output[inside.clone()]).collect::<Vec<_>>(),
    );
    for (&id, output) in to.iter().zip(outputs) {
        assert!(output == framed(&shards[usize::from(id)]), "{kernel}: shard {id} from {from:?}");
    }
}

#[test]
fn parity_has_the_factors_of_released_shards() {
    const ROWS: [[u8; 10]; 4] = [
        [0x81, 0x96, 0xaf, 0xb8, 0xd2, 0xc4, 0xfe, 0xe8, 0x03, 0x02],
        [0x96, 0x81, 0xb8, 0xaf, 0xc4, 0xd2, 0xe8, 0xfe, 0x02, 0x03],
        [0xbf, 0xd6, 0x62, 0x0a, 0x06, 0x6f, 0xdf, 0xb7, 0x05, 0x04],
        [0xd6, 0xbf, 0x0a, 0x62, 0x6f, 0x06, 0xb7, 0xdf, 0x04, 0x05],
    ];
    let recipe = Recipe::new(&Vec::from_iter(0..10), &[10, 11, 12, 13]);
    for (row, expected) in recipe.rows.iter().zip(ROWS) {
        assert_eq!(row.iter().map(|factor| factor.low[1]).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn any_four_lost_shards_come_back() {
    let shards = code_word(10, 4, 64 + 32 + 3, 1);
    for lost in (1u32..1 << 14).filter(|lost| lost.count_ones() <= 4) {
        let (to, left): (Vec<u8>, Vec<u8>) = (0..14).partition(|id| lost >> id & 1 == 1);
        for kernel in Kernel::available() {
            check(kernel, &shards, &left[left.len() - 10..], &to, 0);
        }
    }
}

#[test]
#[cfg(target_arch = "aarch64")]
fn arm_has_its_kernel() {
    assert_eq!(
        Kernel::available().map(|kernel| kernel.to_string()).collect::<Vec<_>>(),
        ["NEON", "portable"]
    );
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn kernels_agree_at_any_ratio_length_and_alignment(
        data in 1..=20usize, parity in 1..=12usize, len in 1..400usize, skew in 0..64usize, seed: u64,
    ) {
        let shards = code_word(data, parity, len, seed);
        let mut ids = Vec::from_iter(0..(data + parity) as u8);
        for _ in ["encode", "rebuild"] {
            for kernel in Kernel::available() {
                check(kernel, &shards, &ids[..data], &ids[data..], skew);
            }
            fastrand::Rng::with_seed(seed).shuffle(&mut ids);
        }
    }
}
