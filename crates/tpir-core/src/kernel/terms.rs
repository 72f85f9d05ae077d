//! Short sources added to a single output, at the speed of memory.
//!
//! The CPU's prefetcher is slow to pick up a short source and runs on into the blocks that a query
//! skips. So the sources are read one by one, with a second cursor that asks for what comes next.

use super::{
    isa::{CHUNK_BYTES, Chunk, Isa},
    prefetch::prefetch,
};

/// From this length on, sources that lie apart are faster to read side by side.
pub(crate) const LONG_BYTES: usize = 32 << 10;
/// Enough terms that starting the cursor costs little.
pub(crate) const TERMS_AT_ONCE: usize = 512;
/// About what memory delivers in the time that it takes to answer.
const CHUNKS_AHEAD: usize = 20;

/// `factor · bytes`, to be added at `offset` of an output.
#[derive(Clone, Copy, Default)]
pub(crate) struct Term<'a> {
    pub bytes: &'a [u8],
    pub offset: u32,
    pub factor: u8,
}

#[inline(always)]
pub(super) fn add<I: Isa>(isa: I, terms: &[Term<'_>], output: &mut [u8]) {
    let mut ahead = Ahead { bytes: &[], terms };
    for _ in 0..CHUNKS_AHEAD {
        ahead.advance();
    }
    for term in terms {
        let output = &mut output[term.offset as usize..];
        match term.factor {
            1 => add_term::<I, true>(isa, term, output, &mut ahead),
            _ => add_term::<I, false>(isa, term, output, &mut ahead),
        }
    }
}

#[inline(always)]
fn add_term<I: Isa, const ONE: bool>(
    isa: I,
    term: &Term<'_>,
    output: &mut [u8],
    ahead: &mut Ahead<'_>,
) {
    let factor = isa.factor(term.factor);
    let (chunks, tail) = term.bytes.as_chunks();
    let (sums, rest) = output.split_at_mut(chunks.len() * CHUNK_BYTES);
    for (sum, chunk) in sums.as_chunks_mut::<CHUNK_BYTES>().0.iter_mut().zip(chunks) {
        ahead.advance();
        add_chunk::<I, ONE>(isa, factor, chunk, sum);
    }
    if !tail.is_empty() {
        ahead.advance();
        let mut chunk = [0; CHUNK_BYTES];
        isa.pad(&mut chunk, tail);
        add_chunk::<I, ONE>(isa, factor, &chunk, rest);
    }
}

#[inline(always)]
fn add_chunk<I: Isa, const ONE: bool>(isa: I, factor: I::Factor, chunk: &Chunk, output: &mut [u8]) {
    for v in 0..CHUNK_BYTES / I::BYTES {
        let at = v * I::BYTES;
        if at < output.len() {
            let vector = isa.load(&chunk[at..]);
            isa.add_to(
                output,
                at,
                [if ONE { vector } else { isa.mul(vector, factor) }],
            );
        }
    }
}

struct Ahead<'a> {
    bytes: &'a [u8],
    terms: &'a [Term<'a>],
}

impl Ahead<'_> {
    #[inline(always)]
    fn advance(&mut self) {
        if self.bytes.is_empty()
            && let Some(term) = self.terms.split_off_first()
        {
            self.bytes = term.bytes;
        }
        match self.bytes.split_first_chunk::<CHUNK_BYTES>() {
            Some((chunk, rest)) => {
                prefetch(chunk);
                self.bytes = rest;
            }
            None => prefetch(std::mem::take(&mut self.bytes)),
        }
    }
}
