//! The last five minutes of this process's traffic, for the dashboard's charts.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::counters::{Counters, FINE_MICROS};
use crate::status::Status;

pub(super) const SPAN: Duration = Duration::from_secs(300);
const INTERVAL: Duration = Duration::from_secs(2);
/// A longer interval means that the process stood still, which the charts show as a gap.
const INTERVAL_MAX: Duration = Duration::from_secs(5);

/// What happened in one interval.
#[derive(Clone)]
pub(super) struct Sample {
    pub began: Instant,
    pub ended: Instant,
    pub hits: u64,
    pub misses: u64,
    /// The buckets that are not empty, each with its count.
    pub latencies: Vec<(usize, u64)>,
}

impl Sample {
    pub fn requests(&self) -> u64 {
        self.latencies.iter().map(|(_, count)| count).sum()
    }
}

#[derive(Default)]
pub(crate) struct Traffic(Mutex<VecDeque<Sample>>);

impl Traffic {
    pub async fn keep_sampling(self: Arc<Self>, status: Arc<Status>) {
        let read = |counters: &Counters| {
            let latencies: Vec<_> = counters.latencies.0.iter().map(|count| count.load(Relaxed)).collect();
            (Instant::now(), counters.hits.load(Relaxed), counters.misses.load(Relaxed), latencies)
        };
        let mut last = read(&status.counters);
        while status.engine.stopping.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
            let (began, hits, misses, latencies) = std::mem::replace(&mut last, read(&status.counters));
            let added = last.3.iter().zip(latencies).map(|(now, before)| now - before);
            let latencies = added.enumerate().filter(|(_, count)| *count > 0).collect();
            let mut samples = self.0.lock();
            samples.retain(|sample| sample.began.elapsed() < SPAN);
            samples.push_back(Sample {
                began,
                ended: last.0,
                hits: last.1 - hits,
                misses: last.2 - misses,
                latencies,
            });
        }
    }

    /// Oldest first.
    pub(super) fn samples(&self) -> Vec<Sample> {
        self.0.lock().iter().cloned().collect()
    }
}

/// A line for each stretch without a gap. A point is seconds from now, and what `measure` gave.
pub(super) fn lines(samples: &[Sample], measure: impl Fn(&Sample) -> Option<f64>) -> Vec<Vec<(f64, f64)>> {
    let point = |sample: &Sample| {
        let value = measure(sample).filter(|_| sample.ended - sample.began <= INTERVAL_MAX)?;
        Some((-sample.ended.elapsed().as_secs_f64(), value))
    };
    let points: Vec<_> = samples.iter().map(point).collect();
    let stretches = points.split(Option::is_none).filter(|stretch| !stretch.is_empty());
    stretches.map(|stretch| stretch.iter().flatten().copied().collect()).collect()
}

/// The milliseconds within which this percentage of requests was answered: the middle of its bucket.
pub(super) fn percentile(samples: &[Sample], percent: u64) -> Option<f64> {
    let mut counts = [0; FINE_MICROS.len() + 1];
    samples.iter().flat_map(|sample| &sample.latencies).for_each(|(bucket, count)| counts[*bucket] += count);
    let (rank, mut seen) = ((counts.iter().sum::<u64>() * percent).div_ceil(100).max(1), 0);
    let bucket = counts.iter().position(|count| {
        seen += count;
        seen >= rank
    })?;
    let low = bucket.checked_sub(1).map_or(0, |before| FINE_MICROS[before]);
    Some((low + FINE_MICROS.get(bucket).unwrap_or(&low)) as f64 / 2000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(seconds: u64, micros: u64) -> Sample {
        let (began, bucket) = (Instant::now(), FINE_MICROS.partition_point(|bound| *bound < micros));
        Sample {
            began,
            ended: began + Duration::from_secs(seconds),
            hits: 0,
            misses: 0,
            latencies: vec![(bucket, 1)],
        }
    }

    #[test]
    fn a_percentile_is_within_a_fifth_of_the_truth() {
        let times = std::iter::successors(Some(11), |micros| Some(micros + micros / 50 + 1));
        for micros in times.take_while(|micros| *micros < 800_000_000) {
            let shown = percentile(&[sample(2, 10), sample(2, micros)], 99).unwrap() * 1000.0;
            assert!((shown / micros as f64 - 1.0).abs() < 0.2, "{micros} reads {shown}");
        }
        assert_eq!(percentile(&[], 99), None);
    }

    #[test]
    fn a_process_that_stood_still_leaves_a_gap() {
        let samples = [2, 2, 30, 2].map(|seconds| sample(seconds, 100));
        assert!(lines(&samples, |_| Some(1.0)).iter().map(Vec::len).eq([2, 1]));
    }
}
