//! Mixing and rearranging (Part I): the secret matrices S, and the symbols U that they give.

use super::Capacity;
use crate::{
    field::Field,
    matrix::{Matrix, Span},
    scheme::{coins::Coins, packed},
};

/// The L̃ × N symbols of one block, row by row, each as a combination of the block's segments.
#[derive(Clone)]
pub(in crate::scheme) enum Symbols {
    /// One row of coefficients for each symbol.
    Mixed(Matrix),
    /// Each symbol is the segment with this number.
    Plain(Vec<usize>),
}

impl Symbols {
    /// Writes the coefficients of one symbol into `packed`, starting at coefficient `start`.
    pub fn write(&self, symbol: usize, field: Field, packed: &mut [u8], start: usize) {
        match self {
            Self::Mixed(matrix) => {
                for (segment, &element) in matrix.row(symbol).iter().enumerate() {
                    packed::add_element(field, packed, start + segment, element);
                }
            }
            Self::Plain(segments) => {
                packed::add_element(field, packed, start + segments[symbol], 1)
            }
        }
    }
}

/// What takes the wanted block's symbols back to its segments.
#[derive(Clone)]
pub(in crate::scheme) enum Unmixing {
    /// The inverse of the mixing matrix.
    Inverse(Matrix),
    /// The segment that each symbol is.
    Permutation(Vec<usize>),
}

/// Mixes every block independently.
pub(in crate::scheme) fn mix(
    scheme: &Capacity,
    wanted: usize,
    coins: &mut impl Coins,
) -> (Vec<Symbols>, Unmixing) {
    match scheme.counts.threshold {
        1 => permute(scheme, wanted, coins),
        _ => multiply(scheme, wanted, coins),
    }
}

/// Uniform invertible matrices. Of an unwanted block's, only the T·L̃ vectors in use are drawn.
fn multiply(scheme: &Capacity, wanted: usize, coins: &mut impl Coins) -> (Vec<Symbols>, Unmixing) {
    let (counts, field) = (&scheme.counts, scheme.field);
    let desired = independent_rows(field, counts.segments, counts.segments, coins);
    let inverse = desired.inverse().expect("the rows are independent");

    let used = counts.threshold * counts.rows();
    let mut symbols: Vec<Symbols> = (1..counts.blocks)
        .map(|_| {
            encode(
                scheme,
                &independent_rows(field, used, counts.segments, coins),
            )
        })
        .collect();
    symbols.insert(wanted, Symbols::Mixed(desired));
    (symbols, Unmixing::Inverse(inverse))
}

/// The paper's product with I ⊗ G: every T vectors become the N symbols of one row.
pub(in crate::scheme) fn encode(scheme: &Capacity, vectors: &Matrix) -> Symbols {
    let (threshold, segments) = (scheme.counts.threshold, vectors.columns());
    let mut entries = Vec::with_capacity(segments * segments);
    for row in 0..scheme.counts.rows() {
        let message = vectors.select(row * threshold..(row + 1) * threshold);
        entries.extend(scheme.code.generator().times(&message).entries());
    }
    Symbols::Mixed(Matrix::from_entries(segments, entries))
}

/// Uniform among the matrices of full rank: a row in the span of those before is drawn again.
pub(in crate::scheme) fn independent_rows(
    field: Field,
    rows: usize,
    length: usize,
    coins: &mut impl Coins,
) -> Matrix {
    let mut span = Span::new(length);
    let mut entries = Vec::with_capacity(rows * length);
    while span.rank() < rows {
        let codes = coins.bits(length * field.bits());
        let row: Vec<u8> = (0..length).map(|i| field.unpack(&codes, i)).collect();
        if span.insert(&row) {
            entries.extend(row);
        }
    }
    Matrix::from_entries(length, entries)
}

/// For T = 1 no two symbols of a row are ever seen together, so permutations are enough.
fn permute(scheme: &Capacity, wanted: usize, coins: &mut impl Coins) -> (Vec<Symbols>, Unmixing) {
    let counts = &scheme.counts;
    let desired = distinct_segments(counts.segments, counts.segments, coins);
    let mut symbols: Vec<Symbols> = (1..counts.blocks)
        .map(|_| {
            let rows = distinct_segments(counts.rows(), counts.segments, coins);
            let repeated = (0..counts.segments).map(|symbol| rows[symbol / counts.servers]);
            Symbols::Plain(repeated.collect())
        })
        .collect();
    symbols.insert(wanted, Symbols::Plain(desired.clone()));
    (symbols, Unmixing::Permutation(desired))
}

/// The first `count` of a uniform permutation, by Fisher and Yates's shuffle.
pub(in crate::scheme) fn distinct_segments(
    count: usize,
    segments: usize,
    coins: &mut impl Coins,
) -> Vec<usize> {
    let mut order: Vec<usize> = (0..segments).collect();
    for i in 0..count {
        order.swap(i, i + coins.below(segments - i));
    }
    order.truncate(count);
    order
}
