//! Shows a person one request: challenged, paid, then free.

use anyhow::{Context, bail, ensure};
use axum::routing::get;
use serde_json::json;
use tokio::net::TcpListener;
use tollmesh_core::money::Usd;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::gateway::Gateway;
use tollmesh_payments::client::{Client, Error, Family, Request, Wallet};

pub async fn show(url: &str, gateway: &Gateway, has_models: bool) {
    if !gateway.base.till.cashier.is_sandbox() {
        println!(
            "\nTollmesh is running at {url}. Its payments are not play money, so it sends no request itself."
        );
    } else {
        println!("\nTollmesh is running at {url}, with play money.\n");
        if let Err(error) = one_request(url, gateway).await {
            println!("The example request could not be shown: {error:#}");
        }
    }
    println!("\nTo try it yourself, in another terminal:\n");
    // Under `cargo run`, the program is not on the PATH.
    let program = std::env::args().next().unwrap_or_else(|| "tollmesh".into());
    println!("  {program} wallet new\n  {program} fetch --gateway {url} https://example.com");
    if has_models {
        println!("  {program} debate --gateway {url} \"Are tabs better than spaces?\"");
    }
    println!("\nCtrl-C stops it.");
}

async fn one_request(url: &str, gateway: &Gateway) -> anyhow::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let target = format!("http://{}/time", listener.local_addr()?);
    let clock = get(async || axum::Json(json!({"time": Timestamp::now().to_string()})));
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/time", clock)).into_future());

    let job = json!({"target_url": target});
    let request = Request::proxy(&url.parse()?, &job);
    let offered = |family| gateway.base.till.networks().iter().any(|network| network.family == family);
    let families = [("evm", Family::Evm), ("solana", Family::Solana), ("icp", Family::Icp)];
    let (_, family) =
        families.into_iter().find(|(name, _)| offered(*name)).context("no network is offered")?;
    let client = |max_price| Client::new(Wallet::generate(family)).max_price(max_price);
    println!("  POST /proxy {job}\n");

    match client(Usd::ZERO).send(&request).await {
        Err(Error::TooExpensive { price, .. }) => println!("  1. challenged  402 Payment Required: ${price}"),
        Ok(reply) => bail!("it was answered {}: {}", reply.status, String::from_utf8_lossy(&reply.body)),
        Err(error) => return Err(error.into()),
    }
    let paid = client(Usd::dollars(1000)).send(&request).await?;
    let receipt = paid.receipt.with_context(|| format!("paying was answered {}", paid.status))?;
    println!("  2. paid        {}: ${} on {}", paid.status, receipt.usd, receipt.network);
    println!("                 {}", String::from_utf8_lossy(&paid.body));
    let free = client(Usd::ZERO).send(&request).await?;
    ensure!(free.body == paid.body, "the second reply differed");
    println!("  3. free        {}: the same bytes, for a caller that pays nothing", free.status);
    Ok(())
}
