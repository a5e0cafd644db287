//! How long a reply is kept, whom it serves, and which of a key's replies stay.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::{Array, SmallVec};

use super::Outcome;
use crate::order::{RequestOrder, Service};
use crate::time::Timestamp;

/// Long enough for late replicas, and short enough that a passing fault is not served for minutes.
const FAILURE_PIN: Duration = Duration::from_secs(5);
const UNKNOWN_PIN: Duration = Duration::from_secs(600);
const IDEMPOTENT_PIN: Duration = Duration::from_secs(86_400);
const REPLIES_PER_KEY_MAX: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Freshness {
    pub recorded_at: Timestamp,
    /// In milliseconds from `recorded_at`: for this long it serves every caller, whatever its TTL.
    pinned: u32,
    /// Likewise: for this long it serves callers who accept its age.
    kept: u32,
    success: bool,
    /// A target failed, so the run's money has gone back.
    pub credited: bool,
}

fn millis(span: Duration) -> u32 {
    span.as_millis().try_into().unwrap_or(u32::MAX)
}

impl Freshness {
    pub fn of(outcome: &Outcome, order: &RequestOrder, now: Timestamp) -> Self {
        let status = match outcome {
            Outcome::Answered { answer, .. } => answer.status,
            Outcome::NotKept => 200,
            Outcome::TooLarge | Outcome::Unknown | Outcome::CutShort | Outcome::Unreachable => 502,
        };
        let success = (200..300).contains(&status);
        let is_whole = matches!(outcome, Outcome::Answered { .. });
        let credited = match order.service {
            Service::Proxy => false,
            Service::Target | Service::Relayed => status >= 400 && *outcome != Outcome::CutShort,
            Service::Resent => (400..500).contains(&status),
        };
        let is_repeatable = order.safe || !outcome.may_have_taken_effect();
        let (pinned, kept) = if order.service == Service::Relayed && status >= 400 && is_repeatable {
            (Duration::ZERO, 0)
        } else if credited && !order.safe && order.content.is_none() {
            (if is_whole { FAILURE_PIN } else { UNKNOWN_PIN }, 0)
        } else if (status == 429 && !credited) || (order.safe && !success) {
            (FAILURE_PIN, 0)
        } else if !order.safe && order.content.is_some() {
            (IDEMPOTENT_PIN, 0)
        } else if matches!(outcome, Outcome::Unknown | Outcome::CutShort) {
            (UNKNOWN_PIN, order.ttl_millis)
        } else {
            (Duration::ZERO, order.ttl_millis)
        };
        Self { recorded_at: now, pinned: millis(pinned), kept, success, credited }
    }

    /// A refresh never shortens an entry's life, so a success lives as long as any that it displaces.
    #[must_use]
    pub fn outliving(mut self, displaced: impl IntoIterator<Item = Self>) -> Self {
        if self.success {
            for old in displaced.into_iter().filter(|old| old.kept > 0) {
                self.kept = self.kept.max(millis(old.after(old.kept).since(self.recorded_at)));
            }
        }
        self
    }

    /// For that long it serves every caller, whatever its TTL.
    #[must_use]
    pub fn pinned_for_at_least(self, span: Duration) -> Self {
        Self { pinned: self.pinned.max(millis(span)), ..self }
    }

    pub fn is_success(self) -> bool {
        self.success
    }

    fn after(self, millis: u32) -> Timestamp {
        self.recorded_at + Duration::from_millis(millis.into())
    }

    pub fn ends(self) -> Timestamp {
        self.after(self.pinned.max(self.kept))
    }

    /// Judged at the caller's arrival, so a reply recorded while it waited serves it even at a TTL of 0.
    pub fn serves(self, arrived: Timestamp, ttl: Duration) -> bool {
        arrived < self.after(self.pinned.max(self.kept.min(millis(ttl))))
    }
}

/// Adds a key's newest reply to its others, oldest first, and returns those that no longer serve it.
///
/// A success displaces them all. Until there is one, the first serves all who accept it.
pub fn add_to_serving<A: Array>(
    serving: &mut SmallVec<A>,
    new: A::Item,
    freshness: impl Fn(&A::Item) -> Freshness,
) -> Vec<A::Item> {
    let newest = freshness(&new);
    let mut displaced = Vec::new();
    for old in std::mem::take(serving) {
        if newest.success || freshness(&old).ends() <= newest.recorded_at {
            displaced.push(old)
        } else {
            serving.push(old)
        }
    }
    if serving.len() == REPLIES_PER_KEY_MAX {
        displaced.push(serving.remove(1));
    }
    serving.push(new);
    displaced
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest::Digest;
    use crate::key::RequestKey;
    use crate::reply::Answer;

    fn at(seconds: u64) -> Timestamp {
        Timestamp::from_millis(seconds * 1000)
    }

    fn freshness(status: Option<u16>, safe: bool, idempotent: bool, ttl: u32, now: u64) -> Freshness {
        life_in(Service::Proxy, status, safe, idempotent, ttl, now)
    }

    fn life_in(
        service: Service,
        status: Option<u16>,
        safe: bool,
        idempotent: bool,
        ttl: u32,
        now: u64,
    ) -> Freshness {
        let outcome = status.map_or(Outcome::Unknown, |status| Outcome::Answered {
            answer: Answer { status, reason: None, headers: Default::default(), body: Default::default() },
            node: None,
        });
        let content = idempotent.then(|| Box::new(Digest([1; 32])));
        let order =
            RequestOrder { key: RequestKey(Digest([0; 32])), content, ttl_millis: ttl * 1000, safe, service };
        Freshness::of(&outcome, &order, at(now))
    }

    #[test]
    fn each_outcome_is_kept_and_pinned_for_its_time() {
        for (status, safe, idempotent, pinned, ends) in [
            (Some(200), true, false, 0, 900),
            (Some(200), true, true, 0, 900),
            (Some(500), true, false, 5, 5),
            (Some(500), false, false, 0, 900),
            (Some(429), false, true, 5, 5),
            (Some(500), false, true, 86_400, 86_400),
            (None, false, false, 600, 900),
            (None, false, true, 86_400, 86_400),
        ] {
            let freshness = freshness(status, safe, idempotent, 900, 10);
            assert_eq!(freshness.ends(), at(10 + ends), "{status:?}");
            assert!(
                freshness.serves(at(9 + pinned), Duration::ZERO)
                    && !freshness.serves(at(10 + pinned), Duration::ZERO)
            );
        }
    }

    #[test]
    fn a_targets_failure_is_credited_and_kept_for_its_time() {
        for (service, status, safe, keyed, credited, ends) in [
            (Service::Target, Some(200), false, false, false, 900),
            (Service::Target, Some(399), false, false, false, 900),
            (Service::Target, Some(400), false, false, true, 5),
            (Service::Target, Some(503), true, true, true, 5),
            (Service::Target, None, true, false, true, 5),
            (Service::Target, None, false, false, true, 600),
            (Service::Target, Some(429), false, true, true, 86_400),
            (Service::Target, None, false, true, true, 86_400),
            (Service::Resent, Some(404), false, false, true, 5),
            (Service::Resent, Some(200), false, false, false, 900),
        ] {
            let freshness = life_in(service, status, safe, keyed, 900, 0);
            assert_eq!(
                (freshness.credited, freshness.ends()),
                (credited, at(ends)),
                "{service:?} {status:?}"
            );
        }
    }

    #[test]
    fn a_caller_gets_no_reply_older_than_it_accepts() {
        let freshness = freshness(Some(200), true, false, 300, 0);
        assert!(freshness.serves(at(59), Duration::from_secs(60)));
        assert!(!freshness.serves(at(60), Duration::from_secs(60)));
        assert!(!freshness.serves(at(300), Duration::from_secs(900)));
    }

    #[test]
    fn only_a_success_displaces_the_first_reply_and_it_lives_as_long() {
        let first = freshness(Some(200), false, false, 300, 0);
        let mut serving = SmallVec::<[Freshness; 1]>::from([first]);
        for now in 1..10 {
            add_to_serving(&mut serving, freshness(Some(500), false, false, 60, now), |freshness| *freshness);
        }
        assert_eq!((serving.len(), serving[0], serving[2].recorded_at), (3, first, at(9)));
        let refreshed = freshness(Some(200), false, false, 0, 20).outliving(serving.iter().copied());
        assert_eq!(add_to_serving(&mut serving, refreshed, |freshness| *freshness).len(), 3);
        assert_eq!((serving.len(), serving[0].ends()), (1, at(300)));
    }
}
