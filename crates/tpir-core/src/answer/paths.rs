//! Sums of Merkle paths, taken straight from the trees.
//!
//! All the blocks below a node have its sibling in their paths. So their coefficients are added
//! first, level by level, and a sum of M paths costs about 2M products in place of M × depth.

use std::ops::Range;

use super::{Geometry, Table, coefficients::unpack};
use crate::{digest::Digest, kernel::Kernel, merkle::Subtree, query::Sum};

/// The nodes above this many leaves stay in cache while every sum goes over them.
const SPAN_LEAVES: usize = 4096;

/// Adds the share of the slab `blocks` to the path of each of `sums`.
pub(super) fn add_paths(
    kernel: Kernel,
    table: &Table,
    geometry: &Geometry,
    sums: &[&Sum],
    blocks: Range<usize>,
    outputs: &mut [&mut [u8]],
) {
    let depth = geometry.shape.path_depth();
    let leaves = SPAN_LEAVES
        .min(1 << depth)
        .min(blocks.len().next_power_of_two());
    let mut work = Work {
        kernel,
        geometry,
        factors: Vec::new(),
        crossed: Vec::new(),
        nodes: Vec::new(),
    };
    for start in blocks.clone().step_by(leaves) {
        let Some(tree) = table.trees().get(start >> depth) else {
            return;
        };
        let span = Span {
            tree,
            blocks: start..blocks.end.min(start + leaves),
            leaves,
        };
        for (sum, output) in sums.iter().zip(&mut *outputs) {
            work.add_sum(&span, sum, output);
        }
    }
}

/// Blocks below one node of a tree.
struct Span<'a> {
    tree: &'a Subtree,
    blocks: Range<usize>,
    /// The leaves below that node. At the end of the table they outnumber the blocks.
    leaves: usize,
}

impl Span<'_> {
    /// The index in `level` of the node above `block`.
    fn above(&self, block: usize, level: usize) -> usize {
        (block % (1 << self.tree.depth())) >> level
    }
}

struct Work<'a> {
    kernel: Kernel,
    geometry: &'a Geometry,
    factors: Vec<u8>,
    crossed: Vec<u8>,
    nodes: Vec<Digest>,
}

impl Work<'_> {
    fn add_sum(&mut self, span: &Span<'_>, sum: &Sum, output: &mut [u8]) {
        let Geometry {
            field, segments, ..
        } = *self.geometry;
        let term = |block| match &sum.blocks {
            Some(listed) => listed.partition_point(|&b| (b as usize) < block),
            None => block,
        };
        let terms = term(span.blocks.start)..term(span.blocks.end);
        if terms.is_empty() {
            return;
        }
        let (path_bytes, width) = (self.geometry.shape.path_bytes(), output.len());
        for (segment, start) in (0..path_bytes).step_by(width).enumerate() {
            self.factors.clear();
            self.factors.resize(terms.len(), 0);
            let first = terms.start * segments + segment;
            unpack(field, &sum.coefficients, first, segments, &mut self.factors);
            if sum.blocks.is_none() {
                self.factors.resize(span.leaves, 0);
            }

            let bytes = start..path_bytes.min(start + width);
            for level in bytes.start / Digest::BYTES..bytes.end.div_ceil(Digest::BYTES) {
                let node = match &sum.blocks {
                    Some(listed) => self.listed_level(span, &listed[terms.clone()], level),
                    None => self.dense_level(span, level),
                };
                let from = bytes.start.max(level * Digest::BYTES);
                let part = &node.0[from % Digest::BYTES..];
                for (sum, byte) in output[from - start..].iter_mut().zip(part) {
                    *sum ^= byte;
                }
            }
        }
    }

    /// Folds `factors`, which belong to the leaves or to some level between, up to `level`.
    fn dense_level(&mut self, span: &Span<'_>, level: usize) -> Digest {
        while self.factors.len() > (span.leaves >> level).max(1) {
            let (pairs, _) = self.factors.as_chunks::<2>();
            self.crossed.clear();
            self.crossed.extend(pairs.iter().map(|&pair| {
                let both = u16::from_le_bytes(pair);
                (both ^ both >> 8) as u8
            }));
            std::mem::swap(&mut self.factors, &mut self.crossed);
        }
        let (nodes, at) = (span.tree.level(level), span.above(span.blocks.start, level));
        if self.factors.len() == 1 {
            return self
                .kernel
                .combine_nodes(&self.factors, &nodes[at ^ 1..][..1]);
        }
        // Each node takes its sibling's factor.
        self.crossed.clone_from(&self.factors);
        for pair in self.crossed.as_chunks_mut::<2>().0 {
            *pair = u16::from_le_bytes(*pair).to_be_bytes();
        }
        self.kernel
            .combine_nodes(&self.crossed, &nodes[at..][..self.crossed.len()])
    }

    fn listed_level(&mut self, span: &Span<'_>, blocks: &[u32], level: usize) -> Digest {
        let nodes = span.tree.level(level);
        let sibling = |&block: &u32| nodes[span.above(block as usize, level) ^ 1];
        self.nodes.clear();
        self.nodes.extend(blocks.iter().map(sibling));
        self.kernel.combine_nodes(&self.factors, &self.nodes)
    }
}
