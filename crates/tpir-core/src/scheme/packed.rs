//! Arithmetic on coefficients as they travel: packed codes of a subfield.

use crate::field::{self, Field};

/// Adds `element` to the coefficient at `index`.
#[inline]
pub(super) fn add_element(field: Field, packed: &mut [u8], index: usize, element: u8) {
    let bit = index * field.bits();
    packed[bit / 8] ^= field.code(element) << (bit % 8);
}

/// Adds `factor` times every coefficient of `source` to `target`.
pub(super) fn add_scaled(field: Field, target: &mut [u8], factor: u8, source: &[u8]) {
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
