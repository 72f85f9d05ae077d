//! Locator matrices (Section IV-C).

use super::counts::Counts;

/// The locator matrix for types of `size` blocks: d_i rows, each a set of T servers as bits.
///
/// Those servers return a row's interference alone, and the others add a desired symbol to it.
pub(super) fn locator_matrix(counts: &Counts, size: usize) -> Vec<u64> {
    let (n, t) = (counts.servers, counts.threshold);
    let beta = counts.beta[size - 1];
    let mut rows: Vec<u64> = if n >= 2 * t {
        let right = cyclic_rows(t, n - t).take((n - t) * beta / t);
        right.map(|row| row << t).collect()
    } else {
        let left = cyclic_rows(2 * t - n, t).take(beta);
        left.map(|row| row | ones(n - t) << t).collect()
    };
    // In both constructions the lower rows are the first T servers.
    rows.resize(counts.d[size - 1], ones(t));
    rows
}

/// The rows of the paper's E: `weight` ones, shifted cyclically by `weight` from row to row.
fn cyclic_rows(weight: usize, columns: usize) -> impl Iterator<Item = u64> {
    (0..).map(move |row| (0..weight).fold(0, |set, i| set | 1 << ((row * weight + i) % columns)))
}

fn ones(count: usize) -> u64 {
    (1 << count) - 1
}

#[cfg(test)]
mod tests {
    use super::{super::counts::every_case, *};

    #[test]
    fn the_papers_example() {
        let counts = Counts::new(3, 2, 3).unwrap();
        assert_eq!(locator_matrix(&counts, 1), [0b101, 0b110]);
        assert_eq!(locator_matrix(&counts, 2), [0b011]);
    }

    #[test]
    fn rows_have_weight_t_and_columns_alpha_or_beta() {
        for counts in every_case() {
            for size in 1..counts.blocks {
                let rows = locator_matrix(&counts, size);
                let weight = counts.threshold as u32;
                assert!(rows.iter().all(|row| row.count_ones() == weight));
                for server in 0..counts.servers {
                    let column = rows.iter().filter(|&row| row >> server & 1 == 1);
                    assert_eq!(column.count(), counts.sums_of_type(server, size));
                }
            }
        }
    }
}
