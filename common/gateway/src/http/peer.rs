//! How often an address may call.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tollmesh_core::digest::FastMap;
pub use tollmesh_program::Peer;

const BURST: Duration = Duration::from_secs(2);
/// Past this many addresses within one burst's time, new ones are let through uncounted.
const ADDRESSES_MAX: usize = 200_000;

pub(super) struct RateLimit {
    /// The time that one request uses up; `None` for no limit.
    cost: Option<Duration>,
    book: Mutex<Book>,
}

struct Book {
    /// When each address will have its whole burst back.
    rested_at: FastMap<IpAddr, Instant>,
    cleared_at: Instant,
}

impl RateLimit {
    pub fn new(per_second: u32) -> Self {
        let book = Book { rested_at: FastMap::default(), cleared_at: Instant::now() };
        Self { cost: Duration::from_secs(1).checked_div(per_second), book: Mutex::new(book) }
    }

    pub fn admits(&self, peer: Peer) -> bool {
        self.cost.is_none_or(|cost| self.admits_at(peer, cost, Instant::now()))
    }

    fn admits_at(&self, peer: Peer, cost: Duration, now: Instant) -> bool {
        let address = peer.subscriber();
        let mut book = self.book.lock();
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
        let (limit, start) = (RateLimit::new(10), Instant::now());
        let admitted = |address, after| {
            let now = start + Duration::from_millis(after);
            (0..100).filter(|_| limit.admits_at(peer(address), limit.cost.unwrap(), now)).count()
        };
        assert_eq!(admitted("2001:db8::1", 0), 20);
        assert_eq!(admitted("2001:db8::2", 500), 5);
        assert_eq!(admitted("2001:db8:1::1", 500), 20);
    }
}
