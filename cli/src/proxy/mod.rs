//! `tollmesh proxy`: a proxy on this machine that pays, so that any program can.

mod charges;
mod dial;
pub mod exec;
mod forward;
mod page_guard;
mod relay;
mod routes;
mod server;

use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, ensure};
use serde_json::json;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tollmesh_core::digest::Hasher;
use tollmesh_payments::client::Usd;
use tollmesh_program::address::parse_socket_address;
use tollmesh_program::stop_signal;

use self::charges::{ChargeLog, Format};
use self::routes::{Routes, Seller};
use self::server::Proxy;
use crate::paying::{PayArgs, Payer, note};
use crate::wallet::config_folder;

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8404);
/// Every program on the machine can spend through the proxy, so it never runs without a budget.
const DEFAULT_BUDGET: Usd = Usd::dollars(1);
/// How long a stop waits for calls under way, and then for the gateway to say what the balance holds.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(mut_arg("budget", |budget| budget.help("The most to spend until it stops [default: 1]")))]
pub struct Args {
    /// A loopback address [default: 127.0.0.1:8404, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    listen: Option<SocketAddr>,
    /// Print a line of JSON once ready, and one for each charge
    #[arg(long)]
    json: bool,
    /// Serve nothing: end the balance that the proxy keeps, so that its rest becomes the wallet's credit
    #[arg(long, conflicts_with_all = ["listen", "json"])]
    close: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
struct Options {
    /// Serve any x402 seller's URL at /t/NAME, and pay it from the wallet
    #[arg(long = "seller", value_name = "NAME=URL")]
    sellers: Vec<Seller>,
    /// Show no charges
    #[arg(short, long)]
    silent: bool,
    #[command(flatten)]
    paying: PayArgs,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    if args.close {
        return close(args.options.paying).await;
    }
    let stop = stop_signal()?;
    let running = RunningProxy::start(args.options, listen(args.listen).await?, args.json)?;
    let url = running.url();
    if args.json {
        println!("{}", json!({"url": url}));
    } else {
        let (gateway, budget) = (&running.proxy.routes.gateway, running.proxy.budget);
        note(&format!(
            "Paying {gateway}, up to ${budget} in all. Use it as a proxy, or as a target's base URL:"
        ));
        note(&format!("  export http_proxy={url} https_proxy={url}"));
        note(&format!("  {url}/t/NAME"));
    }
    stop.await;
    running.stop().await;
    Ok(ExitCode::SUCCESS)
}

async fn listen(address: Option<SocketAddr>) -> anyhow::Result<TcpListener> {
    let wanted = address.unwrap_or(DEFAULT_ADDRESS);
    ensure!(
        wanted.ip().to_canonical().is_loopback(),
        "whoever reaches the proxy spends its money, so it listens on loopback only, not on {wanted}"
    );
    match TcpListener::bind(wanted).await {
        Err(_) if address.is_none() => TcpListener::bind((wanted.ip(), 0)).await,
        bound => bound,
    }
    .with_context(|| format!("{wanted} cannot be listened on"))
}

/// The balance's key is kept for each wallet and gateway. A throwaway wallet has only play money, and its key goes
/// with the folder that is returned.
fn payer_with_balance(paying: PayArgs) -> anyhow::Result<(Payer, Option<TempDir>)> {
    let (deposit, mut payer) = (paying.deposit(), paying.payer()?);
    if payer.balance_key.is_some() {
        return Ok((payer, None));
    }
    let scratch = payer.address.is_none().then(TempDir::new).transpose()?;
    let folder = scratch.as_ref().map(|scratch| scratch.path().to_owned()).or_else(config_folder);
    let folder =
        folder.context("there is no home directory in which to keep a balance's key; set XDG_CONFIG_HOME")?;
    let gateway = Hasher::new("kept balance").part(payer.gateway.as_str().trim_end_matches('/')).finish();
    let name =
        format!("balances/{}-{:.16}.json", payer.address.as_deref().unwrap_or_default(), gateway.to_string());
    payer.client = payer.client.keep_balance(&payer.gateway, folder.join(name), deposit);
    Ok((payer, scratch))
}

async fn close(paying: PayArgs) -> anyhow::Result<ExitCode> {
    let (payer, _scratch) = payer_with_balance(paying)?;
    match payer.client.close_kept_balance().await {
        Ok(Some(usd)) => {
            note(&format!("closed the balance: ${usd} is now the wallet's credit at {}", payer.gateway))
        }
        Ok(None) => note(&format!("the proxy keeps no balance for this wallet at {}", payer.gateway)),
        Err(error) => return Ok(payer.report(&error).into()),
    }
    Ok(ExitCode::SUCCESS)
}

struct RunningProxy {
    proxy: Arc<Proxy>,
    accepting: AbortOnDropHandle<()>,
    recovering: AbortOnDropHandle<()>,
    scratch: Option<TempDir>,
}

impl RunningProxy {
    fn start(
        Options { sellers, silent, mut paying }: Options,
        listener: TcpListener,
        is_json: bool,
    ) -> anyhow::Result<Self> {
        let budget = *paying.budget.get_or_insert(DEFAULT_BUDGET);
        let (Payer { client, gateway, .. }, scratch) = payer_with_balance(paying)?;
        let routes = Routes::new(listener.local_addr()?, gateway, sellers)?;
        let format = if silent {
            Format::Silent
        } else if is_json {
            Format::Json
        } else {
            Format::Text
        };
        let proxy = Arc::new(Proxy::new(client, routes, budget, ChargeLog::new(format, budget))?);
        let accepting = AbortOnDropHandle::new(tokio::spawn(proxy.clone().accept(listener)));
        // A deposit that a crash interrupted is best finished at once. If that fails, the next refill tries again.
        let recovered = proxy.clone();
        let recovering = tokio::spawn(async move { drop(recovered.client.kept_balance().await) });
        Ok(Self { proxy, accepting, recovering: AbortOnDropHandle::new(recovering), scratch })
    }

    fn url(&self) -> String {
        format!("http://{}", self.proxy.routes.address)
    }

    async fn stop(self) {
        drop((self.accepting, self.recovering));
        let unfinished = self.proxy.drain(STOP_TIMEOUT).await;
        if unfinished > 0 {
            note(&format!("no receipt: {unfinished} calls were still under way, and may have been paid for"));
        }
        self.proxy.charges.summarize();
        if self.scratch.is_some() || self.proxy.charges.is_silent() {
            return;
        }
        let advice = "for the next run; `tollmesh proxy --close` gives it back as credit";
        match timeout(STOP_TIMEOUT, self.proxy.client.kept_balance()).await {
            Ok(Ok(None | Some(Usd::ZERO))) => {}
            Ok(Ok(Some(held))) => note(&format!("${held} stays in the balance {advice}")),
            _ => note(&format!("whatever the balance holds stays in it {advice}")),
        }
    }
}
