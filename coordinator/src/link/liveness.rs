//! Noticing that a node has gone silent, long before its link is given up.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use h2::{Ping, PingPong};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tollmesh_link::PONG_WITHIN;

const PING_INTERVAL: Duration = Duration::from_secs(1);
/// The wait for a pong is counted in ticks, so that a stall of our own is not held against the node.
const TICK: Duration = Duration::from_millis(250);
/// With the interval between pings, this is just under 3 seconds.
const QUIET_TICKS_MAX: u32 = 7;

#[derive(Default)]
pub struct Liveness {
    is_silent: AtomicBool,
    fell_silent: Notify,
}

impl Liveness {
    pub fn is_silent(&self) -> bool {
        self.is_silent.load(SeqCst)
    }

    /// Ends once the node is silent.
    pub async fn silence(&self) {
        let notified = self.fell_silent.notified();
        if !self.is_silent() {
            notified.await;
        }
    }

    /// Pings the node, until it has not answered for a long time or `goes_on` says no. A pong can be stuck behind
    /// a large reply, so any byte that arrives counts as a sign of life.
    pub async fn watch(&self, mut pings: PingPong, was_heard: &AtomicBool, goes_on: impl Fn() -> bool) {
        loop {
            sleep(PING_INTERVAL).await;
            if !goes_on() {
                return;
            }
            was_heard.store(false, Relaxed);
            let (mut pong, sent, mut quiet_ticks) = (pin!(pings.ping(Ping::opaque())), Instant::now(), 0);
            loop {
                match timeout(TICK, &mut pong).await {
                    Ok(Ok(_)) => break,
                    Err(_) if sent.elapsed() < PONG_WITHIN => {}
                    Ok(Err(_)) | Err(_) => return,
                }
                quiet_ticks = if was_heard.swap(false, Relaxed) { 0 } else { quiet_ticks + 1 };
                self.is_silent.store(quiet_ticks >= QUIET_TICKS_MAX, SeqCst);
                if quiet_ticks == QUIET_TICKS_MAX {
                    self.fell_silent.notify_waiters();
                }
            }
            self.is_silent.store(false, SeqCst);
        }
    }
}
