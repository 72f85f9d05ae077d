//! Asking for the next sources while the present ones are being multiplied.

const LINE_BYTES: usize = 64;

/// A cursor over the sources that come next.
pub(super) struct Prefetcher<'a> {
    current: &'a [u8],
    rest: &'a [&'a [u8]],
}

impl<'a> Prefetcher<'a> {
    pub(super) fn new(sources: &'a [&'a [u8]]) -> Self {
        Self {
            current: &[],
            rest: sources,
        }
    }

    /// Asks for about `bytes` more.
    #[inline(always)]
    pub(super) fn advance(&mut self, bytes: usize) {
        let mut lines = bytes.div_ceil(LINE_BYTES);
        while lines > 0 {
            if self.current.is_empty() {
                let Some(next) = self.rest.split_off_first() else {
                    return;
                };
                self.current = next;
            }
            let (now, later) = self
                .current
                .split_at(self.current.len().min(lines * LINE_BYTES));
            for line in now.chunks(LINE_BYTES) {
                prefetch(line.as_ptr());
            }
            lines -= now.len().div_ceil(LINE_BYTES);
            self.current = later;
        }
    }
}

#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub(super) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch is a hint that cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
}
