//! The bytes of all requests and replies that are being worked on.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::{EngineError, FetchError};

const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub struct MemoryBudget {
    used: AtomicU64,
    limit: AtomicU64,
    /// One reply at a time may go over, or replies that each hold half of what they need would wait for ever.
    overdraft: Arc<Semaphore>,
}

impl MemoryBudget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self {
            used: AtomicU64::new(0),
            limit: limit.into(),
            overdraft: Arc::new(Semaphore::new(1)),
        })
    }

    pub fn resize(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    pub fn permit(self: &Arc<Self>) -> MemoryPermit {
        MemoryPermit { budget: self.clone(), bytes: 0, overdraft: None, is_unpaid: false }
    }
}

/// A part of the budget, given back when it is dropped.
pub struct MemoryPermit {
    budget: Arc<MemoryBudget>,
    bytes: u64,
    overdraft: Option<OwnedSemaphorePermit>,
    is_unpaid: bool,
}

impl MemoryPermit {
    /// For work that is not paid for yet, which is refused rather than kept waiting. It never gets the
    /// last quarter, so that strangers' stalled uploads cannot make a paid reply miss its deadline.
    pub fn take(&mut self, bytes: usize) -> Result<(), EngineError> {
        let limit = self.budget.limit.load(Relaxed);
        self.take_within(limit - limit / 4, bytes)
    }

    fn take_within(&mut self, limit: u64, bytes: usize) -> Result<(), EngineError> {
        let bytes = bytes as u64;
        let before = self.budget.used.fetch_add(bytes, Relaxed);
        let is_alone = before == self.bytes;
        if before + bytes > limit && !is_alone && self.overdraft.is_none() {
            self.budget.used.fetch_sub(bytes, Relaxed);
            return Err(EngineError::Overloaded("too much is in flight"));
        }
        self.bytes += bytes;
        Ok(())
    }

    pub fn size(&self) -> u64 {
        self.bytes
    }

    /// Gives back what was taken since it had this size.
    pub fn shrink_to(&mut self, size: u64) {
        self.budget.used.fetch_sub(self.bytes.saturating_sub(size), Relaxed);
        (self.bytes, self.overdraft) = (self.bytes.min(size), None);
    }

    /// For work that never will be paid for.
    pub fn unpaid(mut self) -> Self {
        self.is_unpaid = true;
        self
    }

    /// For a reply's bytes, whether or not it was paid for.
    pub async fn fit(&mut self, bytes: usize) -> Result<(), FetchError> {
        if self.is_unpaid {
            return self.take(bytes).map_err(|_| FetchError::Broken("too much is in flight".into()));
        }
        self.grow(bytes).await;
        Ok(())
    }

    /// For work that is paid for, which waits its turn.
    pub async fn grow(&mut self, bytes: usize) {
        while self.take_within(self.budget.limit.load(Relaxed), bytes).is_err() {
            let permit =
                Box::pin(tokio::time::timeout(POLL_INTERVAL, self.budget.overdraft.clone().acquire_owned()));
            self.overdraft = permit.await.ok().and_then(Result::ok);
        }
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn unpaid_work_leaves_room_for_paid_replies_and_one_of_those_may_go_over() {
        let budget = MemoryBudget::new(100);
        let [mut upload, mut first, mut second] = [(); 3].map(|()| budget.permit());
        assert!(upload.take(75).is_ok() && first.take(1).is_err());
        first.grow(1000).await;
        assert!(second.grow(25).now_or_never().is_none());
        drop(first);
        assert!(second.grow(25).now_or_never().is_some() && second.overdraft.is_none());
    }
}
