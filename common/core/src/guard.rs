//! Which addresses a caller may reach through us: the public ones.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

#[derive(Clone, Copy, Debug, Default)]
pub struct Guard {
    pub allow_loopback: bool,
}

impl Guard {
    pub fn allows(self, address: IpAddr) -> bool {
        match address.to_canonical() {
            address if address.is_loopback() => self.allow_loopback,
            IpAddr::V4(address) => is_public_v4(address),
            IpAddr::V6(address) => is_public_v6(address),
        }
    }
}

/// Whether a public address is on the network of a machine that has the address `own`. With IPv6, the devices of a home
/// or an office have public addresses in one /64, and only a firewall keeps strangers from them.
pub fn is_beside(address: IpAddr, own: IpAddr) -> bool {
    match (address.to_canonical(), own.to_canonical()) {
        (address, _) if address.is_loopback() => false,
        (IpAddr::V6(address), IpAddr::V6(own)) => address.to_bits() >> 64 == own.to_bits() >> 64,
        (address, own) => address == own,
    }
}

const fn v4(octets: [u8; 4], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_bits(u32::from_be_bytes(octets)), prefix)
}

const fn v6(first: u16, second: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), prefix)
}

const RESERVED_V4: [Ipv4Net; 15] = [
    v4([0, 0, 0, 0], 8),
    v4([10, 0, 0, 0], 8),
    v4([100, 64, 0, 0], 10),
    v4([127, 0, 0, 0], 8),
    // Azure's host agent: in public space, but it only ever answers from inside a machine.
    v4([168, 63, 129, 16], 32),
    v4([169, 254, 0, 0], 16),
    v4([172, 16, 0, 0], 12),
    v4([192, 0, 0, 0], 24),
    v4([192, 0, 2, 0], 24),
    v4([192, 88, 99, 0], 24),
    v4([192, 168, 0, 0], 16),
    v4([198, 18, 0, 0], 15),
    v4([198, 51, 100, 0], 24),
    v4([203, 0, 113, 0], 24),
    v4([224, 0, 0, 0], 3),
];

const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
/// Protocol assignments (Teredo among them), documentation, 6to4, and documentation again.
const RESERVED_V6: [Ipv6Net; 4] =
    [v6(0x2001, 0, 23), v6(0x2001, 0xdb8, 32), v6(0x2002, 0, 16), v6(0x3fff, 0, 20)];

fn is_public_v4(address: Ipv4Addr) -> bool {
    !RESERVED_V4.iter().any(|range| range.contains(&address))
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    if NAT64.contains(&address) {
        return is_public_v4(Ipv4Addr::from_bits(address.to_bits() as u32));
    }
    GLOBAL_UNICAST.contains(&address) && !RESERVED_V6.iter().any(|range| range.contains(&address))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(allow_loopback: bool, address: &str) -> bool {
        Guard { allow_loopback }.allows(address.parse().unwrap())
    }

    #[test]
    fn public_addresses_pass() {
        let public = "1.1.1.1 100.63.255.255 172.32.0.1 223.255.255.255 2606:4700::1111 ::ffff:8.8.8.8 \
                      64:ff9b::808:808 2001:4860::1";
        for address in public.split_whitespace() {
            assert!(allows(false, address), "{address}");
        }
    }

    #[test]
    fn other_addresses_never_pass_however_they_are_wrapped() {
        let others = "0.0.0.0 10.0.0.1 100.100.100.200 169.254.169.254 172.31.255.255 192.168.1.1 198.19.0.1 \
                      168.63.129.16 224.0.0.1 255.255.255.255 :: fe80::1 fd00:ec2::254 ff02::1 ::10.0.0.1 \
                      ::ffff:10.0.0.1 64:ff9b::a00:1 64:ff9b::7f00:1 64:ff9b:1::1 2002:a00:1:: 2001::1 2001:db8::1";
        for address in others.split_whitespace() {
            assert!(!allows(true, address), "{address}");
        }
    }

    #[test]
    fn a_machines_own_address_and_its_ipv6_network_are_beside_it() {
        for (address, own, expected) in [
            ("8.8.8.8", "8.8.8.8", true),
            ("::ffff:8.8.8.8", "8.8.8.8", true),
            ("8.8.8.9", "8.8.8.8", false),
            ("2606:4700:1:2::1", "2606:4700:1:2:a:b:c:d", true),
            ("2606:4700:1:3::1", "2606:4700:1:2:a:b:c:d", false),
            ("127.0.0.1", "127.0.0.1", false),
            ("::1", "::1", false),
        ] {
            assert_eq!(is_beside(address.parse().unwrap(), own.parse().unwrap()), expected, "{address}");
        }
    }

    #[test]
    fn loopback_passes_only_when_allowed() {
        for address in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"] {
            assert!(allows(true, address) && !allows(false, address), "{address}");
        }
    }
}
