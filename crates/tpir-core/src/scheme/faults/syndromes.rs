//! What the parity checks of a Reed-Solomon code say about where a word is wrong.
//!
//! An error e at the point x adds e·(1, x, x², …) to a syndrome. A set of points *explains* the
//! syndromes if errors at those points alone could give them.

use crate::{
    code,
    field::{inv, mul},
    matrix::{Matrix, Span},
};

/// The syndromes of many words that have their errors at the same few points.
pub(super) struct Syndromes {
    points: Vec<u8>,
    /// The number of parity checks.
    checks: usize,
    /// A basis of the space that the syndromes span.
    basis: Vec<Vec<u8>>,
    /// For each point, how many words look wrong there and nowhere else.
    pub lone_errors: Vec<usize>,
}

impl Syndromes {
    /// Checks each column of `words`, which has a row for each point, against the polynomials of
    /// degree below `dimension`.
    pub fn new(points: Vec<u8>, dimension: usize, words: &Matrix) -> Self {
        let checks = points.len() - dimension;
        let weight = |x: u8| {
            let others = points.iter().filter(|&&other| other != x);
            inv(others.fold(1, |product, other| mul(product, x ^ other)))
        };
        let weights: Vec<u8> = points.iter().map(|&x| weight(x)).collect();
        let entry = |check, i| mul(weights[i], code::power(points[i], check));
        let syndromes = Matrix::from_fn(checks, points.len(), entry).times(words);

        let mut span = Span::new(checks);
        let mut lone_errors = vec![0; points.len()];
        let mut syndrome = Vec::new();
        for column in 0..words.columns() {
            syndrome.clear();
            syndrome.extend(syndromes.rows().map(|row| row[column]));
            if span.rank() < checks && syndrome.iter().any(|&entry| entry != 0) {
                span.insert(&syndrome);
            }
            if let Some(i) = lone_error(&syndrome).and_then(|x| points.iter().position(|&p| p == x))
            {
                lone_errors[i] += 1;
            }
        }
        Self {
            basis: span.basis().map(<[u8]>::to_vec).collect(),
            points,
            checks,
            lone_errors,
        }
    }

    /// The fewest points that an explanation can have.
    pub fn rank(&self) -> usize {
        self.basis.len()
    }

    /// Whether errors at the points with these indices explain every syndrome.
    pub fn explained_by(&self, wrong: &[usize]) -> bool {
        self.basis.iter().all(|syndrome| {
            let mut rest = syndrome.clone();
            // Each step cancels any error at one point, and uses up one check.
            for &i in wrong {
                for check in 1..rest.len() {
                    rest[check - 1] = rest[check] ^ mul(self.points[i], rest[check - 1]);
                }
                rest.pop();
            }
            rest.iter().all(|&entry| entry == 0)
        })
    }

    /// Points that every explanation of at most `size` points has, though perhaps not all such.
    /// `None` if that proves that there is no explanation so small.
    ///
    /// Every run of `size + 1` checks lies in the span of the powers of an explanation's points,
    /// and the powers of one more point are independent of those.
    pub fn pinned(&self, size: usize) -> Option<Vec<usize>> {
        let mut span = Span::new(size + 1);
        for run in self.basis.iter().flat_map(|s| s.windows(size + 1)) {
            if span.insert(run) && span.rank() > size {
                return None;
            }
        }
        let inside = |&i: &usize| {
            let powers: Vec<u8> = code::powers(self.points[i]).take(size + 1).collect();
            span.contains(&powers)
        };
        Some((0..self.points.len()).filter(inside).collect())
    }

    pub fn checks(&self) -> usize {
        self.checks
    }
}

/// The point x, if the syndrome is a multiple of (1, x, x², …).
fn lone_error(syndrome: &[u8]) -> Option<u8> {
    let &[first, second, ..] = syndrome else {
        return None;
    };
    let x = mul(second, inv(first));
    let geometric = syndrome.windows(2).all(|pair| pair[1] == mul(pair[0], x));
    (first != 0 && geometric).then_some(x)
}
