//! The kernel for ARM64. `scripts/test-neon` runs its tests on any machine.

#![allow(unsafe_code)]

use std::{arch::aarch64::*, mem};

use super::kernel::{Factor, Vector, combine};

#[target_feature(enable = "neon")]
pub(super) fn neon(rows: &[Vec<Factor>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
    // SAFETY: this function runs only with the instructions that the vector needs.
    unsafe { combine::<TableLookup>(rows, inputs, outputs) }
}

/// Looks up the product of each half of a byte. It is two registers wide, so that each table is loaded half
/// as often.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct TableLookup([uint8x16_t; 2]);

impl Vector for TableLookup {
    // SAFETY: any bytes are a vector.
    const ZERO: Self = unsafe { mem::zeroed() };

    #[inline(always)]
    unsafe fn add_product(self, factor: &Factor, input: Self) -> Self {
        // SAFETY: the caller vouches for NEON, and each table has the 16 bytes that are loaded.
        unsafe {
            let (low, high) = (vld1q_u8(factor.low.as_ptr()), vld1q_u8(factor.high.as_ptr()));
            let add = |sum, bytes| {
                let low = vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(0x0f)));
                veorq_u8(sum, veorq_u8(low, vqtbl1q_u8(high, vshrq_n_u8::<4>(bytes))))
            };
            Self([add(self.0[0], input.0[0]), add(self.0[1], input.0[1])])
        }
    }
}
