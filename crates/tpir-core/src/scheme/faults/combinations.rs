//! Subsets of one size, made one at a time.

/// Every choice of `size` of `items`, in lexicographic order: those with the first items first.
pub(super) fn combinations(items: Vec<usize>, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let count = items.len();
    let first = (size <= count).then(|| (0..size).collect::<Vec<_>>());
    let places = std::iter::successors(first, move |last| {
        let moved = (0..size).rfind(|&i| last[i] < count - size + i)?;
        let kept = last[..moved].iter().copied();
        Some(kept.chain(last[moved] + 1..).take(size).collect())
    });
    places.map(move |places| places.into_iter().map(|place| items[place]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_subset_comes_once_and_in_order() {
        let pairs: Vec<_> = combinations(vec![7, 3, 5], 2).collect();
        assert_eq!(pairs, [[7, 3], [7, 5], [3, 5]]);
        let counts = [0, 4, 16, 17].map(|size| combinations((0..16).collect(), size).count());
        assert_eq!(counts, [1, 1820, 1, 0]);
    }
}
