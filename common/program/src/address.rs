//! Addresses: as people write them, and the one to listen on.

use std::net::SocketAddr;

use anyhow::Context;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};
use tokio::net::{TcpListener, TcpSocket};

pub fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bind().with_context(|| format!("cannot listen on {address}"))
}

/// For config files and flags alike.
pub fn parse_socket_address(text: &str) -> Result<SocketAddr, String> {
    let address = text.trim().to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
    address.parse().map_err(|_| {
        format!("found {text:?}; expected an address and port such as \"127.0.0.1:8402\" or \"[::]:8402\"")
    })
}

pub fn socket_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    parse_socket_address(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn list<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    expected: &str,
    parse: fn(&str) -> Option<T>,
) -> Result<Vec<T>, D::Error> {
    let one = |text: &String| {
        parse(text.trim()).ok_or_else(|| de::Error::invalid_value(de::Unexpected::Str(text), &expected))
    };
    Vec::<String>::deserialize(deserializer)?.iter().map(one).collect()
}

pub fn ranges<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    list(deserializer, "an address or a range such as \"10.0.0.0/8\"", |text| {
        text.parse().ok().or_else(|| text.parse::<std::net::IpAddr>().ok().map(IpNet::from))
    })
}

pub fn name_servers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<SocketAddr>, D::Error> {
    list(deserializer, "an address, with a port if it is not 53", |text| {
        text.parse().ok().or_else(|| Some(SocketAddr::new(text.parse().ok()?, 53)))
    })
}
