//! The server's one function: linear combinations of a snapshot's segments.
//!
//! [`answer`] gives a whole answer. A server instead calls [`scan`] for each slab of each step of
//! a [`Geometry`], which lets it stream, share passes between queries, and use several threads.

mod blocks;
mod coefficients;
mod geometry;
mod lone;
mod paths;
mod table;

pub use geometry::Geometry;
pub use table::{Run, Table};

use crate::{kernel::Kernel, query::Query};

/// The whole answer to a query that [`Query::check`] has accepted for the table's shape.
pub fn answer(kernel: Kernel, table: &Table, query: &Query) -> Vec<u8> {
    let geometry = Geometry::new(table.shape(), query);
    let mut answer = Vec::with_capacity(query.answer_bytes(table.shape()) as usize);
    for step in 0..geometry.steps() {
        let start = answer.len();
        answer.resize(start + geometry.step_bytes(step), 0);
        for slab in 0..geometry.slabs(step) {
            scan(
                kernel,
                table,
                &[query],
                step,
                slab,
                &mut [&mut answer[start..]],
            );
        }
    }
    answer
}

/// Reads one slab once, and adds its share of a step to the output of each query.
///
/// # Panics
///
/// Unless the queries pass [`Query::check`] and have one geometry, the step and the slab exist,
/// and each query has an output of [`Geometry::step_bytes`].
pub fn scan(
    kernel: Kernel,
    table: &Table,
    queries: &[&Query],
    step: u64,
    slab: usize,
    outputs: &mut [&mut [u8]],
) {
    assert_eq!(queries.len(), outputs.len());
    let Some(first) = queries.first() else { return };
    let geometry = Geometry::new(table.shape(), first);
    assert!(step < geometry.steps() && slab < geometry.slabs(step));
    for (query, output) in queries.iter().zip(&*outputs) {
        assert_eq!(Geometry::new(table.shape(), query), geometry);
        assert_eq!(output.len(), geometry.step_bytes(step));
    }
    let blocks = geometry.slab(step, slab);
    let mut rest: Vec<&mut [u8]> = outputs.iter_mut().map(|output| &mut **output).collect();

    let sums: Vec<_> = queries.iter().flat_map(|query| &query.sums).collect();
    let mut pass = blocks::Pass::new(kernel, table, &geometry, &sums, blocks.clone());
    for stripe in geometry.step_stripes(step) {
        let mut rows = take_rows(&mut rest, geometry.sums, stripe.width);
        if lone::applies(&geometry, &sums, stripe.width) {
            lone::add_blocks(
                kernel,
                table,
                geometry.field,
                sums[0],
                blocks.clone(),
                rows[0],
            );
        } else {
            pass.add_stripe(stripe, &mut rows);
        }
    }

    let paths = geometry.step_paths(step);
    if !paths.is_empty() && geometry.path_width() > 0 {
        let sums: Vec<_> = queries
            .iter()
            .flat_map(|query| &query.sums[paths.clone()])
            .collect();
        let mut rows = take_rows(&mut rest, paths.len(), geometry.path_width());
        paths::add_paths(kernel, table, &geometry, &sums, blocks, &mut rows);
    }
}

/// Adds one partial answer to another, such as those of two sets of slabs or of two shards.
///
/// # Panics
///
/// If their lengths differ.
pub fn add(sum: &mut [u8], other: &[u8]) {
    assert_eq!(sum.len(), other.len());
    for (sum, byte) in sum.iter_mut().zip(other) {
        *sum ^= byte;
    }
}

/// Cuts `count` rows of `width` bytes from the front of each output.
fn take_rows<'a>(outputs: &mut [&'a mut [u8]], count: usize, width: usize) -> Vec<&'a mut [u8]> {
    let fronts = outputs
        .iter_mut()
        .flat_map(|output| output.split_off_mut(..count * width));
    fronts
        .flat_map(|front| front.chunks_exact_mut(width))
        .collect()
}

#[cfg(test)]
mod tests;
