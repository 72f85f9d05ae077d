//! Tells the caller how far a lookup has come.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::{Progress, builder::ProgressCallback, transport::Meter};

#[derive(Default)]
pub(crate) struct Tracker {
    callback: Option<ProgressCallback>,
    meter: Arc<Meter>,
    answer_bytes: u64,
    block_bytes: u64,
    decoded: AtomicU64,
}

impl Tracker {
    pub fn new(
        callback: Option<ProgressCallback>,
        meter: Arc<Meter>,
        answer_bytes: u64,
        block_bytes: u64,
    ) -> Self {
        Self {
            callback,
            meter,
            answer_bytes,
            block_bytes,
            decoded: AtomicU64::new(0),
        }
    }

    pub fn received(&self, bytes: usize) {
        self.meter.answers.fetch_add(bytes as u64, Relaxed);
        self.report();
    }

    pub fn decoded(&self, bytes: usize) {
        self.decoded.fetch_add(bytes as u64, Relaxed);
        self.report();
    }

    /// Work that is repeated would pass the totals.
    fn report(&self) {
        if let Some(callback) = &self.callback {
            callback(Progress {
                received_bytes: self.meter.answers.load(Relaxed).min(self.answer_bytes),
                answer_bytes: self.answer_bytes,
                decoded_bytes: self.decoded.load(Relaxed).min(self.block_bytes),
                block_bytes: self.block_bytes,
            });
        }
    }
}
