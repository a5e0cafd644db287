//! What a gateway counts, from its start.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use http::StatusCode;

/// The upper bounds of the latency histogram.
pub(crate) const BUCKET_MICROS: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000, 30_000_000,
];
pub(crate) const OUTCOMES: [&str; 4] = ["served", "challenged", "refused", "failed"];

/// All but `sessions` count calls to `/proxy` and to targets.
#[derive(Default)]
pub(crate) struct Counters {
    pub sessions: AtomicUsize,
    pub requests: AtomicU64,
    /// Callers who were given a reply that they did not cause.
    pub hits: AtomicU64,
    /// Replies that were fetched.
    pub misses: AtomicU64,
    /// In the order of [`OUTCOMES`].
    pub outcomes: [AtomicU64; OUTCOMES.len()],
    /// By the time to an answer's head. The last is for all that are slower than the bounds.
    pub latencies: [AtomicU64; BUCKET_MICROS.len() + 1],
    pub micros: AtomicU64,
}

impl Counters {
    pub fn note_answer(&self, status: StatusCode, took: Duration) {
        let outcome = match status.as_u16() {
            ..400 => 0,
            402 => 1,
            500.. => 3,
            _ => 2,
        };
        let micros = took.as_micros() as u64;
        self.outcomes[outcome].fetch_add(1, Relaxed);
        self.latencies[BUCKET_MICROS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        self.micros.fetch_add(micros, Relaxed);
    }
}
