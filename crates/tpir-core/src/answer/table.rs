//! A snapshot as the answer function sees it.

use std::{fmt, ops::Range, sync::Arc};

use bytes::Bytes;

use crate::{merkle::Subtree, query::Shape};

/// Part of a block. What no run covers is zero.
#[derive(Clone)]
pub struct Run {
    /// The block's index in the snapshot.
    pub block: u32,
    /// Where the bytes start in the block.
    pub offset: u64,
    /// The bytes, best from [`resident`](crate::memory::resident).
    pub bytes: Bytes,
}

impl Run {
    pub(super) fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {} at {}..{}", self.block, self.offset, self.end())
    }
}

/// The blocks of a snapshot, or of one shard of it, and their Merkle trees.
pub struct Table {
    shape: Shape,
    runs: Vec<Arc<[Run]>>,
    trees: Vec<Arc<Subtree>>,
}

impl Table {
    /// Takes the runs and the tree of each page, a page being `2^shape.path_depth()` blocks.
    ///
    /// A page's runs are sorted by block and offset, do not overlap, and end within
    /// `shape.block_bytes`. With no trees, every path counts as zeros.
    ///
    /// # Panics
    ///
    /// If the number of pages does not fit the shape.
    pub fn new(shape: Shape, runs: Vec<Arc<[Run]>>, trees: Vec<Arc<Subtree>>) -> Self {
        let pages = shape.blocks.div_ceil(1 << shape.path_depth());
        assert_eq!(runs.len(), pages, "a list of runs for each page");
        assert!(
            trees.is_empty() || trees.len() == pages,
            "a tree for each page"
        );
        Self { shape, runs, trees }
    }

    /// A table of whole blocks, copied into [`resident`](crate::memory::resident) memory.
    pub fn from_blocks(blocks: &[impl AsRef<[u8]>], trees: Vec<Arc<Subtree>>) -> Self {
        let lengths = blocks.iter().map(|block| block.as_ref().len() as u64);
        let shape = Shape {
            blocks: blocks.len(),
            block_bytes: lengths.max().unwrap_or(0),
        };
        let runs: Vec<Run> = (0..)
            .zip(blocks)
            .map(|(block, bytes)| Run {
                block,
                offset: 0,
                bytes: crate::memory::resident(bytes.as_ref()),
            })
            .collect();
        let pages = runs.chunks(1 << shape.path_depth()).map(Arc::from);
        Self::new(shape, pages.collect(), trees)
    }

    /// The sizes that queries are checked against.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The runs of `blocks`, a page at a time.
    pub(super) fn runs(&self, blocks: Range<usize>) -> impl Iterator<Item = &[Run]> {
        let depth = self.shape.path_depth();
        let pages = &self.runs[blocks.start >> depth..blocks.end.div_ceil(1 << depth)];
        pages.iter().map(move |page| {
            let first = |block| page.partition_point(|run| (run.block as usize) < block);
            &page[first(blocks.start)..first(blocks.end)]
        })
    }

    pub(super) fn trees(&self) -> &[Arc<Subtree>] {
        &self.trees
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("shape", &self.shape)
            .finish_non_exhaustive()
    }
}
