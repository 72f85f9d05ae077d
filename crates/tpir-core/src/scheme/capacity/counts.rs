//! How many rows and sums each type has (Section IV-B).

use crate::query::MAX_SEGMENTS;

/// The numbers that N, T and M determine. A *type* is the set of blocks in a sum; only its size
/// matters here.
pub(crate) struct Counts {
    pub servers: usize,
    pub threshold: usize,
    pub blocks: usize,
    /// The sub-packetization L = d·n^(M−1).
    pub segments: usize,
    /// d_1 to d_(M−1): the rows of an unwanted block that go with one type.
    pub d: Vec<usize>,
    /// α_1 to α_M: the sums of one type from each of the first T servers.
    pub alpha: Vec<usize>,
    /// β_1 to β_M: the same for each of the other N − T.
    pub beta: Vec<usize>,
}

impl Counts {
    /// For 1 ≤ T < N and M ≥ 2. `None` if no query can have L segments.
    pub fn new(servers: usize, threshold: usize, blocks: usize) -> Option<Self> {
        let divisor = gcd(servers, threshold);
        let (n, t) = (servers / divisor, threshold / divisor);
        let m = u32::try_from(blocks).ok()?;
        let segments = n.checked_pow(m - 1)?.checked_mul(divisor)?;
        if segments > MAX_SEGMENTS {
            return None;
        }
        let d: Vec<usize> = (1..m)
            .map(|i| (n - t).pow(i - 1) * t.pow(m - i - 1))
            .collect();

        // The paper's closed forms have negative exponents at the ends, so start from the end
        // that is known and follow α_i + α_(i+1) = β_i + β_(i+1) = d_i.
        let (mut alpha, mut beta) = (vec![0; blocks], vec![0; blocks]);
        if servers >= 2 * threshold {
            alpha[0] = d[0];
            for i in 1..blocks {
                alpha[i] = d[i - 1] - alpha[i - 1];
                beta[i] = d[i - 1] - beta[i - 1];
            }
        } else {
            beta[blocks - 1] = d[blocks - 2];
            for i in (0..blocks - 1).rev() {
                alpha[i] = d[i] - alpha[i + 1];
                beta[i] = d[i] - beta[i + 1];
            }
        }
        Some(Self {
            servers,
            threshold,
            blocks,
            segments,
            d,
            alpha,
            beta,
        })
    }

    /// L̃ = L / N: the symbols of each block that one server is asked for.
    pub fn rows(&self) -> usize {
        self.segments / self.servers
    }

    /// The sums of one type of `size` blocks that `server` returns.
    pub fn sums_of_type(&self, server: usize, size: usize) -> usize {
        if server < self.threshold {
            self.alpha[size - 1]
        } else {
            self.beta[size - 1]
        }
    }

    /// The sums of `size` blocks that `server` returns, of all types together.
    pub fn sums_of_size(&self, server: usize, size: usize) -> usize {
        let types = (0..size).fold(1, |ways, i| ways * (self.blocks - i) / (i + 1));
        types * self.sums_of_type(server, size)
    }

    /// All the sums that `server` returns.
    pub fn sums(&self, server: usize) -> usize {
        (1..=self.blocks)
            .map(|size| self.sums_of_size(server, size))
            .sum()
    }
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Every N ≤ 64, T and M whose L a query can have.
#[cfg(test)]
pub(super) fn every_case() -> impl Iterator<Item = Counts> {
    let pairs = (2..=64).flat_map(|n| (1..n).map(move |t| (n, t)));
    pairs.flat_map(|(n, t)| (2..).map_while(move |m| Counts::new(n, t, m)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_solve_the_papers_equations_and_reach_capacity() {
        for counts in every_case() {
            let (n, t, m) = (counts.servers, counts.threshold, counts.blocks);
            for (i, &d) in counts.d.iter().enumerate() {
                assert_eq!(t * counts.alpha[i] + (n - t) * counts.beta[i], t * d);
                assert_eq!(counts.alpha[i] + counts.alpha[i + 1], d);
                assert_eq!(counts.beta[i] + counts.beta[i + 1], d);
            }
            for server in [0, n - 1] {
                let terms = (1..=m).map(|size| size * counts.sums_of_size(server, size));
                assert_eq!(terms.sum::<usize>(), m * counts.rows());
            }
            // D / L = (1 − ρ^M) / (1 − ρ), in integers.
            let download: usize = (0..n).map(|server| counts.sums(server)).sum();
            let [n, t, l, download] = [n, t, counts.segments, download].map(|x| x as u128);
            let m = m as u32;
            assert_eq!(download * (n - t) * n.pow(m - 1), l * (n.pow(m) - t.pow(m)));
        }
    }

    #[test]
    fn huge_cases_are_refused_without_overflow() {
        for blocks in [18, 65, 1 << 31, usize::MAX] {
            assert!(Counts::new(2, 1, blocks).is_none());
            assert!(Counts::new(64, 63, blocks).is_none());
        }
    }
}
