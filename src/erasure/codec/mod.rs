//! Reed-Solomon over GF(2^8), on whichever vector instructions the processor has.
//!
//! The bytes at one position of all shards are values of one polynomial: shard `i` holds its value at `i`. So
//! encoding and rebuilding are the same thing, an interpolation from the shards at hand to those wanted. That
//! gives the same bytes as Go's matrix, which is a Vandermonde matrix times the inverse of its top.
//!
//! This folder uses nothing else of the crate, so that the benchmark and `scripts/test-neon` can build it alone.

mod kernel;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use reed_solomon_erasure::galois_8::{div, mul};

use self::kernel::Factor;
pub(crate) use self::kernel::Kernel;

/// How to compute some shards from others.
pub(crate) struct Recipe {
    /// For each output, a factor for each input.
    rows: Vec<Vec<Factor>>,
    kernel: Kernel,
}

impl Recipe {
    /// `from` must name as many different shards as the code has data shards.
    pub(crate) fn new(from: &[u8], to: &[u8]) -> Self {
        Self::with_kernel(from, to, Kernel::available().next().unwrap_or(Kernel::PORTABLE))
    }

    pub(crate) fn with_kernel(from: &[u8], to: &[u8], kernel: Kernel) -> Self {
        // Lagrange's weights. In this field, subtracting is XOR.
        let weight = |input: u8, output: u8| {
            let others = from.iter().filter(|&&other| other != input);
            others.fold(1, |weight, other| mul(weight, div(output ^ other, input ^ other)))
        };
        let row = |&output| from.iter().map(|&input| Factor::new(weight(input, output))).collect();
        Self { rows: to.iter().map(row).collect(), kernel }
    }

    /// Fills `outputs` from `inputs`. Both are in the order that the recipe was made with, and all of one length.
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(outputs.len(), self.rows.len());
        for (rows, outputs) in
            self.rows.chunks(Kernel::MAX_OUTPUTS).zip(outputs.chunks_mut(Kernel::MAX_OUTPUTS))
        {
            self.kernel.combine(rows, inputs, outputs);
        }
    }
}
