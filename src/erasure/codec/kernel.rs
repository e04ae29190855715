//! The one loop that all kernels share, and the choice among them.

#![allow(unsafe_code)]

use reed_solomon_erasure::galois_8::{mul, mul_slice_xor};

/// A constant to multiply by, in the form that each kind of kernel needs.
pub(super) struct Factor {
    value: u8,
    /// Multiplying by a constant is linear in the bits. This is that 8×8 matrix, as GFNI takes it.
    #[cfg(target_arch = "x86_64")]
    pub(super) bit_matrix: u64,
    /// The products with each value of a byte's low half and of its high half, for table look-ups.
    pub(super) low: [u8; 16],
    pub(super) high: [u8; 16],
}

impl Factor {
    pub(super) fn new(value: u8) -> Self {
        Self {
            value,
            #[cfg(target_arch = "x86_64")]
            bit_matrix: u64::from_be_bytes(std::array::from_fn(|bit| {
                (0..8).fold(0, |row, column| row | (mul(value, 1 << column) >> bit & 1) << column)
            })),
            low: std::array::from_fn(|half| mul(value, half as u8)),
            high: std::array::from_fn(|half| mul(value, (half as u8) << 4)),
        }
    }
}

/// Computes as many whole vectors as the slices hold, and returns how many bytes that is.
type Combine = unsafe fn(&[Vec<Factor>], &[&[u8]], &mut [&mut [u8]]) -> usize;

/// A way to multiply and add slices. There is none that this processor cannot run.
#[derive(Clone, Copy)]
pub(crate) struct Kernel {
    name: &'static str,
    vectors: Combine,
}

impl Kernel {
    /// Each output is summed in a register, so that the inputs are read once for this many.
    pub(super) const MAX_OUTPUTS: usize = 4;
    pub(super) const PORTABLE: Self = Self { name: "portable", vectors: |_, _, _| 0 };

    /// The fastest comes first.
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        let candidates: [(bool, &str, Combine); _] = cfg_select! {
            target_arch = "x86_64" => {{
                use super::x86;
                let (avx2, gfni) = (is_x86_feature_detected!("avx2"), is_x86_feature_detected!("gfni"));
                [
                    (gfni && is_x86_feature_detected!("avx512f"), "AVX-512 GFNI", x86::avx512_gfni),
                    (gfni && avx2, "AVX2 GFNI", x86::avx2_gfni),
                    (avx2, "AVX2", x86::avx2),
                ]
            }}
            target_arch = "aarch64" => {
                [(std::arch::is_aarch64_feature_detected!("neon"), "NEON", super::neon::neon)]
            }
            _ => { [] }
        };
        let usable = candidates.into_iter().filter(|&(detected, ..)| detected);
        usable.map(|(_, name, vectors)| Self { name, vectors }).chain([Self::PORTABLE])
    }

    /// Sets each output to the sum of the inputs, each times its factor in that output's row.
    pub(super) fn combine(self, rows: &[Vec<Factor>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        // SAFETY: `available` makes a kernel only after detecting the instructions that it uses.
        let done = unsafe { (self.vectors)(rows, inputs, outputs) };
        for (row, output) in rows.iter().zip(outputs).filter(|(_, output)| output.len() > done) {
            output[done..].fill(0);
            for (factor, input) in row.iter().zip(inputs) {
                mul_slice_xor(factor.value, &input[done..], &mut output[done..]);
            }
        }
    }
}

impl std::fmt::Display for Kernel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name)
    }
}

/// A register of bytes. Every method requires a processor that has the implementation's instructions.
pub(super) trait Vector: Copy {
    const ZERO: Self;

    /// `self + factor × input`, byte by byte.
    unsafe fn add_product(self, factor: &Factor, input: Self) -> Self;
}

/// A [`Combine`] for vectors of type `V`, whose instructions the processor must have.
#[inline(always)]
pub(super) unsafe fn combine<V: Vector>(
    rows: &[Vec<Factor>],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
) -> usize {
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        match outputs.len() {
            1 => combine_into::<V, 1>(rows, inputs, outputs),
            2 => combine_into::<V, 2>(rows, inputs, outputs),
            3 => combine_into::<V, 3>(rows, inputs, outputs),
            4 => combine_into::<V, 4>(rows, inputs, outputs),
            _ => 0,
        }
    }
}

/// The loops count by hand, because iterators would make a debug build, and so the tests, several times slower.
#[inline(always)]
unsafe fn combine_into<V: Vector, const OUTPUTS: usize>(
    rows: &[Vec<Factor>],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
) -> usize {
    let len = outputs[0].len();
    assert!(
        inputs.iter().all(|input| input.len() == len) && outputs.iter().all(|output| output.len() == len)
    );
    let rows: [&[Factor]; OUTPUTS] = std::array::from_fn(|output| &rows[output][..inputs.len()]);

    let mut at = 0;
    while at + size_of::<V>() <= len {
        let mut sums = [V::ZERO; OUTPUTS];
        let mut input = 0;
        while input < inputs.len() {
            // SAFETY: every slice is `len` long, so a whole vector lies at `at`, and any bytes are a vector.
            let bytes = unsafe { inputs[input].as_ptr().add(at).cast::<V>().read_unaligned() };
            let mut output = 0;
            while output < OUTPUTS {
                // SAFETY: the caller vouches for the instructions.
                sums[output] = unsafe { sums[output].add_product(&rows[output][input], bytes) };
                output += 1;
            }
            input += 1;
        }
        for (output, sum) in outputs.iter_mut().zip(sums) {
            // SAFETY: as for the read above.
            unsafe { output.as_mut_ptr().add(at).cast::<V>().write_unaligned(sum) };
        }
        at += size_of::<V>();
    }
    at
}
