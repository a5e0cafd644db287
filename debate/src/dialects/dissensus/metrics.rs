//! Counts Dissensus's debates since the server started, in memory, for `/api/metrics`.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::time::Timestamp;

use crate::record::Status;

const RECENT_MAX: usize = 50;
/// `uniqueTopics` stops counting here, which bounds its memory.
const TOPICS_MAX: usize = 200_000;
const MINUTES_A_DAY: u64 = 1_440;

pub struct Metrics {
    started: Timestamp,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    by_provider: BTreeMap<String, u64>,
    /// The debates started in each minute of the last day. Minutes are counted from 1970.
    by_minute: BTreeMap<u64, u64>,
    topics: HashSet<Digest>,
    recent: VecDeque<String>,
    failed: u64,
    completed: u64,
    /// The total duration of the completed debates.
    time: Duration,
}

impl Metrics {
    pub fn new() -> Self {
        Self { started: Timestamp::now(), counts: Mutex::default() }
    }

    pub fn begin(&self, topic: &str, provider: &str, is_private: bool) {
        let (mut counts, minute) = (self.counts.lock(), Timestamp::now().seconds() / 60);
        *counts.by_provider.entry(provider.to_owned()).or_default() += 1;
        counts.by_minute = counts.by_minute.split_off(&minute.saturating_sub(MINUTES_A_DAY));
        *counts.by_minute.entry(minute).or_default() += 1;
        if counts.topics.len() < TOPICS_MAX {
            counts.topics.insert(Hasher::new("topic").part(topic.to_lowercase()).finish());
        }
        if !is_private {
            counts.recent.push_front(topic.to_owned());
            counts.recent.truncate(RECENT_MAX);
        }
    }

    pub fn end(&self, status: Status, took: Duration) {
        let mut counts = self.counts.lock();
        counts.failed += u64::from(status == Status::Failed);
        if status == Status::Completed {
            (counts.completed, counts.time) = (counts.completed + 1, counts.time + took);
        }
    }

    pub fn report(&self, recent: usize) -> Value {
        let (counts, now) = (self.counts.lock(), Timestamp::now());
        let (minute, ended) = (now.seconds() / 60, counts.completed + counts.failed);
        let since = |first: u64| counts.by_minute.range(first..).map(|(_, count)| count).sum::<u64>();
        json!({
            "totalDebates": counts.by_provider.values().sum::<u64>(),
            "totalErrors": counts.failed,
            "avgResponseTime": (counts.time.as_millis() as u64).checked_div(counts.completed).unwrap_or(0),
            "recentTopics": counts.recent.iter().take(recent).collect::<Vec<_>>(),
            "uniqueTopics": counts.topics.len(),
            "debatesToday": since(minute - minute % MINUTES_A_DAY),
            "debatesLastHour": since(minute.saturating_sub(59)),
            "providerUsage": counts.by_provider,
            "uptimeSeconds": now.since(self.started).as_secs(),
            "uptimePercent": (counts.completed * 10_000).checked_div(ended).unwrap_or(10_000) as f64 / 100.0,
            "lastUpdated": now.to_string(),
            "serverStartTime": self.started.to_string(),
        })
    }
}
