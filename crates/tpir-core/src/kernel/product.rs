//! The matrix product over one group of sources, for any instruction set.

use super::{
    four_russians::{self, Tables},
    isa::{CHUNK_BYTES, Chunk, Isa},
    prefetch::Prefetcher,
};

/// The most sources in one product. Outputs are read and written once for all of them.
pub(super) const GROUP: usize = 32;

/// The task of adding `columns[c][r] · sources[c]` to `outputs[r]`.
pub(super) struct Product<'a, 'o> {
    /// Longest first, and none longer than an output.
    pub sources: &'a [&'a [u8]],
    pub columns: &'a [&'a [u8]],
    /// Whether every factor is 0 or 1.
    pub binary: bool,
    pub outputs: &'a mut [&'o mut [u8]],
    pub ahead: Prefetcher<'a>,
    pub scratch: &'a mut Scratch,
}

/// Working memory that stays in the first-level cache.
#[repr(C, align(64))]
pub(super) struct Scratch {
    tails: [Chunk; GROUP],
    tables: Tables,
}

impl Scratch {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            tails: [[0; CHUNK_BYTES]; GROUP],
            tables: Tables::new(),
        })
    }
}

/// Does the product. The registers must hold four rows of `V` vectors, and their operands.
#[inline(always)]
pub(super) fn add<I: Isa, const V: usize>(isa: I, product: Product<'_, '_>) {
    let Product {
        sources,
        columns,
        binary,
        outputs,
        mut ahead,
        scratch: Scratch { tails, tables },
    } = product;
    let tabulate = binary && outputs.len() >= I::TABLES_FROM_ROWS;
    if tabulate {
        tables.index(columns, outputs.len());
    }
    let longest = sources.first().map_or(0, |source| source.len());
    for at in (0..longest).step_by(CHUNK_BYTES) {
        let mut chunks = [&[0; CHUNK_BYTES]; GROUP];
        let mut count = 0;
        for ((source, tail), chunk) in sources.iter().zip(&mut *tails).zip(&mut chunks) {
            if source.len() <= at {
                break;
            }
            *chunk = match source[at..].first_chunk() {
                Some(whole) => whole,
                None => {
                    isa.pad(tail, &source[at..]);
                    tail
                }
            };
            count += 1;
        }
        let strip = Strip {
            chunks: &chunks[..count],
            columns,
            at,
            bytes: CHUNK_BYTES.min(longest - at),
        };
        if tabulate {
            four_russians::add(isa, tables, strip, outputs, &mut ahead);
        } else if binary {
            strip.add::<I, V, true>(isa, outputs, &mut ahead);
        } else {
            strip.add::<I, V, false>(isa, outputs, &mut ahead);
        }
    }
}

/// One chunk from each source that reaches `at`.
#[derive(Clone, Copy)]
pub(super) struct Strip<'a> {
    pub chunks: &'a [&'a Chunk],
    columns: &'a [&'a [u8]],
    pub at: usize,
    /// Past this length every chunk is padding.
    pub bytes: usize,
}

impl Strip<'_> {
    #[inline(always)]
    fn add<I: Isa, const V: usize, const BINARY: bool>(
        self,
        isa: I,
        outputs: &mut [&mut [u8]],
        ahead: &mut Prefetcher<'_>,
    ) {
        let share = self.chunks.len() * CHUNK_BYTES / outputs.len().div_ceil(4);
        for (index, rows) in outputs.chunks_mut(4).enumerate() {
            ahead.advance(share);
            match rows.len() {
                1 => self.add_rows::<I, 1, 4, BINARY>(isa, 4 * index, rows),
                2 => self.add_rows::<I, 2, V, BINARY>(isa, 4 * index, rows),
                3 => self.add_rows::<I, 3, V, BINARY>(isa, 4 * index, rows),
                _ => self.add_rows::<I, 4, V, BINARY>(isa, 4 * index, rows),
            }
        }
    }

    /// The inner loop: `R` rows of `V` vectors stay in registers while every source is added.
    #[inline(always)]
    fn add_rows<I: Isa, const R: usize, const V: usize, const BINARY: bool>(
        self,
        isa: I,
        first_row: usize,
        outputs: &mut [&mut [u8]],
    ) {
        for part in 0..CHUNK_BYTES / (V * I::BYTES) {
            let offset = part * V * I::BYTES;
            if offset >= self.bytes {
                break;
            }
            let mut sums = [[isa.splat(0); V]; R];
            for (chunk, column) in self.chunks.iter().zip(self.columns) {
                let mut vectors = [isa.splat(0); V];
                for (v, vector) in vectors.iter_mut().enumerate() {
                    *vector = isa.load(&chunk[offset + v * I::BYTES..]);
                }
                for (row, &element) in sums.iter_mut().zip(&column[first_row..first_row + R]) {
                    let (mask, factor) = (isa.splat(element.wrapping_neg()), isa.factor(element));
                    for (sum, &vector) in row.iter_mut().zip(&vectors) {
                        let term = match BINARY {
                            true => isa.and(vector, mask),
                            false => isa.mul(vector, factor),
                        };
                        *sum = isa.xor(*sum, term);
                    }
                }
            }
            for (output, row) in outputs[..R].iter_mut().zip(sums) {
                isa.add_to(output, self.at + offset, row);
            }
        }
    }
}
