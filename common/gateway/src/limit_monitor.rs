//! Watches a gateway's limits, and raises a problem for each that has lately refused or evicted somebody.

use std::sync::Arc;

use parking_lot::Mutex;
use tollmesh_core::shares::SharedLimit;
use tollmesh_program::problems::{Code, Problems, Severity};

pub struct LimitMonitor {
    /// Each with the number of times that it had been reached at the last look.
    shared: Mutex<Vec<(Arc<SharedLimit>, u64)>>,
    problems: Problems,
}

impl LimitMonitor {
    pub(crate) fn new(problems: Problems) -> Self {
        Self { shared: Mutex::default(), problems }
    }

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
        let message = "this limit was reached, so work is refused or evicted";
        self.problems.raise(Code::LimitReached, key, Severity::Passing, message);
    }

    /// A refused connection gets no response, so only its limit's own count shows it.
    pub(crate) fn poll(&self) {
        for (limit, seen) in self.shared.lock().iter_mut() {
            let times = limit.times_reached();
            if std::mem::replace(seen, times) != times {
                self.note_reached(limit.key());
            }
        }
    }
}
