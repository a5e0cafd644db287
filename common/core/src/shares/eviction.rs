//! How work offers to give way, and learns that it must.

use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;

/// Shared between a limit and the work that holds one of its permits. None of its methods takes a lock.
#[derive(Default)]
pub struct Eviction {
    is_busy: AtomicBool,
    is_evicted: AtomicBool,
    /// It was evicted for other work, and not by its own permit.
    is_displaced: AtomicBool,
    waker: AtomicWaker,
}

impl Eviction {
    /// Busy work is never evicted. Work begins as not busy.
    pub fn set_busy(&self, is_busy: bool) {
        self.is_busy.store(is_busy, Relaxed);
    }

    pub fn is_busy(&self) -> bool {
        self.is_busy.load(Relaxed)
    }

    /// Ends once the permit has been taken back or dropped. Only one task may wait for this.
    pub async fn evicted(&self) {
        poll_fn(|context| self.poll_evicted(context)).await;
    }

    /// Ends only if other work has taken its place.
    pub async fn displaced(&self) {
        self.evicted().await;
        if !self.is_displaced() {
            std::future::pending::<()>().await;
        }
    }

    pub fn is_displaced(&self) -> bool {
        self.is_displaced.load(Relaxed)
    }

    pub(super) fn displace(&self) {
        self.is_displaced.store(true, Relaxed);
        self.evict();
    }

    pub fn poll_evicted(&self, context: &mut Context<'_>) -> Poll<()> {
        self.waker.register(context.waker());
        if self.is_evicted() { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(super) fn is_evicted(&self) -> bool {
        self.is_evicted.load(Acquire)
    }

    pub(super) fn evict(&self) {
        self.is_evicted.store(true, Release);
        self.waker.wake();
    }
}
