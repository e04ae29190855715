//! Kernels for x86-64.

#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem};

use super::kernel::{Factor, Vector, combine};

#[target_feature(enable = "avx512f,gfni")]
pub(super) fn avx512_gfni(rows: &[Vec<Factor>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
    // SAFETY: this function runs only with the instructions that the vector needs.
    unsafe { combine::<Affine512>(rows, inputs, outputs) }
}

#[target_feature(enable = "avx2,gfni")]
pub(super) fn avx2_gfni(rows: &[Vec<Factor>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
    // SAFETY: this function runs only with the instructions that the vector needs.
    unsafe { combine::<Affine256>(rows, inputs, outputs) }
}

#[target_feature(enable = "avx2")]
pub(super) fn avx2(rows: &[Vec<Factor>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
    // SAFETY: this function runs only with the instructions that the vector needs.
    unsafe { combine::<Shuffle256>(rows, inputs, outputs) }
}

/// GFNI's own multiplication is in AES's field, not ours, so these two use its product of a byte and a matrix.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Affine512(__m512i);

impl Vector for Affine512 {
    // SAFETY: any bytes are a vector.
    const ZERO: Self = unsafe { mem::zeroed() };

    #[inline(always)]
    unsafe fn add_product(self, factor: &Factor, input: Self) -> Self {
        // SAFETY: the caller vouches for AVX-512 and GFNI.
        unsafe {
            let matrix = _mm512_set1_epi64(factor.bit_matrix as i64);
            Self(_mm512_xor_si512(self.0, _mm512_gf2p8affine_epi64_epi8::<0>(input.0, matrix)))
        }
    }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Affine256(__m256i);

impl Vector for Affine256 {
    // SAFETY: any bytes are a vector.
    const ZERO: Self = unsafe { mem::zeroed() };

    #[inline(always)]
    unsafe fn add_product(self, factor: &Factor, input: Self) -> Self {
        // SAFETY: the caller vouches for AVX2 and GFNI.
        unsafe {
            let matrix = _mm256_set1_epi64x(factor.bit_matrix as i64);
            Self(_mm256_xor_si256(self.0, _mm256_gf2p8affine_epi64_epi8::<0>(input.0, matrix)))
        }
    }
}

/// Looks up the product of each half of a byte.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shuffle256(__m256i);

impl Vector for Shuffle256 {
    // SAFETY: any bytes are a vector.
    const ZERO: Self = unsafe { mem::zeroed() };

    #[inline(always)]
    unsafe fn add_product(self, factor: &Factor, input: Self) -> Self {
        // SAFETY: the caller vouches for AVX2, and each table has the 16 bytes that are loaded.
        unsafe {
            let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.low.as_ptr().cast()));
            let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.high.as_ptr().cast()));
            let half = _mm256_set1_epi8(0x0f);
            let low = _mm256_shuffle_epi8(low, _mm256_and_si256(input.0, half));
            let high = _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(input.0), half));
            Self(_mm256_xor_si256(self.0, _mm256_xor_si256(low, high)))
        }
    }
}
