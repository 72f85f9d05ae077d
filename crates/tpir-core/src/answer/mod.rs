//! The server's one function: linear combinations of a snapshot's segments.

mod table;

pub use table::{Run, Table};

use crate::{kernel::Kernel, query::Query};

/// The whole answer to a query that [`Query::check`] has accepted for the table's shape.
pub fn answer(kernel: Kernel, table: &Table, query: &Query) -> Vec<u8> {
    let shape = table.shape();
    let depth = shape.path_depth();
    let (mut blocks, mut paths) = (Vec::new(), Vec::new());
    for block in 0..shape.blocks {
        let mut bytes = vec![0; shape.block_bytes as usize];
        for run in table.runs(block..block + 1).flatten() {
            bytes[run.offset as usize..run.end() as usize].copy_from_slice(&run.bytes);
        }
        blocks.push(bytes);
        let (tree, leaf) = (table.trees().get(block >> depth), block % (1 << depth));
        let node = |level: usize| tree.map_or([0; 32], |t| t.level(level)[(leaf >> level) ^ 1].0);
        paths.push((0..depth).flat_map(node).collect::<Vec<u8>>());
    }
    let mut answer = Vec::new();
    let mut combine = |rows: &[Vec<u8>], start: usize, width: usize| {
        for sum in &query.sums {
            let mut value = vec![0; width];
            for term in 0..sum.terms(shape.blocks) {
                let row = &rows[sum.blocks.as_ref().map_or(term, |b| b[term] as usize)];
                let slices = row[start..].chunks(width.max(1)).take(query.segments);
                for (segment, slice) in slices.enumerate() {
                    let index = term * query.segments + segment;
                    let factor = query.field.unpack(&sum.coefficients, index);
                    kernel.multiply(&[factor], &[slice], &mut [&mut value]);
                }
            }
            answer.extend(value);
        }
    };
    for stripe in query.stripes(shape).iter() {
        combine(&blocks, stripe.start as usize, stripe.width);
    }
    combine(&paths, 0, shape.path_bytes().div_ceil(query.segments));
    answer
}
