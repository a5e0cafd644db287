//! Selling a whole API, so that nobody can tell that the gateway is there but for the price.

mod bodies;
mod charges;
mod command;
mod fidelity;
mod forwarding;
mod nginx;
mod odd_upstreams;
mod openapi;
mod real_servers;
mod retries;

use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tollmesh_tests::*;

use crate::wallet::tollmesh;

/// In millionths of a dollar.
const CENT: u64 = 10_000;

/// The target `api` at `url`, with the keys that `tollmesh sell` sets.
fn selling(config: Config, url: &str) -> Config {
    config
        .set("targets.api.base_url", url)
        .set("targets.api.price", 0.01)
        .set("targets.api.reuse", "none")
        .set("targets.api.forward_headers", ["*"])
        .set("targets.api.method", "*")
        .set("targets.api.path", "/*")
}

/// A gateway that sells its upstream's `/v1`, with changes to [`selling`].
async fn api(change: impl FnOnce(Config) -> Config) -> World {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config = change(selling(Config::with_facilitator(&facilitator), &upstream.url("/v1")));
    World { gateway: Daemon::run(Program::Node, config).await, upstream, facilitator }
}

/// The key of a new balance of $50.
async fn buy_key(gateway: &Client) -> String {
    gateway.post("/balance?usd=50", "").buy().await.assert_status(200).json()["key"].as_str().unwrap().into()
}

/// What that balance has paid, in millionths of a dollar.
async fn spent(gateway: &Client, key: &str) -> u64 {
    let balance = gateway.get("/balance").header("authorization", &format!("Bearer {key}")).await;
    ((50.0 - balance.assert_status(200).json()["balance_usd"].as_f64().unwrap()) * 1e6).round() as u64
}

/// Sends a request as it is written, which an HTTP library would first normalise. It must ask for a close.
async fn send_raw(address: SocketAddr, request: &str) -> String {
    let (mut socket, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
    socket.write_all(request.as_bytes()).await.unwrap();
    socket.read_to_string(&mut answer).await.unwrap();
    answer
}

async fn until_listening(port: &Port) {
    eventually("the server listens", async || TcpStream::connect(port.address()).await.is_ok()).await;
}

/// A running `tollmesh sell`, at a cent a call.
struct Seller {
    process: Process,
    gateway: Client,
    _port: Port,
}

impl Seller {
    async fn start(home: &TempDir, url: &str, flags: &[&str]) -> Self {
        let port = Port::reserve();
        let words = ["sell", url, "--price", "0.01", "--json", "--listen", &port.address().to_string()];
        let mut process = Process::spawn(tollmesh(home.path(), &words).args(flags).current_dir(home.path()));
        let line = process.first_line().await.unwrap_or_else(|| panic!("it ended: {}", process.stderr()));
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), json!({"url": port.url()}));
        Self { process, gateway: Client::new(&port.url()), _port: port }
    }
}
