//! GF(2^8), with the polynomial of `smated/core/wire/code.py`.
//!
//! A product is the sum of the products with a byte's two halves, and one vector instruction looks up
//! sixteen or more of those (Plank, Greenan and Miller, FAST 2013).

const POLYNOMIAL: u8 = 0x1D; // without its leading term
const ORDER: usize = 255;

/// A factor's products with each low half of a byte, and with each high half.
type Halves = [[u8; 16]; 2];

static HALVES: [Halves; 256] = {
    let (mut table, mut at) = ([[[0; 16]; 2]; 256], 0);
    while at < 256 * 16 {
        let (factor, half) = (at / 16, at % 16);
        table[factor][0][half] = multiply(factor as u8, half as u8);
        table[factor][1][half] = multiply(factor as u8, (half as u8) << 4);
        at += 1;
    }
    table
};

static POWERS: [u8; ORDER] = {
    let (mut powers, mut exponent) = ([1; ORDER], 1);
    while exponent < ORDER {
        powers[exponent] = multiply(powers[exponent - 1], 2);
        exponent += 1;
    }
    powers
};

pub const fn multiply(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b > 0 {
        product ^= a * (b & 1);
        a = (a << 1) ^ (POLYNOMIAL * (a >> 7));
        b >>= 1;
    }
    product
}

pub fn power(exponent: usize) -> u8 {
    POWERS[exponent % ORDER]
}

/// Zero for zero, which has none.
pub fn inverse(a: u8) -> u8 {
    POWERS.iter().position(|&each| each == a).map_or(0, |exponent| power(ORDER - exponent))
}

/// Adds `factor` times `block` to `sum`, as far as both reach.
pub fn add_product(sum: &mut [u8], factor: u8, block: &[u8]) {
    if factor == 1 {
        sum.iter_mut().zip(block).for_each(|(total, byte)| *total ^= byte);
        return;
    }
    let halves = &HALVES[usize::from(factor)];
    let done = add_vectors(sum, halves, block);
    for (total, &byte) in sum[done..].iter_mut().zip(&block[done..]) {
        *total ^= halves[0][usize::from(byte & 15)] ^ halves[1][usize::from(byte >> 4)];
    }
}

/// Does as many whole vectors as this processor can, and returns their bytes.
#[allow(unused_variables)]
fn add_vectors(sum: &mut [u8], halves: &Halves, block: &[u8]) -> usize {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { add_avx2(sum, halves, block) };
    }
    #[cfg(target_arch = "aarch64")]
    if std::arch::is_aarch64_feature_detected!("neon") {
        // SAFETY: the processor has NEON.
        return unsafe { add_neon(sum, halves, block) };
    }
    0
}

/// # Safety
/// Needs AVX2. Each load and store is unaligned, and covers exactly one table or chunk.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn add_avx2(sum: &mut [u8], halves: &Halves, block: &[u8]) -> usize {
    use std::arch::x86_64::*;
    let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(halves[0].as_ptr().cast()));
    let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(halves[1].as_ptr().cast()));
    let mask = _mm256_set1_epi8(15);
    for (total, chunk) in sum.chunks_exact_mut(32).zip(block.chunks_exact(32)) {
        let bytes = _mm256_loadu_si256(chunk.as_ptr().cast());
        let product = _mm256_xor_si256(
            _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, mask)),
            _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16(bytes, 4), mask)),
        );
        let before = _mm256_loadu_si256(total.as_ptr().cast());
        _mm256_storeu_si256(total.as_mut_ptr().cast(), _mm256_xor_si256(before, product));
    }
    sum.len().min(block.len()) / 32 * 32
}

/// # Safety
/// Needs NEON. Each load and store covers exactly one table or chunk.
#[cfg(target_arch = "aarch64")]
#[target_feature(enable = "neon")]
unsafe fn add_neon(sum: &mut [u8], halves: &Halves, block: &[u8]) -> usize {
    use std::arch::aarch64::*;
    let (low, high) = (vld1q_u8(halves[0].as_ptr()), vld1q_u8(halves[1].as_ptr()));
    for (total, chunk) in sum.chunks_exact_mut(16).zip(block.chunks_exact(16)) {
        let bytes = vld1q_u8(chunk.as_ptr());
        let product = veorq_u8(
            vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(15))),
            vqtbl1q_u8(high, vshrq_n_u8(bytes, 4)),
        );
        vst1q_u8(total.as_mut_ptr(), veorq_u8(vld1q_u8(total.as_ptr()), product));
    }
    sum.len().min(block.len()) / 16 * 16
}
