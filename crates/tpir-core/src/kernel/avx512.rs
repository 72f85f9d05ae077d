//! AVX-512 with GFNI, which multiplies 64 bytes in our field with one instruction.

use std::arch::x86_64::*;

use super::{
    isa::{CHUNK_BYTES, Chunk, Isa},
    product::{self, Product},
};
use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("gfni");
        present.then_some(Self(()))
    }

    pub(super) fn add_product(self, product: Product<'_, '_>) {
        #[target_feature(enable = "avx512f,avx512bw,gfni")]
        fn enabled(isa: Avx512, product: Product<'_, '_>) {
            product::add::<_, 4>(isa, product);
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(self, product) }
    }
}

impl Isa for Avx512 {
    type Vector = __m512i;
    type Factor = __m512i;

    const BYTES: usize = 64;
    const TABLES_FROM_ROWS: usize = 16;

    #[inline(always)]
    fn splat(self, byte: u8) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_set1_epi8(byte as i8) }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m512i {
        // SAFETY: `self` proves the features, and the slice is a vector long.
        unsafe { _mm512_loadu_si512(bytes[..Self::BYTES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, bytes: &mut [u8], vector: __m512i) {
        // SAFETY: `self` proves the features, and the slice is a vector long.
        unsafe { _mm512_storeu_si512(bytes[..Self::BYTES].as_mut_ptr().cast(), vector) }
    }

    #[inline(always)]
    fn xor(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn and(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_and_si512(a, b) }
    }

    #[inline(always)]
    fn factor(self, element: u8) -> __m512i {
        self.splat(element)
    }

    #[inline(always)]
    fn mul(self, vector: __m512i, factor: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_gf2p8mul_epi8(vector, factor) }
    }

    fn combine_nodes(self, factors: &[u8], nodes: &[Digest]) -> Digest {
        // SAFETY: `self` proves the features.
        unsafe { combine_nodes(self, factors, nodes) }
    }

    #[inline(always)]
    fn pad(self, chunk: &mut Chunk, tail: &[u8]) {
        for at in (0..CHUNK_BYTES).step_by(Self::BYTES) {
            let left = tail.len().saturating_sub(at).min(Self::BYTES);
            let mask = ((1u128 << left) - 1) as u64;
            let start = tail.as_ptr().wrapping_add(at);
            // SAFETY: `self` proves the features, and the mask selects only bytes of `tail`.
            let vector = unsafe { _mm512_maskz_loadu_epi8(mask, start.cast()) };
            self.store(&mut chunk[at..], vector);
        }
    }
}

/// Takes eight nodes at a time, two to a vector.
#[target_feature(enable = "avx512f,avx512bw,gfni")]
fn combine_nodes(isa: Avx512, factors: &[u8], nodes: &[Digest]) -> Digest {
    let (factor_groups, last_factors) = factors.as_chunks::<8>();
    let (node_groups, last_nodes) = nodes.as_chunks::<8>();
    let mut sums = [isa.splat(0); 4];
    for (factors, nodes) in factor_groups.iter().zip(node_groups) {
        let factors = _mm512_set1_epi64(i64::from_le_bytes(*factors));
        for (pair, sum) in sums.iter_mut().enumerate() {
            let first = 2 * pair as u8;
            let picks = _mm512_mask_blend_epi64(0xF0, isa.splat(first), isa.splat(first + 1));
            let both = [nodes[2 * pair].0, nodes[2 * pair + 1].0];
            let spread = _mm512_shuffle_epi8(factors, picks);
            *sum = isa.xor(*sum, isa.mul(isa.load(both.as_flattened()), spread));
        }
    }
    let mut sum = isa.xor(isa.xor(sums[0], sums[1]), isa.xor(sums[2], sums[3]));
    for (&factor, node) in last_factors.iter().zip(last_nodes) {
        let alone = isa.load([node.0, [0; 32]].as_flattened());
        sum = isa.xor(sum, isa.mul(alone, isa.factor(factor)));
    }
    let mut halves = [0; 64];
    isa.store(&mut halves, sum);
    Digest(std::array::from_fn(|i| halves[i] ^ halves[32 + i]))
}
