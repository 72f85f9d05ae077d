//! Arithmetic on coefficients as they travel: packed codes of a subfield.

use crate::{
    code::Code,
    field::{self, Field},
};

/// Adds `element` to the coefficient at `index`.
#[inline]
pub(super) fn add_element(field: Field, packed: &mut [u8], index: usize, element: u8) {
    let bit = index * field.bits();
    packed[bit / 8] ^= field.code(element) << (bit % 8);
}

/// Adds the coefficients of `source` to those of `packed` from `start` on.
pub(super) fn add_at(field: Field, packed: &mut [u8], start: usize, source: &[u8]) {
    let bit = start * field.bits();
    let mut carry = 0;
    for (target, &byte) in packed[bit / 8..].iter_mut().zip(source.iter().chain(&[0])) {
        let [low, high] = (u16::from(byte) << (bit % 8)).to_le_bytes();
        *target ^= low | carry;
        carry = high;
    }
}

/// The first `count` coefficients, as elements.
pub(super) fn unpack(field: Field, packed: &[u8], count: usize) -> Vec<u8> {
    (0..count).map(|i| field.unpack(packed, i)).collect()
}

/// Extends T vectors to N, so that at each position they are a codeword.
pub(super) fn encode(field: Field, code: &Code, mut vectors: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let threshold = vectors.len();
    for factors in code.generator().rows().skip(threshold) {
        let mut parity = vec![0; vectors[0].len()];
        for (&factor, vector) in factors.iter().zip(&vectors) {
            add_scaled(field, &mut parity, factor, vector);
        }
        vectors.push(parity);
    }
    vectors
}

/// Adds `factor` times every coefficient of `source` to `target`.
fn add_scaled(field: Field, target: &mut [u8], factor: u8, source: &[u8]) {
    match factor {
        0 => {}
        1 => target.iter_mut().zip(source).for_each(|(t, s)| *t ^= s),
        // Scaling is linear in the bits of a code, so all the codes of a byte go at once.
        _ => {
            let lowest_bits = (255 / (field.order() - 1)) as u8;
            for bit in 0..field.bits() {
                let image = field.code(field::mul(factor, field.elements()[1 << bit]));
                for (t, s) in target.iter_mut().zip(source) {
                    *t ^= (s.wrapping_shr(bit as u32) & lowest_bits).wrapping_mul(image);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scaling_packed_codes_scales_each_element() {
        let source: Vec<u8> = (0..=255).collect();
        for field in Field::ALL {
            for &factor in field.elements() {
                let mut target = source.clone();
                add_scaled(field, &mut target, factor, &source);
                for index in 0..256 * 8 / field.bits() {
                    let element = field.unpack(&source, index);
                    let expected = element ^ field::mul(factor, element);
                    assert_eq!(field.unpack(&target, index), expected);
                }
            }
        }
    }
}
