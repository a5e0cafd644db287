//! Request rates, counted in memory in fixed windows that open with a caller's first request.

use std::collections::HashMap;
use std::time::Duration;

use http::HeaderMap;
use parking_lot::Mutex;
use tollmesh_core::time::Timestamp;

use super::{Accounts, Caller, Limit, Refusal};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);
/// Past this many open windows, new callers are refused until some close.
const WINDOWS_MAX: usize = 500_000;
/// On the routes that manage an account.
const MANAGEMENT_PER_MINUTE: u64 = 1_200;

/// Routes whose requests are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Meter {
    /// All of AI Council's.
    Council,
    DissensusValidate,
    DissensusStream,
    DissensusCard,
    /// Its metrics, and its routes with no limit of their own.
    DissensusRead,
    /// DebateTalk's `/v1/models/recommend`, which calls a model and charges nothing.
    Recommend,
    Management,
}

#[derive(Clone, Copy, Debug)]
pub struct RateHeaders {
    pub limit: u64,
    pub remaining: u64,
    pub resets_at: Timestamp,
    pub seconds_left: u64,
}

impl RateHeaders {
    pub(super) fn new(limit: u64, used: u64, resets_at: Timestamp, now: Timestamp) -> Self {
        let seconds_left = resets_at.millis().saturating_sub(now.millis()).div_ceil(1000);
        Self { limit, remaining: limit.saturating_sub(used), resets_at, seconds_left }
    }

    /// `X-RateLimit-*`, whose reset is a Unix time, and `RateLimit-*`, whose reset is in seconds.
    pub fn add_to(&self, headers: &mut HeaderMap) {
        for (name, value) in [
            ("x-ratelimit-limit", self.limit),
            ("x-ratelimit-remaining", self.remaining),
            ("x-ratelimit-reset", self.resets_at.millis().div_ceil(1000)),
            ("ratelimit-limit", self.limit),
            ("ratelimit-remaining", self.remaining),
            ("ratelimit-reset", self.seconds_left),
        ] {
            headers.insert(name, value.into());
        }
    }
}

#[derive(Default)]
pub(super) struct Rates(Mutex<Windows>);

#[derive(Default)]
struct Windows {
    /// When each closes, and its count. Anonymous debates have no meter.
    open: HashMap<(Option<Meter>, Duration, String), (Timestamp, u64)>,
    cleared_at: Timestamp,
}

impl Rates {
    fn count(
        &self,
        meter: Option<Meter>,
        who: String,
        (limit, span): (Limit, Duration),
        now: Timestamp,
    ) -> Result<Option<RateHeaders>, Refusal> {
        let Limit(Some(limit)) = limit else { return Ok(None) };
        let mut windows = self.0.lock();
        if now > windows.cleared_at + MINUTE {
            windows.open.retain(|_, (closes_at, _)| *closes_at > now);
            windows.cleared_at = now;
        }
        let key = (meter, span, who);
        if windows.open.len() >= WINDOWS_MAX && !windows.open.contains_key(&key) {
            return Err(Refusal::Unavailable("The server has too many callers; try again later"));
        }
        let (closes_at, used) = windows.open.entry(key).or_default();
        if *closes_at <= now {
            (*closes_at, *used) = (now + span, 0);
        }
        if *used < limit {
            *used += 1;
            return Ok(Some(RateHeaders::new(limit, *used, *closes_at, now)));
        }
        let (kind, what) = match span {
            SECOND => ("burst", "requests a second"),
            MINUTE => ("minute", "requests a minute"),
            _ => ("hourly", "debates an hour without an account"),
        };
        let message = format!("Too many requests: the limit is {limit} {what}");
        Err(Refusal::limited(kind, message, *used, RateHeaders::new(limit, *used, *closes_at, now)))
    }
}

impl Accounts {
    /// Counts a request against its key, else its account, else its address. Returns the headers for its
    /// answer, or `None` if it has no limit, as a gateway has not.
    pub fn meter(&self, caller: &Caller, meter: Meter) -> Result<Option<RateHeaders>, Refusal> {
        let Some(who) = caller.counted_as() else { return Ok(None) };
        let (now, dissensus) = (self.now(), &self.config.dissensus_per_minute);
        let per_minute = match meter {
            Meter::Council => {
                self.rates.count(Some(meter), who.clone(), (caller.plan().per_second, SECOND), now)?;
                caller.plan().per_minute.0
            }
            Meter::Recommend => caller.plan().per_minute.0,
            Meter::DissensusValidate => Some(dissensus.validate),
            Meter::DissensusStream => Some(dissensus.stream),
            Meter::DissensusCard => Some(dissensus.card),
            Meter::DissensusRead => Some(dissensus.metrics),
            Meter::Management => caller.plan().per_minute.0.map(|limit| limit.max(MANAGEMENT_PER_MINUTE)),
        };
        self.rates.count(Some(meter), who, (Limit(per_minute), MINUTE), now)
    }

    pub(super) fn count_anonymous_debate(&self, caller: &Caller) -> Result<(), Refusal> {
        let who = caller.counted_as().unwrap_or_default();
        self.rates.count(None, who, (caller.plan().hourly, HOUR), self.now()).map(drop)
    }
}
