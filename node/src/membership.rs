//! The `[node]` table: which coordinator a node works for, and on what terms.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use tollmesh_core::ports::Ports;
use tollmesh_core::setting;
use tollmesh_gateway::config::{Config, ConfigFile};
use tollmesh_link::{Algorithm, NO_ADDRESS, Policy, PublicKey, Rewards, SecretKey, TUNNELS_MAX, rewards};
use url::Url;

const JOBS_DEFAULT: u32 = 1024;
const JOBS_MAX: u32 = 1_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    coordinator: String,
    coordinator_key: String,
    key_file: Option<PathBuf>,
    contact: String,
    evm_address: Option<String>,
    solana_address: Option<String>,
    icp_address: Option<String>,
    region: Option<String>,
    ipv6: Option<Ipv6Addr>,
    ipv4: Option<Ipv4Addr>,
    port: Option<u16>,
    max_jobs: Option<u32>,
    max_relays: Option<u32>,
    #[serde(default, deserialize_with = "Ports::setting")]
    ports: Ports,
    #[serde(default)]
    tunnels: bool,
    #[serde(default, deserialize_with = "some_size")]
    bandwidth: Option<u64>,
}

fn some_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    setting::size(deserializer).map(Some)
}

#[derive(Clone)]
pub struct Membership {
    pub coordinator: Url,
    pub coordinator_key: PublicKey,
    pub key: SecretKey,
    pub rewards: Rewards,
    pub contact: String,
    pub region: Option<String>,
    /// These three are where the world reaches the node, if that is not where it listens.
    pub ipv6: Option<Ipv6Addr>,
    pub ipv4: Option<Ipv4Addr>,
    pub port: Option<u16>,
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) max_jobs: u32,
    pub(crate) max_relays: u32,
    ports: Ports,
    tunnels: bool,
    /// Bytes a second.
    pub(crate) bandwidth: Option<u64>,
}

impl Membership {
    pub const TABLE: &str = "node";

    /// With the default limits, and no address but the one that it listens on.
    pub fn new(
        coordinator: Url,
        coordinator_key: PublicKey,
        key: SecretKey,
        rewards: Rewards,
        contact: &str,
    ) -> Self {
        Self {
            coordinator,
            coordinator_key,
            key,
            rewards,
            contact: contact.to_owned(),
            region: None,
            ipv6: None,
            ipv4: None,
            port: None,
            key_file: None,
            max_jobs: JOBS_DEFAULT,
            max_relays: TUNNELS_MAX,
            ports: Ports::default(),
            tunnels: false,
            bandwidth: None,
        }
    }

    /// `None` for a node that works for no coordinator.
    pub fn read(file: &ConfigFile) -> anyhow::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Root {
            node: Option<Table>,
        }
        let Some(table) = file.read::<Root>(|name| name == Self::TABLE)?.node else { return Ok(None) };
        let error = |key: &str, message: &str| file.error(&format!("node.{key}"), message);
        let coordinator = coordinator_url(&table.coordinator)
            .map_err(|expected| error("coordinator", &format!("is no base URL; {expected}")))?;
        let coordinator_key = PublicKey::from_hex(&table.coordinator_key).ok_or_else(|| {
            error("coordinator_key", "is no key; expected the 64 hex digits that the coordinator logs")
        })?;
        let [evm, solana] =
            [&table.evm_address, &table.solana_address].map(|it| it.as_deref().unwrap_or(NO_ADDRESS));
        let rewards = rewards(evm, solana, table.icp_address.as_deref())
            .map_err(|(key, message)| error(key, message))?;
        let (max_jobs, max_relays) =
            (table.max_jobs.unwrap_or(JOBS_DEFAULT), table.max_relays.unwrap_or(TUNNELS_MAX));
        let ranges = [
            ("max_jobs", (1..=JOBS_MAX).contains(&max_jobs), format!("1 to {JOBS_MAX}")),
            ("max_relays", max_relays <= TUNNELS_MAX, format!("0 to {TUNNELS_MAX}")),
            ("bandwidth", table.bandwidth != Some(0), "more than 0; leave it out for no limit".into()),
            ("port", table.port != Some(0), "1 to 65535".into()),
        ];
        if let Some((key, _, expected)) = ranges.iter().find(|(_, is_good, _)| !is_good) {
            return Err(error(key, &format!("is out of range; expected {expected}")));
        }
        let key_file = file.folder().join(table.key_file.unwrap_or_else(|| "node.key".into()));
        let key = read_key(&key_file).context("node.key_file")?;
        Ok(Some(Self {
            region: table.region,
            ipv6: table.ipv6,
            ipv4: table.ipv4,
            port: table.port,
            key_file: Some(key_file),
            max_jobs,
            max_relays,
            ports: table.ports,
            tunnels: table.tunnels,
            bandwidth: table.bandwidth,
            ..Self::new(coordinator, coordinator_key, key, rewards, &table.contact)
        }))
    }

    pub fn policy(&self, config: &Config) -> Policy {
        Policy {
            ports: self.ports.clone(),
            denied_hosts: config.upstream.denied_hosts.clone(),
            allows_loopback: config.upstream.allow_loopback,
            tunnels: self.tunnels,
        }
    }

    /// The body of `POST /node/join`, for a node that listens on `address`.
    pub fn form(&self, address: SocketAddr) -> Value {
        let (mut ipv6, mut ipv4, port) = (self.ipv6, self.ipv4, self.port.unwrap_or(address.port()));
        match address.ip() {
            own if own.is_unspecified() => {}
            IpAddr::V6(own) => ipv6 = ipv6.or(Some(own)),
            IpAddr::V4(own) => ipv4 = ipv4.or(Some(own)),
        }
        let host = ipv4.map(IpAddr::from).or(ipv6.map(IpAddr::from)).unwrap_or(address.ip());
        json!({
            "pubkey_pem": self.key.public_pem(),
            "alg": self.key.public().algorithm(),
            "ipv6": ipv6.unwrap_or(Ipv6Addr::UNSPECIFIED),
            "ipv4": ipv4,
            "port": port,
            "test_endpoint": format!("http://{}/health", SocketAddr::new(host, port)),
            "contact": self.contact,
            "region": self.region,
            "evm_address": self.rewards.written()[0],
            "solana_address": self.rewards.written()[1],
            "icp_address": self.rewards.icp,
        })
    }

    /// Held by the one process that links with this key. `None` if another has it.
    pub(crate) fn try_lock(path: &Path) -> anyhow::Result<Option<File>> {
        let file = File::open(path).with_context(|| path.display().to_string())?;
        Ok(file.try_lock().is_ok().then_some(file))
    }
}

pub(crate) fn coordinator_url(text: &str) -> Result<Url, &'static str> {
    let url = text.trim().parse::<Url>().ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.filter(|url| url.query().is_none() && url.username().is_empty())
        .ok_or("expected an http or https URL such as \"https://proxy.example.com\"")
}

fn read_key(path: &Path) -> anyhow::Result<SecretKey> {
    let bytes = std::fs::read(path).with_context(|| format!("{} cannot be read", path.display()))?;
    // Dropping the zeros reads UTF-16 too, which is what PowerShell's `>` writes.
    let text: String = bytes.into_iter().filter(|byte| *byte != 0).map(char::from).collect();
    SecretKey::from_pem(&text).with_context(|| {
        format!("{} is not an unencrypted Ed25519 or secp256k1 private key in PEM", path.display())
    })
}

/// The key in a file, which is made if it is not there.
pub fn read_or_make_key(path: &Path, algorithm: Algorithm) -> anyhow::Result<SecretKey> {
    if !path.exists() {
        // By way of another name, so that a crash leaves no half of a key.
        let draft = path.with_extension("new");
        let write = || {
            let mut file =
                OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(SecretKey::from_seed(algorithm, rand::random()).to_pem().as_bytes())?;
            file.sync_all()?;
            std::fs::rename(&draft, path)?;
            File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
        };
        write().with_context(|| format!("{} cannot be written", path.display()))?;
    }
    read_key(path)
}
