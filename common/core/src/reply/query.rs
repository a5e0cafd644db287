//! What a caller asks of the stored replies, and whether a later write has outdated one.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Freshness;
use crate::digest::Digest;
use crate::key::{Idempotency, RequestKey, UrlKey};
use crate::order::RunId;
use crate::time::Timestamp;

/// For this long after its reply, a repeat of a superseded write may be a late replica, and is refused.
/// After that it is taken for a new write.
const LATE_REPLICAS: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct ReplyQuery {
    pub key: RequestKey,
    pub url: UrlKey,
    pub safe: bool,
    pub idempotency: Option<Idempotency>,
    /// The age of the oldest reply that the caller accepts.
    pub ttl: Duration,
    pub arrived: Timestamp,
    /// Reads whose runs are numbered up to this began before the URL was last written, and are out of date.
    pub stale_through: RunId,
    /// The content of a PUT, PATCH or DELETE that has no idempotency key, which another write can supersede.
    pub supersedable: Option<Digest>,
}

/// The last write to a URL that may have taken effect. This is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UrlWrite {
    /// The write's own run. A session's request and a free route have none.
    pub run: Option<RunId>,
    /// The digest of the request, which tells a different write from the same one.
    pub content: Digest,
    pub at: Timestamp,
    /// Until then a stored write may need this record, to learn that it was superseded.
    pub needed_until: Timestamp,
}

/// What a stored reply means for a caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Match {
    Serves,
    /// It is too old or out of date, so the request runs again.
    Unusable,
    /// Its idempotency key was used for a different request.
    Conflict,
    Superseded,
}

impl ReplyQuery {
    /// The same question about another key.
    #[must_use]
    pub fn at(self, key: RequestKey) -> Self {
        Self { key, ..self }
    }

    /// Whether this request misuses an idempotency key that was first used for `content`.
    pub fn conflicts_with(&self, content: Option<Digest>) -> bool {
        self.idempotency.is_some_and(|own| own.conflicts_with(content))
    }

    /// A read under an idempotency key never goes stale, since its caller asked for the same reply each time.
    pub fn is_stale(&self, run: RunId) -> bool {
        self.safe && self.idempotency.is_none() && run <= self.stale_through
    }

    /// Judges the reply of `run`. `last_write` is asked only for a write that can be superseded.
    pub fn judge(
        &self,
        run: RunId,
        freshness: Freshness,
        content: Option<Digest>,
        last_write: impl FnOnce() -> Option<UrlWrite>,
    ) -> Match {
        if freshness.ends() <= self.arrived {
            return Match::Unusable;
        }
        if self.conflicts_with(content) {
            return Match::Conflict;
        }
        if !freshness.serves(self.arrived, self.ttl) || self.is_stale(run) {
            return Match::Unusable;
        }
        // A caller that was already waiting for this reply is one of its replicas, whatever came later.
        let Some(own_content) = self.supersedable.filter(|_| freshness.recorded_at <= self.arrived) else {
            return Match::Serves;
        };
        // A success was itself the URL's last write, so any other record is later, whatever the clocks say.
        let is_later = |write: &UrlWrite| freshness.is_success() || freshness.recorded_at <= write.at;
        let is_different = |write: &UrlWrite| write.run != Some(run) && write.content != own_content;
        match last_write().filter(|write| is_different(write) && is_later(write)) {
            None => Match::Serves,
            Some(_) if self.arrived < freshness.recorded_at + LATE_REPLICAS => Match::Superseded,
            Some(_) => Match::Unusable,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reply::{Answer, Outcome};
    use crate::run::{RequestOrder, Service};

    const A: Digest = Digest([1; 32]);
    const B: Digest = Digest([2; 32]);

    fn at(seconds: u64) -> Timestamp {
        Timestamp::from_millis(seconds * 1000)
    }

    /// Recorded at 100 seconds, and kept for 300.
    fn freshness(status: u16) -> Freshness {
        let answer = Answer { status, reason: None, headers: Default::default(), body: Default::default() };
        let (key, service) = (RequestKey(A), Service::Proxy);
        let order = RequestOrder { key, content: None, ttl_millis: 300_000, safe: false, service };
        Freshness::of(&Outcome::Answered { answer, node: None }, &order, at(100))
    }

    fn put_a(arrived: u64) -> ReplyQuery {
        ReplyQuery {
            key: RequestKey(A),
            url: UrlKey::default(),
            safe: false,
            idempotency: None,
            ttl: Duration::from_secs(300),
            arrived: at(arrived),
            stale_through: RunId(0),
            supersedable: Some(A),
        }
    }

    #[test]
    fn a_different_later_write_supersedes_for_a_minute_and_then_makes_way() {
        for (status, (content, run, written), arrived, expected) in [
            (200, (A, 1, 100), 110, Match::Serves),
            (200, (A, 2, 105), 110, Match::Serves),
            (200, (B, 1, 100), 110, Match::Serves),
            (200, (B, 2, 105), 99, Match::Serves),
            (200, (B, 2, 105), 159, Match::Superseded),
            (200, (B, 2, 90), 110, Match::Superseded),
            (200, (B, 2, 105), 160, Match::Unusable),
            (500, (B, 2, 90), 110, Match::Serves),
            (500, (B, 2, 105), 110, Match::Superseded),
        ] {
            let write = UrlWrite { run: Some(RunId(run)), content, at: at(written), needed_until: at(0) };
            let found = put_a(arrived).judge(RunId(1), freshness(status), None, || Some(write));
            assert_eq!(found, expected, "{status} {write:?} at {arrived}");
        }
    }

    #[test]
    fn a_write_ends_the_reads_that_began_before_it_unless_they_have_an_idempotency_key() {
        let read = ReplyQuery { safe: true, supersedable: None, stale_through: RunId(5), ..put_a(110) };
        assert_eq!(read.judge(RunId(5), freshness(200), None, || None), Match::Unusable);
        assert_eq!(read.judge(RunId(6), freshness(200), None, || None), Match::Serves);
        let keyed = ReplyQuery { idempotency: Some(Idempotency { content: A, takes_first: false }), ..read };
        assert_eq!(keyed.judge(RunId(5), freshness(200), Some(A), || None), Match::Serves);
    }
}
