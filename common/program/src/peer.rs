//! Who is calling.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;
use tollmesh_core::shares::CallerId;

/// The caller's address. Routes find it among the request's extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer(pub IpAddr);

impl Peer {
    /// Reads `X-Forwarded-For` from the right, for as long as each hop is a trusted proxy.
    pub fn of(socket: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Self {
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

    /// Whose share of each limit it uses, until a payer or an account is known.
    pub fn caller(self) -> CallerId {
        CallerId::of(self.subscriber())
    }

    /// What a rate is counted against: one subscriber has a whole /64.
    pub fn subscriber(self) -> IpAddr {
        match self.0 {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        }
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
}
