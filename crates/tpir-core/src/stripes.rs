//! How a query cuts a block into segments.
//!
//! A block is a sequence of stripes of `segments × width` bytes, and segment s is the s-th slice
//! of every stripe. The last stripe has the smallest width that covers the rest of the block, so a
//! segment is exactly `⌈block_bytes / segments⌉` bytes.

/// The stripes of every block of one snapshot under one query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stripes {
    segments: u64,
    width: u64,
    segment_bytes: u64,
}

/// One stripe: its slice s covers `width` bytes of the block from `start + s × width`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    /// Where the stripe starts in the block.
    pub start: u64,
    /// Where its slices start in their segments.
    pub segment_offset: u64,
    /// The length of each slice.
    pub width: usize,
}

impl Stripes {
    /// Cuts blocks of `block_bytes`. `segments` and `width` must not be zero.
    pub fn new(block_bytes: u64, segments: usize, width: usize) -> Self {
        let segments = segments as u64;
        Self {
            segments,
            width: width as u64,
            segment_bytes: block_bytes.div_ceil(segments),
        }
    }

    /// The length of a segment, and so of a sum's value.
    pub fn segment_bytes(&self) -> u64 {
        self.segment_bytes
    }

    /// The number of stripes.
    pub fn count(&self) -> u64 {
        self.segment_bytes.div_ceil(self.width)
    }

    /// The stripe at `index`. Past the end its width is zero.
    pub fn get(&self, index: u64) -> Stripe {
        let segment_offset = index.saturating_mul(self.width).min(self.segment_bytes);
        let width = self.width.min(self.segment_bytes - segment_offset) as usize;
        Stripe {
            start: segment_offset * self.segments,
            segment_offset,
            width,
        }
    }

    /// Every stripe, in order.
    pub fn iter(self) -> impl Iterator<Item = Stripe> {
        (0..self.count()).map(move |index| self.get(index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripes_tile_the_block_with_less_than_a_byte_of_padding_a_segment() {
        for block_bytes in 0..200 {
            for (segments, width) in [(1, 1), (1, 64), (3, 7), (9, 4), (250, 8)] {
                let mut end = 0;
                for stripe in Stripes::new(block_bytes, segments, width).iter() {
                    assert_eq!(stripe.start, end);
                    end += (stripe.width * segments) as u64;
                }
                assert!((block_bytes..block_bytes + segments as u64).contains(&end));
            }
        }
    }
}
