//! Dense matrices over GF(256), with elimination on the vector kernels.
//!
//! A subfield is closed under all of this, so its matrices need no code of their own.

mod binary;

pub(crate) use self::binary::{BinarySpan, binary_inverse};
use crate::{field, kernel::Kernel};

/// Rows are padded to whole vectors while they are eliminated.
const VECTOR_BYTES: usize = 64;

/// A matrix with at least one column, row by row. Some are secret, so it has no `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Matrix {
    columns: usize,
    entries: Vec<u8>,
}

impl Matrix {
    pub fn from_entries(columns: usize, entries: Vec<u8>) -> Self {
        assert!(columns > 0 && entries.len().is_multiple_of(columns));
        Self { columns, entries }
    }

    pub fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> u8) -> Self {
        let entries = (0..rows * columns).map(|i| entry(i / columns, i % columns));
        Self::from_entries(columns, entries.collect())
    }

    pub fn zero(rows: usize, columns: usize) -> Self {
        Self::from_entries(columns, vec![0; rows * columns])
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn entries(&self) -> &[u8] {
        &self.entries
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.entries[row * self.columns..][..self.columns]
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.entries.chunks_exact(self.columns)
    }

    pub fn rows_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.entries.chunks_exact_mut(self.columns)
    }

    /// The matrix of the given rows, in the given order.
    pub fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let entries = rows.into_iter().flat_map(|row| self.row(row));
        Self::from_entries(self.columns, entries.copied().collect())
    }

    /// Adds this matrix times the rows `sources` to the rows `outputs`.
    pub fn apply<'a, 'b>(
        &self,
        kernel: Kernel,
        sources: impl IntoIterator<Item = &'a [u8]>,
        outputs: impl IntoIterator<Item = &'b mut [u8]>,
    ) {
        multiply_add(kernel, &self.entries, sources, outputs);
    }

    pub fn times(&self, other: &Self) -> Self {
        let mut product = Self::zero(self.rows().len(), other.columns);
        self.apply(Kernel::detect(), other.rows(), product.rows_mut());
        product
    }

    /// The inverse of a square matrix, if it has one.
    pub fn inverse(&self) -> Option<Self> {
        let size = self.columns;
        let mut span = Span::carrying(size, size);
        for (index, row) in self.rows().enumerate() {
            let mut augmented = row.to_vec();
            augmented.extend((0..size).map(|column| u8::from(column == index)));
            span.insert(&augmented).then_some(())?;
        }
        let mut inverse = Self::zero(size, size);
        for (&pivot, row) in span.pivots.iter().zip(span.rows()) {
            inverse.entries[pivot * size..][..size].copy_from_slice(&row[size..2 * size]);
        }
        Some(inverse)
    }
}

/// `outputs[r] += Σ matrix[r][c] · sources[c]`, with the matrix given row by row.
pub(crate) fn multiply_add<'a, 'b>(
    kernel: Kernel,
    matrix: &[u8],
    sources: impl IntoIterator<Item = &'a [u8]>,
    outputs: impl IntoIterator<Item = &'b mut [u8]>,
) {
    let sources: Vec<_> = sources.into_iter().collect();
    let mut outputs: Vec<_> = outputs.into_iter().collect();
    if !matrix.is_empty() {
        kernel.multiply(matrix, &sources, &mut outputs);
    }
}

/// The span of the vectors inserted so far, as a basis in reduced echelon form.
pub(crate) struct Span {
    kernel: Kernel,
    length: usize,
    stride: usize,
    basis: Vec<u8>,
    pivots: Vec<usize>,
}

impl Span {
    pub fn new(length: usize) -> Self {
        Self::carrying(length, 0)
    }

    /// Vectors have `carried` further entries, which follow the row operations but hold no pivot.
    fn carrying(length: usize, carried: usize) -> Self {
        Self {
            kernel: Kernel::detect(),
            length,
            stride: (length + carried).max(1).next_multiple_of(VECTOR_BYTES),
            basis: Vec::new(),
            pivots: Vec::new(),
        }
    }

    pub fn rank(&self) -> usize {
        self.pivots.len()
    }

    pub fn basis(&self) -> impl Iterator<Item = &[u8]> {
        self.rows().map(|row| &row[..self.length])
    }

    pub fn contains(&self, vector: &[u8]) -> bool {
        self.pivot(&self.reduce(vector)).is_none()
    }

    /// Adds `vector`, and says whether that made the span larger.
    pub fn insert(&mut self, vector: &[u8]) -> bool {
        let mut row = self.reduce(vector);
        let Some(pivot) = self.pivot(&row) else {
            return false;
        };
        if row[pivot] != 1 {
            let scale = field::inv(row[pivot]);
            row.iter_mut().for_each(|x| *x = field::mul(*x, scale));
        }
        let column: Vec<u8> = self.rows().map(|other| other[pivot]).collect();
        let others = self.basis.chunks_exact_mut(self.stride);
        multiply_add(self.kernel, &column, [&row[..]], others);
        self.basis.extend(row);
        self.pivots.push(pivot);
        true
    }

    fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.basis.chunks_exact(self.stride)
    }

    fn pivot(&self, row: &[u8]) -> Option<usize> {
        row[..self.length].iter().position(|&entry| entry != 0)
    }

    /// The basis is reduced, so a vector's entries at the pivots are its coordinates.
    fn reduce(&self, vector: &[u8]) -> Vec<u8> {
        let coordinates: Vec<u8> = self.pivots.iter().map(|&pivot| vector[pivot]).collect();
        let mut rest = vec![0; self.stride];
        rest[..vector.len()].copy_from_slice(vector);
        multiply_add(self.kernel, &coordinates, self.rows(), [&mut rest[..]]);
        rest
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::field::Field;

    #[test]
    fn inverses_undo_their_matrices_and_stay_in_the_subfield() {
        let mut rng = StdRng::seed_from_u64(1);
        for field in Field::ALL {
            for size in [1, 2, 31, 32, 33, 64, 65] {
                let (matrix, inverse) = loop {
                    let codes = (0..size * size).map(|_| rng.random_range(0..field.order()));
                    let entries = codes.map(|code| field.elements()[code]).collect();
                    let matrix = Matrix::from_entries(size, entries);
                    if let Some(inverse) = matrix.inverse() {
                        break (matrix, inverse);
                    }
                };
                let identity = Matrix::from_fn(size, size, |r, c| u8::from(r == c));
                assert!(matrix.times(&inverse) == identity);
                assert!(inverse.entries.iter().all(|x| field.elements().contains(x)));
            }
        }
    }

    #[test]
    fn exactly_the_general_linear_group_is_invertible() {
        for (field, size, group_order) in [(Field::Gf2, 3, 168), (Field::Gf4, 2, 180)] {
            let invertible = (0..1u16 << (size * size * field.bits())).filter(|codes| {
                let entry = |r, c| field.unpack(&codes.to_le_bytes(), r * size + c);
                Matrix::from_fn(size, size, entry).inverse().is_some()
            });
            assert_eq!(invertible.count(), group_order);
        }
    }
}
