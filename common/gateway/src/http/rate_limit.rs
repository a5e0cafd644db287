//! How often one address may call.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::{Clock, MonotonicClock, Reference};
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::HashMapStateStore;
use governor::{Quota, RateLimiter};
use parking_lot::Mutex;
use tollmesh_program::Peer;

/// An address may use this many seconds of its rate at once.
const BURST_SECONDS: NonZeroU32 = NonZeroU32::new(2).unwrap();
/// Past this many addresses within one burst's time, calls are let through uncounted.
const ADDRESSES_MAX: usize = 200_000;

#[derive(Default)]
pub(super) struct RateLimit<C: Clock = MonotonicClock> {
    clock: C,
    limiter: Mutex<Option<Limiter<C>>>,
}

struct Limiter<C: Clock> {
    per_second: NonZeroU32,
    buckets: RateLimiter<IpAddr, HashMapStateStore<IpAddr>, C, NoOpMiddleware<C::Instant>>,
    pruned_at: C::Instant,
}

impl<C: Clock + Clone> RateLimit<C> {
    /// A rate of 0 is no limit. When a reload changes the rate, every address starts afresh.
    pub fn admits(&self, peer: Peer, per_second: u32) -> bool {
        let Some(per_second) = NonZeroU32::new(per_second) else { return true };
        let (mut limiter, now) = (self.limiter.lock(), self.clock.now());
        limiter.take_if(|limiter| limiter.per_second != per_second);
        let limiter = limiter.get_or_insert_with(|| {
            let quota = Quota::per_second(per_second).allow_burst(per_second.saturating_mul(BURST_SECONDS));
            Limiter {
                per_second,
                buckets: RateLimiter::hashmap_with_clock(quota, self.clock.clone()),
                pruned_at: now,
            }
        });
        if Duration::from(now.duration_since(limiter.pruned_at)).as_secs() >= u64::from(BURST_SECONDS.get()) {
            limiter.buckets.retain_recent();
            limiter.pruned_at = now;
        }
        limiter.buckets.len() >= ADDRESSES_MAX || limiter.buckets.check_key(&peer.subscriber()).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use governor::clock::FakeRelativeClock;

    use super::*;

    #[test]
    fn an_address_gets_its_burst_and_then_its_rate() {
        let limit = RateLimit::<FakeRelativeClock>::default();
        let admitted =
            |address: &str| (0..100).filter(|_| limit.admits(Peer(address.parse().unwrap()), 10)).count();
        assert_eq!(admitted("2001:db8::1"), 20);
        limit.clock.advance(Duration::from_millis(500));
        assert_eq!(admitted("2001:db8::2"), 5);
        assert_eq!(admitted("2001:db8:1::1"), 20);
    }
}
