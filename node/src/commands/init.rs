//! `tollmesh-node init`: a key, and a config that pins the coordinator's.

use std::fs::OpenOptions;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use tollmesh_gateway::config::parse_socket_address;
use tollmesh_link::rewards;
use tollmesh_link::{Algorithm, PublicKey};
use url::Url;

use crate::membership::coordinator_url;
use crate::{CoordinatorClient, read_or_make_key};

#[derive(clap::Args)]
pub struct Args {
    /// The coordinator's URL. Without a scheme it is https, unless it is on loopback
    #[arg(long, value_name = "URL", value_parser = coordinator_argument)]
    coordinator: Url,
    /// How the coordinator's operator can reach you
    #[arg(long, value_name = "TEXT")]
    contact: String,
    /// Where earnings on EVM go
    #[arg(long, value_name = "ADDRESS")]
    evm_address: String,
    /// Where earnings on Solana go
    #[arg(long, value_name = "ADDRESS")]
    solana_address: String,
    /// Where earnings on ICP go; without one they wait
    #[arg(long, value_name = "PRINCIPAL")]
    icp_address: Option<String>,
    /// Such as eu-west
    #[arg(long)]
    region: Option<String>,
    /// The config to write. The key goes beside it, with the extension .key; one that is there is kept
    #[arg(long, value_name = "FILE", default_value = "node.toml")]
    config: PathBuf,
    /// ed25519 or secp256k1, for a new key
    #[arg(long, default_value = "ed25519")]
    alg: Algorithm,
    /// Where the node answers the coordinator's check of its addresses
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:8403", value_parser = parse_socket_address)]
    listen: SocketAddr,
    /// The node's public IPv6 address [default: the one that the coordinator sees]
    #[arg(long, value_name = "ADDRESS")]
    ipv6: Option<Ipv6Addr>,
    /// The node's public IPv4 address [default: the one that the coordinator sees]
    #[arg(long, value_name = "ADDRESS")]
    ipv4: Option<Ipv4Addr>,
    /// Fail unless the coordinator's key is this one, as its operator gave it to you
    #[arg(long, value_name = "HEX")]
    coordinator_key: Option<String>,
    /// Let jobs call this machine's own ports; only for trying things out
    #[arg(long)]
    allow_loopback: bool,
}

fn coordinator_argument(text: &str) -> Result<Url, &'static str> {
    coordinator_url(tollmesh_payments::client::gateway_url(text).as_ref().map_or(text, Url::as_str))
}

pub async fn run(mut args: Args) -> anyhow::Result<()> {
    let path = args.config.display();
    ensure!(!args.config.exists(), "{path} exists already; edit it, or name another with --config");
    ensure!(!args.contact.trim().is_empty(), "--contact is empty");
    let rewards = rewards(&args.evm_address, &args.solana_address, args.icp_address.as_deref())
        .map_err(|(name, message)| anyhow!("--{} {message}", name.replace('_', "-")))?;

    let about =
        CoordinatorClient::new(&args.coordinator, None)?.get_json("/node/link").await?.unwrap_or_default();
    let coordinator_key = about["coordinator_key"].as_str().and_then(PublicKey::from_hex);
    let coordinator_key =
        coordinator_key.with_context(|| format!("{} is not a coordinator", args.coordinator))?;
    ensure!(
        args.coordinator_key
            .is_none_or(|given| PublicKey::from_hex(&given).as_ref() == Some(&coordinator_key)),
        "the coordinator's key is {coordinator_key}, which is not the one in --coordinator-key"
    );
    match about["your_address"].as_str().and_then(|address| address.parse().ok()) {
        Some(IpAddr::V6(seen)) => args.ipv6 = args.ipv6.or(Some(seen)),
        Some(IpAddr::V4(seen)) => args.ipv4 = args.ipv4.or(Some(seen)),
        None => {}
    }

    let folder = args.config.parent().unwrap_or(Path::new(""));
    std::fs::create_dir_all(folder).with_context(|| format!("{} cannot be made", folder.display()))?;
    let key_file = args.config.with_extension("key");
    ensure!(key_file != args.config, "--config must not end in .key, which is the key's name");
    let key = read_or_make_key(&key_file, args.alg)?;

    let line = |name: &str, value: Option<String>| {
        value.map_or_else(String::new, |value| {
            format!("{name} = {}\n", toml::Value::from(value.replace("${", "$${")))
        })
    };
    let table = [
        line("coordinator", Some(args.coordinator.to_string())),
        line("coordinator_key", Some(coordinator_key.to_string())),
        line("key_file", key_file.file_name().map(|name| name.to_string_lossy().into_owned())),
        line("contact", Some(args.contact)),
        line("evm_address", Some(rewards.evm)),
        line("solana_address", Some(rewards.solana)),
        line("icp_address", rewards.icp),
        line("region", args.region),
        line("ipv6", args.ipv6.map(|address| address.to_string())),
        line("ipv4", args.ipv4.map(|address| address.to_string())),
    ];
    let text = format!(
        "# A Tollmesh node. Commented values are examples; docs/nodes.md has every key.\n\n\
         listen = \"{}\"\n\n\
         [upstream]\nallow_loopback = {}\n# allowed_hosts = [\"api.example.com\", \"*.example.org\"]\n\n\
         [node]\n{}# max_jobs = 1024\n# bandwidth = \"10MB\"   # a second\n",
        args.listen,
        args.allow_loopback,
        table.concat(),
    );
    let file = OpenOptions::new().write(true).create_new(true).open(&args.config);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("{path} cannot be written"))?;
    println!("Wrote {path} for node {}, whose key is in {}.", key.public().node_id(), key_file.display());
    println!("It will work only for the coordinator with the key {coordinator_key}.");
    println!("Next: tollmesh-node join --config {path} --wallet FILE");
    Ok(())
}
