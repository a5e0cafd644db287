//! The tables that only a coordinator's config has.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use hickory_proto::rr::Name;
use serde::{Deserialize, Deserializer, de};
use tollmesh_core::outbound::Trust;
use tollmesh_core::setting;
use tollmesh_gateway::config::{ConfigFile, socket_address};

/// A name is at most 253 characters, and a node's takes 13 of them.
const ZONE_CHARACTERS_MAX: usize = 240;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub(crate) nodes: Nodes,
    pub dns: Dns,
    /// Under `tollmesh dev`, whose own nodes may read harmless requests to loopback.
    #[serde(skip)]
    pub is_dev: bool,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Nodes {
    #[serde(deserialize_with = "setting::duration")]
    pub heartbeat_interval: Duration,
    /// For a request that looks harmless and says nothing of trust.
    pub default_trust: Trust,
    /// For the nodes that join from now on.
    pub earnings_percent: u64,
    /// A join past it gets 503, uncharged.
    pub max_nodes: usize,
    /// Joins that are benchmarked at once. One past it replaces an older one, or gets 503, uncharged.
    pub joins: NonZeroU64,
    /// Links whose handshake is under way. One past it replaces an older one, whose node dials again.
    pub handshakes: NonZeroU64,
}

impl Default for Nodes {
    fn default() -> Self {
        Self {
            heartbeat_interval: Duration::from_secs(300),
            default_trust: Trust::Sealed,
            earnings_percent: 80,
            max_nodes: 10_000,
            joins: const { NonZeroU64::new(64).unwrap() },
            handshakes: const { NonZeroU64::new(1024).unwrap() },
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dns {
    /// Lower-cased, with no last dot.
    #[serde(deserialize_with = "zone")]
    pub(crate) zone: String,
    #[serde(deserialize_with = "some_address")]
    pub listen: Option<SocketAddr>,
    /// TCP connections to `listen`. One past it replaces an older one, or is closed at once.
    pub(crate) connections: NonZeroU64,
    pub(crate) name_servers: Vec<String>,
    /// Of those name servers that are inside the zone, if they are not this machine's own.
    pub(crate) addresses: Vec<IpAddr>,
    #[serde(deserialize_with = "setting::duration")]
    pub(crate) ttl: Duration,
    pub update: Option<Update>,
}

impl Default for Dns {
    fn default() -> Self {
        let (zone, ttl) = ("tollmesh.test".into(), Duration::from_secs(60));
        Self {
            zone,
            listen: None,
            connections: const { NonZeroU64::new(256).unwrap() },
            name_servers: Vec::new(),
            addresses: Vec::new(),
            ttl,
            update: None,
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Update {
    #[serde(deserialize_with = "socket_address")]
    pub(crate) server: SocketAddr,
    pub(crate) key_name: String,
    pub(crate) key_file: PathBuf,
    pub(crate) algorithm: Option<String>,
}

impl Settings {
    pub const TABLES: [&str; 2] = ["nodes", "dns"];

    /// Tells the gateway what part of each price goes to a node, since that part cannot pay for a fee.
    pub fn apply_to(&self, config: &mut tollmesh_gateway::config::Config) {
        config.payments.node_percent = self.nodes.earnings_percent;
    }

    pub fn read(file: &ConfigFile) -> anyhow::Result<Self> {
        let mut settings: Self = file.read(|table| Self::TABLES.contains(&table))?;
        let Self { nodes, dns, .. } = &mut settings;
        let faults = [
            (nodes.earnings_percent > 100, "nodes.earnings_percent", "is out of range; expected 0 to 100"),
            (
                nodes.heartbeat_interval.subsec_nanos() != 0,
                "nodes.heartbeat_interval",
                "is out of range; expected whole seconds",
            ),
            (
                dns.listen.is_some() && dns.update.is_some(),
                "dns.listen",
                "is set beside dns.update; expected only one of the two",
            ),
            (
                dns.name_servers.iter().any(|server| dns_name(server).is_none()),
                "dns.name_servers",
                "has something that is no name; expected names such as \"ns1.example.com\"",
            ),
        ];
        if let Some((_, key, message)) = faults.into_iter().find(|(is_wrong, ..)| *is_wrong) {
            return Err(file.error(key, message));
        }
        if let Some(update) = &mut dns.update {
            update.key_file = file.folder().join(&update.key_file);
        }
        Ok(settings)
    }
}

/// A full name, whether or not it was written with its last dot.
pub(crate) fn dns_name(text: &str) -> Option<Name> {
    let text = text.trim().trim_end_matches('.');
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    Name::from_ascii(format!("{}.", text.to_ascii_lowercase()))
        .ok()
        .filter(|name| is_plain && !name.is_root())
}

fn zone<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = String::deserialize(deserializer)?;
    let zone = text.trim().trim_end_matches('.').to_ascii_lowercase();
    if dns_name(&zone).is_none() || zone.len() > ZONE_CHARACTERS_MAX {
        let expected = &"a DNS name in ASCII, such as \"nodes.example.com\"";
        return Err(de::Error::invalid_value(de::Unexpected::Str(&text), expected));
    }
    Ok(zone)
}

fn some_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SocketAddr>, D::Error> {
    socket_address(deserializer).map(Some)
}
