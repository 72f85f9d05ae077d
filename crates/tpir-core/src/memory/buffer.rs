//! Room for part of an answer.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;

const LINE_BYTES: usize = 64;

/// Bytes that start on a cache line, so that no vector of a scan's output straddles two.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    /// Makes it `length` zeros.
    pub fn reset(&mut self, length: usize) {
        self.bytes.clear();
        self.bytes.reserve(length + LINE_BYTES);
        self.start = self.bytes.as_ptr().addr().wrapping_neg() % LINE_BYTES;
        self.bytes.resize(self.start + length, 0);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        Self::from(buffer.bytes).slice(buffer.start..)
    }
}
