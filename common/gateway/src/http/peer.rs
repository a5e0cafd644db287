//! Who is calling, and how often.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use http::HeaderMap;
use ipnet::IpNet;
use parking_lot::Mutex;
use tollmesh_core::digest::FastMap;

const BURST: Duration = Duration::from_secs(2);
/// Past this many addresses within one burst's time, new ones are let through uncounted.
const ADDRESSES_MAX: usize = 200_000;

/// The caller's address. Routes find it among the request's extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer(pub IpAddr);

impl Peer {
    /// Reads `X-Forwarded-For` from the right, for as long as each hop is a trusted proxy.
    pub(super) fn of(socket: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Self {
        let is_trusted = |address: &IpAddr| trusted.iter().any(|range| range.contains(address));
        if !is_trusted(&socket) {
            return Self(socket);
        }
        let lists =
            headers.get_all("x-forwarded-for").iter().rev().map(|list| list.to_str().unwrap_or_default());
        let parse =
            |hop: &str| hop.parse::<IpAddr>().ok().or_else(|| Some(hop.parse::<SocketAddr>().ok()?.ip()));
        let mut peer = socket;
        for hop in lists.flat_map(|list| list.rsplit(',')).map_while(|hop| parse(hop.trim())) {
            peer = hop.to_canonical();
            if !is_trusted(&peer) {
                break;
            }
        }
        Self(peer)
    }
}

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

    fn admits_at(&self, Peer(address): Peer, cost: Duration, now: Instant) -> bool {
        // One subscriber has a whole /64.
        let address = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        };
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
    fn only_trusted_proxies_are_believed() {
        let headers = HeaderMap::from_iter([(
            "x-forwarded-for".parse().unwrap(),
            "6.6.6.6, 1.2.3.4:99, 10.0.0.2".parse().unwrap(),
        )]);
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        assert_eq!(Peer::of(peer("10.0.0.1").0, &headers, &trusted), peer("1.2.3.4"));
        assert_eq!(Peer::of(peer("5.5.5.5").0, &headers, &trusted), peer("5.5.5.5"));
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
