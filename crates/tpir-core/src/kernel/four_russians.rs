//! The method of the Four Russians, for many outputs over GF(2).
//!
//! All 16 sums of four sources are made once. Each output then adds one of them, not four sources.

use super::{
    isa::{CHUNK_BYTES, Chunk, Isa},
    prefetch::Prefetcher,
    product::{GROUP, Strip},
};

const SOURCES: usize = 4;
const ENTRIES: usize = 1 << SOURCES;
const TABLES: usize = GROUP / SOURCES;
/// Outputs are indexed this many at a time.
const BAND: usize = 64;
/// The vectors of an output that are summed in registers.
const VECTORS: usize = 4;

#[repr(C)]
pub(super) struct Tables {
    /// Entry e of a table is the sum of the sources whose bits are set in e.
    sums: [[Chunk; ENTRIES]; TABLES],
    /// The entry that each output takes from each table.
    picks: Vec<[[u8; BAND]; TABLES]>,
}

impl Tables {
    pub(super) fn new() -> Self {
        Self {
            sums: [[[0; CHUNK_BYTES]; ENTRIES]; TABLES],
            picks: Vec::new(),
        }
    }

    /// Works out the picks from the columns of a matrix of zeros and ones.
    #[inline(always)]
    pub(super) fn index(&mut self, columns: &[&[u8]], rows: usize) {
        self.picks.clear();
        self.picks.resize(rows.div_ceil(BAND), [[0; BAND]; TABLES]);
        for (band, tables) in self.picks.iter_mut().enumerate() {
            for (picks, columns) in tables.iter_mut().zip(columns.chunks(SOURCES)) {
                for column in columns.iter().rev() {
                    for (pick, bit) in picks.iter_mut().zip(&column[band * BAND..]) {
                        *pick = *pick << 1 | bit;
                    }
                }
            }
        }
    }
}

#[inline(always)]
pub(super) fn add<I: Isa>(
    isa: I,
    tables: &mut Tables,
    strip: Strip<'_>,
    outputs: &mut [&mut [u8]],
    ahead: &mut Prefetcher<'_>,
) {
    for (table, chunks) in tables.sums.iter_mut().zip(strip.chunks.chunks(SOURCES)) {
        fill(isa, table, chunks);
    }
    let filled = &tables.sums[..strip.chunks.len().div_ceil(SOURCES)];
    let share = strip.chunks.len() * CHUNK_BYTES / outputs.len().div_ceil(8);
    for (band, picks) in outputs.chunks_mut(BAND).zip(&tables.picks) {
        for (row, output) in (0..BAND).zip(band) {
            if row % 8 == 0 {
                ahead.advance(share);
            }
            for part in 0..CHUNK_BYTES / (VECTORS * I::BYTES) {
                let offset = part * VECTORS * I::BYTES;
                if offset >= strip.bytes {
                    break;
                }
                let mut sums = [isa.splat(0); VECTORS];
                for (table, picks) in filled.iter().zip(picks) {
                    let entry = &table[usize::from(picks[row]) % ENTRIES];
                    for (v, sum) in sums.iter_mut().enumerate() {
                        *sum = isa.xor(*sum, isa.load(&entry[offset + v * I::BYTES..]));
                    }
                }
                isa.add_to(output, strip.at + offset, sums);
            }
        }
    }
}

/// Entry 0 is never written, so it stays zero. Sources that have ended count as zeros.
#[inline(always)]
fn fill<I: Isa>(isa: I, table: &mut [Chunk; ENTRIES], chunks: &[&Chunk]) {
    let mut sources = [&[0; CHUNK_BYTES]; SOURCES];
    for (source, chunk) in sources.iter_mut().zip(chunks) {
        *source = chunk;
    }
    for v in 0..CHUNK_BYTES / I::BYTES {
        let offset = v * I::BYTES;
        let mut vectors = [isa.splat(0); SOURCES];
        for (vector, source) in vectors.iter_mut().zip(sources) {
            *vector = isa.load(&source[offset..]);
        }
        // In Gray code order, each entry differs from the last by one source.
        let mut sum = isa.splat(0);
        for step in 1..ENTRIES {
            sum = isa.xor(sum, vectors[step.trailing_zeros() as usize]);
            isa.store(&mut table[step ^ step >> 1][offset..], sum);
        }
    }
}
