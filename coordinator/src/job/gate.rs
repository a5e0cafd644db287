//! Notes the moment from which a job can no longer move to another node.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use tollmesh_engine::{Feed, FetchError, Gate, Head};

pub struct WatchedGate<'a> {
    pub gate: &'a mut dyn Gate,
    pub is_write: bool,
    /// Set once a write is about to leave, or callers have seen the start of a reply.
    pub is_committed: &'a AtomicBool,
}

#[async_trait]
impl Gate for WatchedGate<'_> {
    async fn open(&mut self) -> Result<(), FetchError> {
        if self.is_write {
            self.is_committed.store(true, Relaxed);
        }
        self.gate.open().await
    }

    fn streams(&self) -> bool {
        self.gate.streams()
    }

    fn feed(&mut self, head: Head) -> Option<Feed> {
        self.gate.feed(head).inspect(|_| self.is_committed.store(true, Relaxed))
    }
}
