//! Closes a connection that idles, dawdles over a request's head, or will not read its reply.
//!
//! One timer serves a connection for life. hyper's own would be set and cancelled for every request,
//! and does not watch writes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A caller gets the time to read a reply at this rate, beyond the header time-out.
const SLOWEST_BYTES_PER_MILLI: u64 = 16;
const ANSWERING: u64 = u64::MAX;
const WATCHED: u64 = u64::MAX - 1;
/// The timer looks this many times in each time-out, so it may be late by that fraction.
const LOOKS: u32 = 8;

/// Holds the size of the reply that was last given, or one of the two marks above.
pub(super) struct Watchdog(AtomicU64);

impl Watchdog {
    pub fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn answering(&self) {
        self.0.store(ANSWERING, Relaxed);
    }

    pub fn answered(&self, reply_bytes: u64) {
        self.0.store(reply_bytes.min(WATCHED - 1), Relaxed);
    }

    /// Ends when the caller has taken too long. Poll it in the connection's own task.
    pub async fn bark(&self, timeout: Duration) {
        let mut left = timeout;
        loop {
            tokio::time::sleep(timeout / LOOKS).await;
            match self.0.load(Relaxed) {
                ANSWERING => {}
                WATCHED if left <= timeout / LOOKS => return,
                WATCHED => left -= timeout / LOOKS,
                reply_bytes => {
                    left = timeout + Duration::from_millis(reply_bytes / SLOWEST_BYTES_PER_MILLI);
                    self.0.store(WATCHED, Relaxed);
                }
            }
        }
    }
}
