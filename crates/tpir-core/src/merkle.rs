//! The Merkle trees that tie every block to the manifest.

use sha2::{Digest as _, Sha256};

use crate::digest::Digest;

const LEAF_TAG: u8 = 0;
const INNER_TAG: u8 = 1;

/// The leaf of the block at `index`, which is `bytes` long and made of `pieces`.
pub fn leaf(index: usize, bytes: u64, pieces: impl IntoIterator<Item = Digest>) -> Digest {
    let mut hasher = Sha256::new_with_prefix([LEAF_TAG]);
    hasher.update((index as u64).to_le_bytes());
    hasher.update(bytes.to_le_bytes());
    for piece in pieces {
        hasher.update(piece.0);
    }
    hasher.into()
}

fn inner(left: &Digest, right: &Digest) -> Digest {
    Sha256::new_with_prefix([INNER_TAG])
        .chain_update(left.0)
        .chain_update(right.0)
        .into()
}

/// The node that `leaf` leads to along `path`. The directions come from `index` alone.
pub fn climb(leaf: Digest, index: usize, path: &[[u8; Digest::BYTES]]) -> Digest {
    path.iter()
        .enumerate()
        .fold(leaf, |node, (level, &sibling)| match index >> level & 1 {
            0 => inner(&node, &Digest(sibling)),
            _ => inner(&Digest(sibling), &node),
        })
}

/// The tree over the blocks of one page. Its root is one of the manifest's nodes.
#[derive(Debug)]
pub struct Subtree {
    levels: Vec<Vec<Digest>>,
}

impl Subtree {
    /// The tree of `depth` levels above `leaves`, which are filled up with zero digests.
    pub fn new(mut leaves: Vec<Digest>, depth: usize) -> Self {
        leaves.resize(1 << depth, Digest::default());
        let mut levels = vec![leaves];
        for level in 0..depth {
            let (pairs, _) = levels[level].as_chunks::<2>();
            levels.push(
                pairs
                    .iter()
                    .map(|[left, right]| inner(left, right))
                    .collect(),
            );
        }
        Self { levels }
    }

    /// The length of a path, in nodes.
    pub fn depth(&self) -> usize {
        self.levels.len() - 1
    }

    /// The nodes `level` steps above the leaves.
    pub fn level(&self, level: usize) -> &[Digest] {
        &self.levels[level]
    }

    /// The top node.
    pub fn root(&self) -> Digest {
        self.levels[self.depth()][0]
    }

    /// The siblings on the way up from the leaf at `index` within this tree.
    pub fn path(&self, index: usize) -> Vec<u8> {
        (0..self.depth())
            .flat_map(|level| self.levels[level][(index >> level) ^ 1].0)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_leads_to_the_root_only_from_its_own_index() {
        let leaves: Vec<Digest> = (0..6).map(|i| leaf(i, 0, [])).collect();
        let tree = Subtree::new(leaves.clone(), 3);
        for (index, &leaf) in leaves.iter().enumerate() {
            let path = tree.path(index);
            for claimed in 0..8 {
                let reached = climb(leaf, claimed, path.as_chunks().0);
                assert_eq!(reached == tree.root(), claimed == index);
            }
        }
    }
}
