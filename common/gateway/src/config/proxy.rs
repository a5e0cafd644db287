//! The `[proxy]` table.

use serde::Deserialize;
use tollmesh_core::ports::Ports;
use tollmesh_core::setting;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProxyConfig {
    /// If it is false there is no `POST /proxy`, so callers reach only the targets.
    pub enabled: bool,
    /// Whether the gateway is also a standard forward proxy, which a balance's key pays.
    pub forward: bool,
    /// The ports that `CONNECT` may name. Any more would let callers speak mail or SSH from this address.
    #[serde(deserialize_with = "Ports::setting")]
    pub connect_ports: Ports,
    /// Tunnels and forwarded requests at once. One past it replaces an idle one, or gets 503 with nothing charged.
    pub connections: u64,
    /// Bytes that they hold for slow readers. Past it, a tunnel moves smaller pieces, and a request gets 503.
    #[serde(deserialize_with = "setting::size")]
    pub buffer_size: u64,
}

impl Default for ProxyConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            forward: false,
            connect_ports: Ports::Listed(vec![443]),
            connections: 4096,
            buffer_size: 256 << 20,
        }
    }
}

impl ProxyConfig {
    /// The first key whose value cannot work, and what was expected of it.
    pub(super) fn fault(&self) -> Option<(&'static str, &'static str)> {
        let few = (self.connections == 0).then_some(("connections", "expected more than 0"));
        few.or((self.buffer_size < 1 << 20).then_some(("buffer_size", "expected at least 1MiB")))
    }
}
