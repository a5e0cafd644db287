//! `tollmesh-node init`: a key, and a config that pins the coordinator's.

use std::fs::OpenOptions;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use tollmesh_gateway::config::parse_socket_address;
use tollmesh_gateway::upstream::client_config;
use tollmesh_link::{Algorithm, NO_ADDRESS, PublicKey, rewards};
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
    /// Where earnings on EVM go; needed if the coordinator is paid there
    #[arg(long, value_name = "ADDRESS")]
    evm_address: Option<String>,
    /// Where earnings on Solana go; needed if the coordinator is paid there
    #[arg(long, value_name = "ADDRESS")]
    solana_address: Option<String>,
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
    /// PEM certificates to trust beside the system's, for the coordinator and for upstreams
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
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
    let [evm, solana] =
        [&args.evm_address, &args.solana_address].map(|it| it.as_deref().unwrap_or(NO_ADDRESS));
    let rewards = rewards(evm, solana, args.icp_address.as_deref())
        .map_err(|(name, message)| anyhow!("--{} {message}", name.replace('_', "-")))?;

    let ca_file = args.ca_file.map(std::path::absolute).transpose()?;
    if let Some(path) = &ca_file {
        client_config(Some(path))?;
    }
    let remote = CoordinatorClient::new(&args.coordinator, ca_file.as_deref())?;
    let (coordinator_key, seen_from) = remote.introduction().await?;
    let terms = remote.terms().await?;
    for (name, given) in [("evm_address", &args.evm_address), ("solana_address", &args.solana_address)] {
        let is_needed =
            terms["reward_addresses"].as_array().is_none_or(|names| names.iter().any(|it| it == name));
        ensure!(
            given.is_some() || !is_needed,
            "--{} is needed, since this coordinator's nodes earn there",
            name.replace('_', "-")
        );
    }
    ensure!(
        args.coordinator_key
            .is_none_or(|given| PublicKey::from_hex(&given).as_ref() == Some(&coordinator_key)),
        "the coordinator's key is {coordinator_key}, which is not the one in --coordinator-key"
    );
    match seen_from {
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
        line("evm_address", Some(rewards.evm).filter(|address| !address.is_empty())),
        line("solana_address", Some(rewards.solana).filter(|address| !address.is_empty())),
        line("icp_address", rewards.icp),
        line("region", args.region),
        line("ipv6", args.ipv6.map(|address| address.to_string())),
        line("ipv4", args.ipv4.map(|address| address.to_string())),
    ];
    let text = format!(
        "# A Tollmesh node. Commented values are examples; docs/nodes.md has every key.\n\n\
         listen = \"{}\"\n\n\
         [upstream]\nallow_loopback = {}\n{}# allowed_hosts = [\"api.example.com\", \"*.example.org\"]\n\
         # denied_hosts = [\"bank.example\", \"*.bank.example\"]\n\n\
         [node]\n{}# ports = [80, 443]\n# max_jobs = 1024\n# bandwidth = \"10MB\"   # a second\n",
        args.listen,
        args.allow_loopback,
        line("ca_file", ca_file.map(|path| path.display().to_string())),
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
