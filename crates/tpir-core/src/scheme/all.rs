//! Fetching everything: one server sends every block, so nobody learns anything.

use crate::query::Sum;

/// One sum for each block, which is that block.
pub(super) fn sums(blocks: usize) -> Vec<Sum> {
    let whole = |block| Sum {
        blocks: Some(vec![block]),
        coefficients: vec![1],
    };
    (0..blocks as u32).map(whole).collect()
}
