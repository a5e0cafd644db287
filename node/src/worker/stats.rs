//! What a worker remembers of its jobs: their ids, and how long they took.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

/// At least this many of the latest ids are remembered, and at most twice as many.
const IDS_KEPT: usize = 50_000;

#[derive(Default)]
pub struct SeenJobs {
    newer: HashSet<u64>,
    older: HashSet<u64>,
}

impl SeenJobs {
    pub fn is_new(&mut self, id: u64) -> bool {
        if self.newer.len() >= IDS_KEPT {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        !self.older.contains(&id) && self.newer.insert(id)
    }
}

/// The jobs since the last heartbeat.
pub struct Meter {
    since: Instant,
    /// How many took each number of milliseconds, rounded up to two digits.
    counts: BTreeMap<u64, u64>,
}

impl Meter {
    pub fn new(now: Instant) -> Self {
        Self { since: now, counts: BTreeMap::new() }
    }

    pub fn record(&mut self, took: Duration) {
        let millis = (took.as_micros() as u64).div_ceil(1000).max(1);
        *self
            .counts
            .entry(millis.next_multiple_of(10u64.pow(millis.ilog10().saturating_sub(1))))
            .or_default() += 1;
    }

    /// Jobs a second, and the 95th percentile in milliseconds. It then starts again.
    pub fn take(&mut self, now: Instant) -> (f64, u64) {
        let Self { since, counts } = std::mem::replace(self, Self::new(now));
        let (total, mut reached) = (counts.values().sum::<u64>(), 0);
        let p95 = counts.into_iter().find(|(_, count)| {
            reached += count;
            reached * 100 >= total * 95
        });
        let rate = total as f64 / now.duration_since(since).as_secs_f64().max(0.001);
        ((rate * 1000.0).round() / 1000.0, p95.map_or(0, |(millis, _)| millis))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heartbeat_has_the_rate_and_percentile_of_its_own_period() {
        let start = Instant::now();
        let mut meter = Meter::new(start);
        (1..=200).for_each(|tens| meter.record(Duration::from_millis(tens * 10 - 1)));
        assert_eq!(meter.take(start + Duration::from_secs(80)), (2.5, 1900));
        assert_eq!(meter.take(start + Duration::from_secs(90)), (0.0, 0));
    }

    #[test]
    fn a_recent_id_is_never_new_and_memory_is_bounded() {
        let mut seen = SeenJobs::default();
        for id in 0..3 * IDS_KEPT as u64 {
            assert!(seen.is_new(id) && !seen.is_new(id.saturating_sub(IDS_KEPT as u64 - 1)));
        }
        assert!(seen.newer.len() + seen.older.len() <= 2 * IDS_KEPT);
    }
}
