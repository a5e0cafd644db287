//! Keeps what a session's requests fetch within the data that it has left.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::{Mutex, MutexGuard, Notify};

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
    /// What was fetched and will never be delivered, until the session's meter has counted it.
    wasted: AtomicU64,
    /// Its session is on a key that may pay for more.
    can_grow: AtomicBool,
    grown: Notify,
    /// Held by the one read that has outgrown its part, and is fetched again with all that is left.
    large_read: Mutex<()>,
}

impl FetchBudget {
    pub fn new() -> Self {
        let (wasted, can_grow, grown, large_read) = Default::default();
        Self { left: AtomicU64::new(u64::MAX), wasted, can_grow, grown, large_read }
    }

    pub fn grow(&self, bytes: u64, can_grow_again: bool) {
        let _ = self.left.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_add(bytes)));
        self.can_grow.store(can_grow_again, Relaxed);
        self.grown.notify_waiters();
    }

    /// Whether a fetch should wait for more money, since the largest reply would not fit.
    pub fn is_short(&self, reply_size: u64) -> bool {
        self.can_grow.load(Relaxed) && self.left.load(Relaxed) < reply_size
    }

    pub fn waste(&self, bytes: u64) {
        self.spend(bytes);
        self.wasted.fetch_add(bytes, Relaxed);
    }

    pub fn take_wasted(&self) -> u64 {
        self.wasted.swap(0, Relaxed)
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
    pub async fn take_turn(&self, reply_size: u64) -> (MutexGuard<'_, ()>, u64) {
        let turn = self.large_read.lock().await;
        loop {
            let grown = self.grown.notified();
            if !self.is_short(reply_size) {
                return (turn, self.left.load(Relaxed));
            }
            grown.await;
        }
    }
}
