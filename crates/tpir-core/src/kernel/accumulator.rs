//! Gathers a stream of sources into groups for the matrix product.

use std::{cell::RefCell, cmp::Reverse, mem, ops::Range};

use super::{
    Kernel,
    prefetch::Prefetcher,
    product::{GROUP, Product, Scratch},
};

thread_local! {
    static SCRATCH: RefCell<Box<Scratch>> = RefCell::new(Scratch::new());
}

/// Adds multiples of sources to outputs, a group behind, so that the next group can be prefetched.
///
/// Every call must pass the same outputs until the next [`flush`](Self::flush).
pub(crate) struct Accumulator<'a> {
    kernel: Kernel,
    filling: Group<'a>,
    waiting: Group<'a>,
}

#[derive(Default)]
struct Group<'a> {
    sources: Vec<Source<'a>>,
    /// For each source, a factor for each output.
    columns: Vec<u8>,
    assembled: Vec<u8>,
}

enum Source<'a> {
    Borrowed(&'a [u8]),
    Assembled(Range<usize>),
}

impl<'a> Accumulator<'a> {
    pub(crate) fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            filling: Group::default(),
            waiting: Group::default(),
        }
    }

    /// Adds `column[r] · source` to `outputs[r]`.
    #[inline]
    pub(crate) fn add(&mut self, column: &[u8], source: &'a [u8], outputs: &mut [&mut [u8]]) {
        self.push(column, Source::Borrowed(source), outputs);
    }

    /// The same for a source in parts: each has its offset, ascending, with zeros between them.
    pub(crate) fn add_parts<'p>(
        &mut self,
        column: &[u8],
        parts: impl Iterator<Item = (usize, &'p [u8])>,
        outputs: &mut [&mut [u8]],
    ) {
        let assembled = &mut self.filling.assembled;
        let start = assembled.len();
        for (offset, bytes) in parts {
            assembled.resize(start + offset, 0);
            assembled.extend_from_slice(bytes);
        }
        let source = Source::Assembled(start..assembled.len());
        self.push(column, source, outputs);
    }

    /// Completes the outputs.
    pub(crate) fn flush(&mut self, outputs: &mut [&mut [u8]]) {
        self.advance(outputs);
        self.advance(outputs);
    }

    #[inline]
    fn push(&mut self, column: &[u8], source: Source<'a>, outputs: &mut [&mut [u8]]) {
        match column {
            &[factor] => self.filling.columns.push(factor),
            _ => self.filling.columns.extend_from_slice(column),
        }
        self.filling.sources.push(source);
        if self.filling.sources.len() == GROUP {
            self.advance(outputs);
        }
    }

    fn advance(&mut self, outputs: &mut [&mut [u8]]) {
        if !self.waiting.sources.is_empty() {
            self.multiply_waiting(outputs);
        }
        mem::swap(&mut self.filling, &mut self.waiting);
        self.filling.sources.clear();
        self.filling.columns.clear();
        self.filling.assembled.clear();
    }

    fn multiply_waiting(&self, outputs: &mut [&mut [u8]]) {
        let mut terms: [(&[u8], &[u8]); GROUP] = [(&[], &[]); GROUP];
        let columns = self.waiting.columns.chunks_exact(outputs.len());
        for (term, pair) in terms.iter_mut().zip(self.waiting.slices().zip(columns)) {
            *term = pair;
        }
        let count = self.waiting.sources.len();
        terms[..count].sort_unstable_by_key(|(source, _)| Reverse(source.len()));

        let mut next: [&[u8]; GROUP] = [&[]; GROUP];
        for (slot, source) in next.iter_mut().zip(self.filling.slices()) {
            *slot = source;
        }
        let bits = self.waiting.columns.iter().fold(0, |bits, f| bits | f);
        SCRATCH.with_borrow_mut(|scratch| {
            self.kernel.add_product(Product {
                sources: &terms.map(|(source, _)| source)[..count],
                columns: &terms.map(|(_, column)| column)[..count],
                binary: bits <= 1,
                outputs,
                ahead: Prefetcher::new(&next[..self.filling.sources.len()]),
                scratch,
            });
        });
    }
}

impl Group<'_> {
    fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.sources.iter().map(|source| match source {
            Source::Borrowed(bytes) => bytes,
            Source::Assembled(range) => &self.assembled[range.clone()],
        })
    }
}

/// How many bytes of each of `outputs` to work on at a time, so that they stay in cache.
pub(crate) fn tile_bytes(outputs: usize) -> usize {
    const CACHE_BYTES: usize = 256 << 10;
    (CACHE_BYTES / outputs.next_power_of_two()).clamp(8 << 10, 64 << 10)
}
