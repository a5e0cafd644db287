//! `tollmesh dev`: the daemons' own code in one process, on loopback, with play money.

mod debate;
mod nodes;
mod tour;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use anyhow::ensure;
use serde_json::json;
use tollmesh_coordinator::{Coordinator, Settings};
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::ports::Ports;
use tollmesh_gateway::config::{Config, ConfigFile, parse_socket_address};
use tollmesh_gateway::{daemon, reload};
use url::Url;

pub use self::debate::TARGET as DEBATE_TARGET;

/// Each is a whole gateway, with a journal and a cache.
const NODES_MAX: i64 = 64;

#[derive(clap::Args)]
pub struct Args {
    /// A loopback address [default: 127.0.0.1:8402, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    listen: Option<SocketAddr>,
    /// Keep all state here [default: a temporary folder, removed at the end; required on a live network]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// How many nodes to run; 0 serves all locally
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(..=NODES_MAX))]
    nodes: u16,
    /// Send payments to this x402 facilitator in place of the sandbox
    #[arg(long, value_name = "URL")]
    facilitator: Option<Url>,
    /// A daemon's TOML config; what it sets wins
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    models: debate::Models,
    /// Keep the coordinator's journal in this PostgreSQL database
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
    /// Print one line of JSON once ready, and send no request
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let open = || args.config.as_deref().map(ConfigFile::open).transpose().map(Option::unwrap_or_default);
    let file = open()?;
    let scratch = tempfile::Builder::new().prefix("tollmesh-dev-").tempdir()?;
    let mut config = configure(&args, &file, scratch.path())?;
    let kind = config.check(&file)?;
    let settings = settings(&file)?;
    let scratch = (config.data_dir == scratch.path()).then_some(scratch);
    // A database is not enough, since the nodes' journals and the debate server's accounts stay in the folder.
    ensure!(
        kind != MoneyKind::Live || scratch.is_none(),
        "this config takes live money, which would be lost with dev's temporary folder; give --data-dir"
    );

    let signals = daemon::Signals::catch()?;
    let debates = debate::start(&args.models, &file, &config).await?;
    debate::sell(&debates, &file, &mut config)?;
    let seller = Arc::new(OnceLock::new());
    let (gateway, coordinator) =
        Coordinator::start(config, settings, kind, tour::route(seller.clone())).await?;
    seller.get_or_init(|| gateway.clone());
    let starting = (1..=args.nodes)
        .map(|number| tokio::spawn(nodes::start(gateway.clone(), coordinator.clone(), kind, number)));
    let (mut nodes, mut entries) = (Vec::new(), Vec::new());
    for started in starting.collect::<Vec<_>>() {
        let (node, entry) = started.await??;
        nodes.push(node);
        entries.push(entry);
    }

    let url = format!("http://{}", gateway.address);
    let token = debates
        .open_for_dev(format!("{}/t/{}", gateway.checkout.public_url.as_str(), debate::TARGET).parse()?)
        .await?;
    if args.json {
        let debate = json!({"url": format!("http://{}", debates.address), "token": token});
        println!(
            "{}",
            json!({"url": url, "nodes": entries, "dns": coordinator.dns_address(), "debate": debate})
        );
    } else {
        tour::show(&url, &gateway, debates.has_models()).await;
    }
    let reload = || {
        let new = open()?;
        let mut config = configure(&args, &new, &gateway.config.data_dir)?;
        debate::sell(&debates, &new, &mut config)?;
        gateway.reload(&config, &new).map(|()| new)
    };
    signals.until_stop(|| reload::report(&file, reload())).await;
    // Before the nodes, which may have its paid work. A debate that is cut short is credited.
    let stopped = tokio::join!(gateway.stop(), debates.stop());
    stopped.0.and(stopped.1)?;
    let stopping = nodes.into_iter().map(|node| tokio::spawn(async move { node.stop().await }));
    for stopped in stopping.collect::<Vec<_>>() {
        stopped.await??;
    }
    drop(scratch);
    Ok(ExitCode::SUCCESS)
}

fn settings(file: &ConfigFile) -> anyhow::Result<Settings> {
    let mut settings = Settings::read(file)?;
    settings.is_dev = true;
    if settings.dns.update.is_none() {
        let address = *settings.dns.listen.get_or_insert((Ipv4Addr::LOCALHOST, 0).into());
        ensure!(address.ip().to_canonical().is_loopback(), "dev listens on loopback only, not on {address}");
    }
    Ok(settings)
}

fn configure(args: &Args, file: &ConfigFile, scratch: &Path) -> anyhow::Result<Config> {
    let mut config = Config::read(file, &[&Settings::TABLES[..], &debate::KEYS].concat())?;
    match args.listen {
        Some(address) => config.listen = address,
        None if !file.sets("listen") && std::net::TcpListener::bind(config.listen).is_err() => {
            config.listen.set_port(0)
        }
        None => {}
    }
    ensure!(
        config.listen.ip().to_canonical().is_loopback(),
        "dev listens on loopback only, not on {}",
        config.listen
    );
    match &args.data_dir {
        Some(folder) => config.data_dir = folder.clone(),
        None if !file.sets("data_dir") => config.data_dir = scratch.to_owned(),
        None => {}
    }
    if !file.sets("upstream.allow_loopback") {
        config.upstream.allow_loopback = true;
    }
    if !file.sets("proxy.forward") {
        config.proxy.forward = config.proxy.enabled;
    }
    if !file.sets("proxy.connect_ports") {
        config.proxy.connect_ports = Ports::Any;
    }
    if !file.sets("limits.requests_per_second") {
        config.limits.requests_per_second = 0;
    }
    if !file.sets("sessions.requests_per_second") {
        config.sessions.requests_per_second = 0;
    }
    config.admin.public_totals.get_or_insert(true);
    ensure!(config.tls.is_none(), "dev speaks plain HTTP, on loopback; leave [tls] out");
    config.set_database_url(args.database_url.as_deref())?;
    config.payments.fill_for_dev(args.facilitator.clone());
    Ok(config)
}
