//! What the debate server is configured with.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Deserialize;
use tollmesh_program::ConfigFile;
use tollmesh_program::address::{ranges, socket_address};

use crate::accounts::{AccountsConfig, Plans};

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "socket_address")]
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    #[serde(deserialize_with = "ranges")]
    pub trusted_proxies: Vec<IpNet>,
    pub upstream: UpstreamConfig,
    pub accounts: AccountsConfig,
    pub plans: Plans,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamConfig {
    /// Lets webhooks reach loopback. Under `dev` it follows the gateway's key of the same name.
    pub allow_loopback: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8403).into(),
            data_dir: tollmesh_program::DATA_DIR.into(),
            trusted_proxies: Vec::new(),
            upstream: UpstreamConfig::default(),
            accounts: AccountsConfig::default(),
            plans: Plans::default(),
        }
    }
}

impl Config {
    /// Makes paths relative to the file's folder, and checks what no one key shows. `prefix` is where
    /// these keys are in `file`: `""`, or a table such as `"debate."`.
    pub fn prepare(&mut self, file: &ConfigFile, prefix: &str) -> anyhow::Result<()> {
        self.data_dir = file.folder().join(&self.data_dir);
        self.accounts.prepare(file, prefix, &self.plans)
    }

    /// Gives `dev`'s values to the account keys that `file` leaves out, and a service key if it names none.
    pub fn fill_accounts_for_dev(&mut self, file: &ConfigFile, prefix: &str) {
        let leaves_out = |key: &str| !file.sets(&format!("{prefix}{key}"));
        self.accounts.fill_for_dev(&leaves_out);
        self.plans.fill_for_dev(&leaves_out);
    }
}
