//! One line of the job log.

use std::fmt;

use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

/// A job that lasts is written in several lines, which differ only in their bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    /// When the job began.
    pub time: Timestamp,
    /// Tells apart the jobs of one millisecond.
    pub number: u64,
    /// The coordinator's run. A release 1 coordinator names none, and it is 0.
    pub run: RunId,
    /// `plain`, `sealed`, `relay` or `tunnel`.
    pub kind: &'static str,
    pub host: String,
    pub port: u16,
    pub sent: u64,
    pub received: u64,
}

pub const PLAIN: &str = "plain";
pub const SEALED: &str = "sealed";
pub const RELAY: &str = "relay";
pub const TUNNEL: &str = "tunnel";

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { time, number, run, kind, host, port, sent, received } = self;
        write!(f, "{} {number} {run} {kind} {host} {port} {sent} {received}", time.millis())
    }
}

impl Line {
    /// `None` for one that a crash or a full disk cut short.
    pub fn parse(text: &str) -> Option<Self> {
        let words: Vec<&str> = text.split(' ').collect();
        let [time, number, run, kind, host, port, sent, received] = words[..] else { return None };
        Some(Self {
            time: Timestamp::from_millis(
                time.parse().ok().filter(|millis| *millis <= Timestamp::MAX.millis())?,
            ),
            number: number.parse().ok()?,
            run: RunId(run.parse().ok()?),
            kind: [PLAIN, SEALED, RELAY, TUNNEL].into_iter().find(|known| *known == kind)?,
            host: host.to_owned(),
            port: port.parse().ok()?,
            sent: sent.parse().ok()?,
            received: received.parse().ok()?,
        })
    }
}
