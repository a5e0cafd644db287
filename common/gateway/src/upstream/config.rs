//! The `[upstream]` table.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;
use tollmesh_core::hosts::Hosts;
use tollmesh_program::address::name_servers;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamConfig {
    pub allow_loopback: bool,
    #[serde(deserialize_with = "Hosts::setting")]
    pub allowed_hosts: Hosts,
    #[serde(deserialize_with = "Hosts::denied_setting")]
    pub denied_hosts: Hosts,
    /// Trusted beside the system's certificates.
    pub ca_file: Option<PathBuf>,
    /// In place of the system's.
    #[serde(deserialize_with = "name_servers")]
    pub name_servers: Vec<SocketAddr>,
}
