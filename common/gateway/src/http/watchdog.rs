//! Tells when a connection is idle, and when its caller has taken too long over a head or a reply.
//!
//! One timer serves a connection. hyper's own would be set and cancelled for every request, and does
//! not watch writes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

/// A caller gets the time to read a reply at this rate, beyond the header time-out.
const SLOWEST_BYTES_PER_MILLI: u64 = 16;
const LOOK_EVERY: Duration = Duration::from_millis(250);
const QUIET: u64 = 0;
const ANSWERING: u64 = 1;
const ANSWERED: u64 = 2;

/// Only the connection's own task touches it.
#[derive(Default)]
pub(super) struct Watchdog {
    /// One of the marks above; `ANSWERED` has the size of the reply added to it.
    activity: AtomicU64,
    /// The socket would not take all that hyper had for it.
    pub is_write_blocked: AtomicBool,
}

pub(super) enum Bark {
    /// All is answered and written, and no request has begun for a while.
    Idle,
    TooSlow,
}

impl Watchdog {
    pub fn answering(&self) {
        self.activity.store(ANSWERING, Relaxed);
    }

    /// Without a size the reply is still being made, so the connection is never taken for idle.
    pub fn answered(&self, reply_bytes: Option<u64>) {
        self.activity.store(reply_bytes.map_or(ANSWERING, |bytes| bytes.saturating_add(ANSWERED)), Relaxed);
    }

    /// Each reply moves `deadline` on.
    pub async fn bark(&self, timeout: Duration, deadline: &mut Instant) -> Bark {
        loop {
            sleep(LOOK_EVERY).await;
            match self.activity.load(Relaxed) {
                ANSWERING => {}
                QUIET if Instant::now() >= *deadline => return Bark::TooSlow,
                QUIET if self.is_write_blocked.load(Relaxed) => {}
                QUIET => return Bark::Idle,
                answered => {
                    let reading = Duration::from_millis((answered - ANSWERED) / SLOWEST_BYTES_PER_MILLI);
                    *deadline = Instant::now() + timeout + reading;
                    self.activity.store(QUIET, Relaxed);
                }
            }
        }
    }
}
