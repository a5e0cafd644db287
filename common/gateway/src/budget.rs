//! The bytes of all requests and replies that are being worked on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::failure::Failure;

const LOOK_AGAIN: Duration = Duration::from_millis(20);

pub struct Budget {
    used: AtomicU64,
    limit: u64,
    /// One reply at a time may go over, or replies that each hold half of what they need would wait for ever.
    overdraft: Arc<Semaphore>,
}

impl Budget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { used: AtomicU64::new(0), limit, overdraft: Arc::new(Semaphore::new(1)) })
    }

    pub fn room(self: &Arc<Self>) -> Room {
        Room { budget: self.clone(), bytes: 0, overdraft: None }
    }
}

/// A part of the budget, given back when it is dropped.
pub struct Room {
    budget: Arc<Budget>,
    bytes: u64,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl Room {
    /// For work that is not paid for yet, which is refused rather than kept waiting.
    pub fn take(&mut self, bytes: usize) -> Result<(), Failure> {
        let bytes = bytes as u64;
        let before = self.budget.used.fetch_add(bytes, Relaxed);
        let is_alone = before == self.bytes;
        if before + bytes > self.budget.limit && !is_alone && self.overdraft.is_none() {
            self.budget.used.fetch_sub(bytes, Relaxed);
            return Err(Failure::Overloaded("too much is in flight"));
        }
        self.bytes += bytes;
        Ok(())
    }

    /// For work that is paid for, which waits its turn.
    pub async fn grow(&mut self, bytes: usize) {
        while self.take(bytes).is_err() {
            let permit =
                Box::pin(tokio::time::timeout(LOOK_AGAIN, self.budget.overdraft.clone().acquire_owned()));
            self.overdraft = permit.await.ok().and_then(Result::ok);
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}
