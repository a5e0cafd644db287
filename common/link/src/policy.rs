//! What a node's owner lets leave its address.
//!
//! A node sends its policy after its hello, where a release 1 coordinator does not look. That also announces that
//! it carries sealed requests. The node enforces the policy itself, and the coordinator only spares it the asking.

use serde::{Deserialize, Serialize};
use tollmesh_core::hosts::Hosts;
use tollmesh_core::outbound::Origin;
use tollmesh_core::ports::Ports;

use crate::message::{MalformedMessage, decode};

pub const POLICY_BYTES_MAX: u64 = 128 * 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub ports: Ports,
    pub denied_hosts: Hosts,
    pub allows_loopback: bool,
    /// Whether it carries the `CONNECT` tunnels of a forward proxy.
    pub tunnels: bool,
}

impl Policy {
    pub fn read(message: &[u8]) -> Result<Self, MalformedMessage> {
        let policy: Self = decode(message)?;
        let is_within_limits = policy.ports.is_within_limit() && policy.denied_hosts.is_within_limit();
        is_within_limits.then_some(policy).ok_or(MalformedMessage("it lists too many hosts or ports"))
    }

    /// False if the node is sure to decline. Only the node knows the addresses that a name has for it.
    pub fn may_allow(&self, origin: &Origin) -> bool {
        let is_loopback =
            origin.address().map_or(self.allows_loopback, |address| address.to_canonical().is_loopback());
        self.ports.allows(origin.port, is_loopback) && !self.denied_hosts.contains(&origin.host)
    }
}
