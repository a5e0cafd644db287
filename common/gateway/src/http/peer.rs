//! How often an address may call.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tollmesh_core::digest::FastMap;
pub use tollmesh_program::Peer;

const BURST: Duration = Duration::from_secs(2);
/// Past this many addresses within one burst's time, new ones are let through uncounted.
const ADDRESSES_MAX: usize = 200_000;

pub(super) struct RateLimit(Mutex<Book>);

struct Book {
    /// When each address will have its whole burst back.
    rested_at: FastMap<IpAddr, Instant>,
    cleared_at: Instant,
}

impl RateLimit {
    pub fn new() -> Self {
        Self(Mutex::new(Book { rested_at: FastMap::default(), cleared_at: Instant::now() }))
    }

    /// A rate of 0 is no limit.
    pub fn admits(&self, peer: Peer, per_second: u32, now: Instant) -> bool {
        let Some(cost) = Duration::from_secs(1).checked_div(per_second) else { return true };
        let (address, mut book) = (peer.subscriber(), self.0.lock());
        if now > book.cleared_at + BURST {
            book.rested_at.retain(|_, rested_at| *rested_at > now);
            book.cleared_at = now;
        }
        if book.rested_at.len() >= ADDRESSES_MAX && !book.rested_at.contains_key(&address) {
            return true;
        }
        let rested_at = book.rested_at.entry(address).or_insert(now);
        let next = now.max(*rested_at) + cost;
        if next <= now + BURST {
            *rested_at = next;
        }
        next <= now + BURST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(text: &str) -> Peer {
        Peer(text.parse().unwrap())
    }

    #[test]
    fn an_address_gets_its_burst_and_then_its_rate() {
        let (limit, start) = (RateLimit::new(), Instant::now());
        let admitted = |address, after| {
            let now = start + Duration::from_millis(after);
            (0..100).filter(|_| limit.admits(peer(address), 10, now)).count()
        };
        assert_eq!(admitted("2001:db8::1", 0), 20);
        assert_eq!(admitted("2001:db8::2", 500), 5);
        assert_eq!(admitted("2001:db8:1::1", 500), 20);
    }
}
