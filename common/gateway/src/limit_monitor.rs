//! Watches a gateway's limits: which there are, and which have been reached lately. It logs those.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tollmesh_core::shares::SharedLimit;

/// A limit counts as reached for this long after it last refused somebody, and is logged at most once in that time.
const REACHED_FOR: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct LimitMonitor {
    /// Each with the number of times that it had been reached at the last look.
    shared: Mutex<Vec<(Arc<SharedLimit>, u64)>>,
    reached: Mutex<BTreeMap<&'static str, Reached>>,
}

struct Reached {
    at: Instant,
    logged_at: Instant,
}

impl LimitMonitor {
    /// Makes a limit that is watched. `key` is its key in the config.
    pub fn add(&self, key: &'static str, size: u64) -> Arc<SharedLimit> {
        let limit = SharedLimit::new(key, size);
        self.watch(limit.clone());
        limit
    }

    pub(crate) fn watch(&self, limit: Arc<SharedLimit>) {
        self.shared.lock().push((limit, 0));
    }

    pub(crate) fn shared(&self) -> Vec<Arc<SharedLimit>> {
        self.shared.lock().iter().map(|(limit, _)| limit.clone()).collect()
    }

    pub(crate) fn note_reached(&self, key: &'static str) {
        let (now, mut reached) = (Instant::now(), self.reached.lock());
        let logged_at = reached.get(key).map(|before| before.logged_at).filter(|at| now - *at < REACHED_FOR);
        reached.insert(key, Reached { at: now, logged_at: logged_at.unwrap_or(now) });
        drop(reached);
        if logged_at.is_none() {
            tracing::warn!(limit = key, "a limit was reached, so work is refused or evicted");
        }
    }

    fn poll(&self) {
        for (limit, seen) in self.shared.lock().iter_mut() {
            let times = limit.times_reached();
            if std::mem::replace(seen, times) != times {
                self.note_reached(limit.key());
            }
        }
    }

    pub(crate) fn reached(&self) -> Vec<&'static str> {
        self.poll();
        self.reached
            .lock()
            .iter()
            .filter(|(_, last)| last.at.elapsed() < REACHED_FOR)
            .map(|(key, _)| *key)
            .collect()
    }

    /// A refused connection gets no response, so only its limit's own count shows it.
    pub(crate) async fn keep_polling(self: Arc<Self>) {
        while Arc::strong_count(&self) > 1 {
            self.poll();
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
