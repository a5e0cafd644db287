//! Tells when a connection is idle, and when its caller has taken too long over a head or a reply.
//!
//! One timer serves a connection. hyper's own would be set and cancelled for every request, and does
//! not watch writes.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use hyper::body::Frame;
use tokio::time::{Instant, sleep};
use tollmesh_core::shares::Eviction;

/// A caller gets the time to read a reply at this rate, beyond the header time-out.
const SLOWEST_BYTES_PER_MILLI: u64 = 16;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Each poll wakes all of a request's futures. So one that has long been waiting for its answer is polled ever less
/// often, or thousands of them would take a whole core.
const POLL_INTERVAL_MAX: Duration = Duration::from_secs(1);
/// A caller that has read nothing for this many polls counts as idle, so its connection may be evicted.
const STALLED_POLLS: u32 = 100;

const QUIET: u64 = 0;
const ANSWERING: u64 = 1;
const ANSWERED: u64 = 2;

/// Only the connection's own task touches it.
#[derive(Default)]
pub(super) struct Watchdog {
    /// One of the marks above; `ANSWERED` has the size of the reply added to it.
    activity: AtomicU64,
    /// Bytes so far of a reply that is still being made.
    streamed: AtomicU64,
    /// Milliseconds for which the caller has not kept up with it.
    lag: AtomicU64,
    /// The socket would not take all that hyper had for it.
    is_write_blocked: AtomicBool,
    /// For how many polls it has taken nothing.
    blocked_polls: AtomicU32,
}

pub(super) enum TimeoutReason {
    /// All is answered and written, and no request has begun for a while.
    Idle,
    TooSlow,
    Stopping,
}

impl Watchdog {
    pub fn answering(&self) {
        self.activity.store(ANSWERING, Relaxed);
    }

    pub fn note_write(&self, is_blocked: bool) {
        self.is_write_blocked.store(is_blocked, Relaxed);
        if !is_blocked {
            self.blocked_polls.store(0, Relaxed);
        }
    }

    pub fn answered(&self, reply_bytes: u64) {
        self.activity.store(reply_bytes.saturating_add(ANSWERED), Relaxed);
    }

    /// Each reply moves `deadline` on. It also tells `eviction` whether a caller that is being written to has stalled.
    pub async fn timed_out(
        &self,
        timeout: Duration,
        deadline: &mut Instant,
        eviction: &Eviction,
        is_stopping: impl Fn() -> bool,
    ) -> TimeoutReason {
        let (mut was_stalled, mut waited) = (false, Duration::ZERO);
        loop {
            let interval = (waited / 2).clamp(POLL_INTERVAL, POLL_INTERVAL_MAX);
            sleep(interval).await;
            let is_waiting = self.activity.load(Relaxed) == ANSWERING && !self.is_write_blocked.load(Relaxed);
            waited = if is_waiting { waited + interval } else { Duration::ZERO };
            let is_stalled = self.is_write_blocked.load(Relaxed)
                && self.blocked_polls.fetch_add(1, Relaxed) >= STALLED_POLLS;
            if std::mem::replace(&mut was_stalled, is_stalled) != is_stalled {
                eviction.set_busy(!is_stalled);
            }
            if is_stopping() {
                return TimeoutReason::Stopping;
            }
            match self.activity.load(Relaxed) {
                ANSWERING if self.streamed.load(Relaxed) > 0 && self.is_write_blocked.load(Relaxed) => {
                    let lag = self.lag.fetch_add(POLL_INTERVAL.as_millis() as u64, Relaxed);
                    if Duration::from_millis(lag) > timeout + reading(self.streamed.load(Relaxed)) {
                        return TimeoutReason::TooSlow;
                    }
                }
                ANSWERING => {}
                QUIET if Instant::now() >= *deadline => return TimeoutReason::TooSlow,
                QUIET if self.is_write_blocked.load(Relaxed) => {}
                QUIET => return TimeoutReason::Idle,
                answered => {
                    *deadline = Instant::now() + timeout + reading(answered - ANSWERED);
                    self.activity.store(QUIET, Relaxed);
                }
            }
        }
    }
}

pub(super) fn reading(bytes: u64) -> Duration {
    Duration::from_millis(bytes / SLOWEST_BYTES_PER_MILLI)
}

/// A body that is still being made. Its connection is not idle until it has ended.
pub(super) struct Watched {
    body: Body,
    watchdog: Arc<Watchdog>,
}

impl Watched {
    pub fn wrap(body: Body, watchdog: Arc<Watchdog>) -> Body {
        Body::new(Self { body, watchdog })
    }
}

impl HttpBody for Watched {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(Ok(frame)) = &frame {
            self.watchdog.streamed.fetch_add(frame.data_ref().map_or(0, Bytes::len) as u64, Relaxed);
        }
        Poll::Ready(frame)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.watchdog.lag.store(0, Relaxed);
        self.watchdog.answered(self.watchdog.streamed.swap(0, Relaxed));
    }
}
