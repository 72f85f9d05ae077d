//! How the work for an answer is cut up.
//!
//! An answer is a sequence of *steps*, short enough to hold in memory. A step is the sum of its
//! *slabs*, each a range of blocks, which can be scanned in any order and on any thread.

use std::ops::Range;

use crate::{
    field::Field,
    query::{Query, Shape},
    stripes::{Stripe, Stripes},
};

/// A step takes stripes, and then paths, until each has given about this much.
const STEP_BYTES: usize = 128 << 10;
/// The most that a slab reads, padding included, unless one block's share is more.
const SLAB_BYTES: usize = 16 << 20;

/// All of a query but its terms. Queries with one geometry can share a pass over a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    pub(super) shape: Shape,
    pub(super) field: Field,
    pub(super) segments: usize,
    pub(super) sums: usize,
    stripes: Stripes,
}

impl Geometry {
    /// The geometry of a query that [`Query::check`] has accepted for `shape`.
    pub fn new(shape: Shape, query: &Query) -> Self {
        Self {
            shape,
            field: query.field,
            segments: query.segments,
            sums: query.sums.len(),
            stripes: query.stripes(shape),
        }
    }

    /// The number of steps: at least one, though it may be empty.
    pub fn steps(&self) -> u64 {
        self.first_path_step() + self.sums.div_ceil(self.paths_per_step()) as u64
    }

    /// The length of a step's part of the answer.
    pub fn step_bytes(&self, step: u64) -> usize {
        self.step_width(step) * self.sums + self.step_paths(step).len() * self.path_width()
    }

    /// The length of the longest step.
    pub fn longest_step_bytes(&self) -> usize {
        self.step_bytes(0)
            .max(self.step_bytes(self.first_path_step()))
    }

    /// The number of slabs in a step.
    pub fn slabs(&self, step: u64) -> usize {
        self.shape.blocks.div_ceil(self.slab_blocks(step))
    }

    /// The blocks of a slab. They start at a multiple of a power of two that is at least as many.
    pub(super) fn slab(&self, step: u64, slab: usize) -> Range<usize> {
        let blocks = self.slab_blocks(step);
        slab * blocks..self.shape.blocks.min((slab + 1) * blocks)
    }

    pub(super) fn step_stripes(&self, step: u64) -> impl Iterator<Item = Stripe> {
        let count = self.stripes_per_step();
        let indices = step * count..self.stripes.count().min((step + 1) * count);
        indices.map(|index| self.stripes.get(index))
    }

    /// The sums whose paths end this step.
    pub(super) fn step_paths(&self, step: u64) -> Range<usize> {
        let Some(index) = step.checked_sub(self.first_path_step()) else {
            return 0..0;
        };
        let first = index as usize * self.paths_per_step();
        first..self.sums.min(first + self.paths_per_step())
    }

    /// The length of one segment of a path.
    pub(super) fn path_width(&self) -> usize {
        self.shape.path_bytes().div_ceil(self.segments)
    }

    fn step_width(&self, step: u64) -> usize {
        let offset = |step| {
            self.stripes
                .get(step * self.stripes_per_step())
                .segment_offset
        };
        (offset(step + 1) - offset(step)) as usize
    }

    fn slab_blocks(&self, step: u64) -> usize {
        let block_bytes = self.step_width(step).saturating_mul(self.segments);
        let blocks = SLAB_BYTES / block_bytes.max(self.shape.path_bytes()).max(1);
        1 << blocks.max(1).ilog2()
    }

    fn stripes_per_step(&self) -> u64 {
        let stripe_answer = self.stripes.get(0).width * self.sums;
        (STEP_BYTES / stripe_answer.max(1)).max(1) as u64
    }

    fn paths_per_step(&self) -> usize {
        STEP_BYTES / self.path_width().max(1)
    }

    /// The paths start in the step of the last stripe, so a short answer is a single step.
    fn first_path_step(&self) -> u64 {
        self.stripes.count().saturating_sub(1) / self.stripes_per_step()
    }
}
