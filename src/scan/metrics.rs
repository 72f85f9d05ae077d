//! The pool's metrics.
//!
//! None may depend on a coefficient. That rules out the bytes really read and the time a scan
//! takes: another server could subtract its own and learn the length of the wanted block.

use std::sync::atomic::AtomicU64;

use prometheus_client::{
    metrics::{
        counter::Counter,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tpir_core::query::Shape;

pub(super) struct Metrics {
    pub admitted: Gauge,
    pub queued: Gauge,
    pub refused: Counter,
    pub panics: Counter,
    pub batch_queries: Histogram,
    queries: Counter,
    snapshot_bytes: Counter<f64, AtomicU64>,
}

impl Metrics {
    pub(super) fn new(registry: &mut Registry) -> Self {
        let metrics = Self {
            admitted: Gauge::default(),
            queued: Gauge::default(),
            refused: Counter::default(),
            panics: Counter::default(),
            batch_queries: Histogram::new(exponential_buckets(1.0, 2.0, 9)),
            queries: Counter::default(),
            snapshot_bytes: Counter::default(),
        };
        let registry = registry.sub_registry_with_prefix("scan");
        registry.register(
            "admitted",
            "Queries being received, scanned or sent",
            metrics.admitted.clone(),
        );
        registry.register(
            "queued",
            "Queries being scanned or sent",
            metrics.queued.clone(),
        );
        registry.register(
            "refused",
            "Queries refused because of overload",
            metrics.refused.clone(),
        );
        registry.register(
            "panics",
            "Scans that ended in a panic",
            metrics.panics.clone(),
        );
        registry.register(
            "batch_queries",
            "Queries that shared one read of a slab",
            metrics.batch_queries.clone(),
        );
        registry.register("queries", "Queries started", metrics.queries.clone());
        registry.register(
            "snapshot_bytes",
            "Queries times the size of their snapshot, padding included",
            metrics.snapshot_bytes.clone(),
        );
        metrics
    }

    pub(super) fn count_query(&self, shape: Shape) {
        self.queries.inc();
        self.snapshot_bytes
            .inc_by(shape.blocks as f64 * shape.block_bytes as f64);
    }
}
