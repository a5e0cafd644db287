//! What a gateway counts, from its start.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use http::StatusCode;

/// The upper bounds of the latency histogram that `/metrics` shows. Each is also one of [`FINE_MICROS`].
pub(crate) const BUCKET_MICROS: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000, 30_000_000,
];
/// The upper bounds of the histogram that is kept, from 10 µs to 850 s. None is more than a quarter above the one
/// before, so the middle of a bucket is within an eighth of all that it holds.
pub(crate) const FINE_MICROS: [u64; 104] = {
    const DECADE: [u64; 13] = [100, 125, 150, 175, 200, 250, 300, 350, 400, 500, 600, 700, 850];
    let (mut bounds, mut place) = ([0; 104], 0);
    while place < bounds.len() {
        bounds[place] = DECADE[place % DECADE.len()] * 10_u64.pow((place / DECADE.len()) as u32) / 10;
        place += 1;
    }
    bounds
};
pub(crate) const OUTCOMES: [&str; 4] = ["served", "challenged", "refused", "failed"];

/// Counts by the time to an answer's head. The last is for all that are slower than the bounds.
pub(crate) struct Latencies(pub [AtomicU64; FINE_MICROS.len() + 1]);

impl Default for Latencies {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Latencies {
    /// The counts by [`BUCKET_MICROS`].
    pub fn coarse(&self) -> [u64; BUCKET_MICROS.len() + 1] {
        let mut counts = [0; BUCKET_MICROS.len() + 1];
        for (bound, count) in FINE_MICROS.into_iter().chain([u64::MAX]).zip(&self.0) {
            counts[BUCKET_MICROS.partition_point(|&coarse| coarse < bound)] += count.load(Relaxed);
        }
        counts
    }
}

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
    pub latencies: Latencies,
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
        self.latencies.0[FINE_MICROS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        self.micros.fetch_add(micros, Relaxed);
    }
}
