//! Keeps what a session's requests fetch within the data that it has left.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{Mutex, MutexGuard};

/// Some of a reply has been fetched before its size is known, so a request starts beside others only if the
/// session has this much left for each of them.
const BYTES_FOR_EACH_REQUEST: u64 = 32 * 1024;

/// The most that one request's reply may have, in bytes.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    /// All that its session had left when it began.
    pub whole: u64,
    /// Its part of that, beside the requests that were running.
    pub part: u64,
}

pub(super) struct FetchBudget {
    left: AtomicU64,
    /// Held by the one read that has outgrown its part, and is fetched again with all that is left.
    large_read: Mutex<()>,
}

impl FetchBudget {
    pub fn new() -> Self {
        Self { left: AtomicU64::new(u64::MAX), large_read: Mutex::new(()) }
    }

    pub fn lower_to(&self, left: u64) {
        self.left.fetch_min(left, Relaxed);
    }

    pub fn spend(&self, bytes: u64) {
        let _ = self.left.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(bytes)));
    }

    /// For a request that would start beside `running` others. `None` if it must wait for one of them.
    pub fn allowance(&self, running: usize) -> Option<Allowance> {
        let whole = self.left.load(Relaxed);
        let part = whole / (running as u64 + 1);
        (running == 0 || part >= BYTES_FOR_EACH_REQUEST).then_some(Allowance { whole, part })
    }

    /// Waits for the turn of a large read, and gives what is left by then.
    pub async fn take_turn(&self) -> (MutexGuard<'_, ()>, u64) {
        let turn = self.large_read.lock().await;
        (turn, self.left.load(Relaxed))
    }
}
