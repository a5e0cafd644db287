//! Limits each caller's requests. They are counted in memory, in fixed windows that open with the caller's
//! first request.
//!
//! `governor` is not used, because the dialects promise fixed windows: at most N requests until the time in
//! `X-RateLimit-Reset`. Its algorithm refills gradually, which would let nearly twice as many through in the
//! first window.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tollmesh_core::time::Timestamp;

use super::caller::Caller;
use super::config::DissensusRates;
use super::plans::Limit;
use crate::clock::Clock;
use crate::error::{ApiError, LimitKind, RateLimitStatus};

/// How often the windows that have closed are removed.
const CLEANUP_INTERVAL: Duration = Duration::from_secs(60);
/// While this many windows are open, new callers are refused. This bounds the limiter's memory.
const WINDOWS_MAX: usize = 500_000;
/// The lowest limit on the routes that manage an account.
const MANAGEMENT_PER_MINUTE: u64 = 1_200;

/// A group of routes whose requests are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RateBucket {
    /// All of AI Council's routes.
    Council,
    DissensusValidate,
    DissensusStream,
    DissensusCard,
    /// Dissensus's metrics, and its other routes that have no limit of their own.
    DissensusRead,
    /// DebateTalk's `/v1/models/recommend`.
    Recommend,
    Management,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Period {
    Second,
    Minute,
    Hour,
}

impl Period {
    fn duration(self) -> Duration {
        Duration::from_secs(match self {
            Self::Second => 1,
            Self::Minute => 60,
            Self::Hour => 3_600,
        })
    }
}

pub struct RateLimiter {
    clock: Clock,
    dissensus: DissensusRates,
    windows: Mutex<Windows>,
}

#[derive(Default)]
struct Windows {
    /// Each window's closing time and count, by bucket, period and caller. The bucket is `None` for the count
    /// of anonymous debates.
    open: HashMap<(Option<RateBucket>, Period, String), (Timestamp, u64)>,
    cleared_at: Timestamp,
}

impl RateLimiter {
    pub(super) fn new(clock: Clock, dissensus: DissensusRates) -> Self {
        Self { clock, dissensus, windows: Mutex::default() }
    }
    fn count(
        &self,
        bucket: Option<RateBucket>,
        key_owner: String,
        (limit, period): (Limit, Period),
        now: Timestamp,
    ) -> Result<Option<RateLimitStatus>, ApiError> {
        let Limit(Some(limit)) = limit else { return Ok(None) };
        let mut windows = self.windows.lock();
        if now > windows.cleared_at + CLEANUP_INTERVAL {
            windows.open.retain(|_, (closes_at, _)| *closes_at > now);
            windows.cleared_at = now;
        }
        let key = (bucket, period, key_owner);
        if windows.open.len() >= WINDOWS_MAX && !windows.open.contains_key(&key) {
            return Err(ApiError::Unavailable("The server has too many callers; try again later"));
        }
        let (closes_at, used) = windows.open.entry(key).or_default();
        if *closes_at <= now {
            (*closes_at, *used) = (now + period.duration(), 0);
        }
        if *used < limit {
            *used += 1;
            return Ok(Some(RateLimitStatus::new(limit, *used, *closes_at, now)));
        }
        let (kind, what) = match period {
            Period::Second => (LimitKind::Burst, "requests a second"),
            Period::Minute => (LimitKind::Minute, "requests a minute"),
            Period::Hour => (LimitKind::Hourly, "debates an hour without an account"),
        };
        let message = format!("Too many requests: the limit is {limit} {what}");
        Err(ApiError::rate_limited(kind, message, *used, RateLimitStatus::new(limit, *used, *closes_at, now)))
    }

    /// Counts one request, or refuses it. Returns the status for the response's headers, or `None` if this
    /// caller has no limit.
    pub fn count_request(
        &self,
        caller: &Caller,
        bucket: RateBucket,
    ) -> Result<Option<RateLimitStatus>, ApiError> {
        let Some(key_owner) = caller.rate_limit_key() else { return Ok(None) };
        let (now, dissensus) = (self.clock.now(), &self.dissensus);
        let per_minute = match bucket {
            RateBucket::Council => {
                self.count(Some(bucket), key_owner.clone(), (caller.plan().per_second, Period::Second), now)?;
                caller.plan().per_minute.0
            }
            RateBucket::Recommend => caller.plan().per_minute.0,
            RateBucket::DissensusValidate => Some(dissensus.validate),
            RateBucket::DissensusStream => Some(dissensus.stream),
            RateBucket::DissensusCard => Some(dissensus.card),
            RateBucket::DissensusRead => Some(dissensus.metrics),
            RateBucket::Management => {
                caller.plan().per_minute.0.map(|limit| limit.max(MANAGEMENT_PER_MINUTE))
            }
        };
        self.count(Some(bucket), key_owner, (Limit(per_minute), Period::Minute), now)
    }

    pub(super) fn count_anonymous_debate(&self, caller: &Caller) -> Result<(), ApiError> {
        let key_owner = caller.rate_limit_key().unwrap_or_default();
        self.count(None, key_owner, (caller.plan().hourly, Period::Hour), self.clock.now()).map(drop)
    }
}
