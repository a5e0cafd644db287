//! Shows on standard error how far a long download has come.

use std::io::{self, IsTerminal as _, Write as _};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use tokio::time::{Interval, MissedTickBehavior, interval_at};

/// A download that is over sooner shows nothing.
const QUIET_AT_FIRST: Duration = Duration::from_secs(2);
const REDRAW_INTERVAL: Duration = Duration::from_millis(250);
/// In a log, each report is a line of its own.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub struct Progress {
    pub received: u64,
    pub length: Option<u64>,
    began: Instant,
    ticks: Interval,
    is_terminal: bool,
    has_drawn: bool,
}

impl Progress {
    pub fn start() -> Self {
        let (began, is_terminal) = (Instant::now(), io::stderr().is_terminal());
        let period = if is_terminal { REDRAW_INTERVAL } else { LOG_INTERVAL };
        let mut ticks = interval_at((began + QUIET_AT_FIRST).into(), period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { received: 0, length: None, began, ticks, is_terminal, has_drawn: false }
    }

    /// Waits until the next report is due, and makes it.
    pub async fn report(&mut self) {
        self.ticks.tick().await;
        let of = self.length.filter(|length| *length > 0).map(|length| {
            format!(" of {} ({}%)", ByteSize(length), self.received.saturating_mul(100) / length)
        });
        let (received, seconds) = (ByteSize(self.received), self.began.elapsed().as_secs());
        let line = format!("received {received}{} in {seconds} s", of.unwrap_or_default());
        let _ = if self.is_terminal {
            write!(io::stderr(), "\r{line:60}\r")
        } else {
            writeln!(io::stderr(), "{line}")
        };
        self.has_drawn = self.is_terminal;
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.has_drawn {
            let _ = write!(io::stderr(), "{:60}\r", "");
        }
    }
}
