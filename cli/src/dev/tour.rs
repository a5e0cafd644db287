//! Shows a person one request: challenged, paid, then free.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, bail, ensure};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tollmesh_core::money::Usd;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::EngineError;
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::gateway::Gateway;
use tollmesh_payments::client::{Client, Error, Family, Request, Wallet};

pub async fn show(url: &str, gateway: &Gateway, has_models: bool) {
    if !gateway.checkout.payments.is_sandbox() {
        println!(
            "\nTollmesh is running at {url}. Its payments are not play money, so it sends no request itself."
        );
    } else {
        println!("\nTollmesh is running at {url}, with play money.\n");
        match one_request(url, gateway).await {
            Ok(steps) => steps.iter().zip(1..).for_each(|(step, number)| println!("  {number}. {step}")),
            Err(error) => println!("The example request could not be shown: {error:#}"),
        }
    }
    println!("\nIts dashboard is {url}/dashboard, and the admin token is {}", gateway.admin_token());
    println!("\nTo try it yourself, in another terminal:\n");
    // Under `cargo run`, the program is not on the PATH.
    let program = std::env::args().next().unwrap_or_else(|| "tollmesh".into());
    println!("  {program} wallet new\n  {program} fetch --gateway {url} https://example.com");
    if has_models {
        println!("  {program} debate --gateway {url} \"Are tabs better than spaces?\"");
    }
    println!("\nCtrl-C stops it.");
}

/// The same, for the dashboard's button.
pub fn route(seller: Arc<OnceLock<Arc<Gateway>>>) -> Router {
    let try_one = async move || {
        let gateway = seller.get().filter(|gateway| gateway.checkout.payments.is_sandbox());
        let gateway = gateway.ok_or(ApiError::NotFound("this gateway takes no play money"))?;
        let steps = one_request(&format!("http://{}", gateway.address), gateway).await;
        steps.map(Json).map_err(|error| ApiError::from(EngineError::UpstreamFailed(format!("{error:#}"))))
    };
    Router::new().route("/dashboard/try", get(Json(())).post(try_one))
}

async fn one_request(url: &str, gateway: &Gateway) -> anyhow::Result<[String; 3]> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let target = format!("http://{}/time/{}", listener.local_addr()?, Timestamp::now().millis());
    let clock = Router::new().fallback(async || Json(json!({"time": Timestamp::now().to_string()})));
    let mut upstream = JoinSet::new();
    upstream.spawn(axum::serve(listener, clock).into_future());

    let job = json!({"target_url": target});
    let request = Request::proxy(&url.parse()?, &job);
    let offered =
        |family| gateway.checkout.payments.networks().iter().any(|network| network.family == family);
    let families = [("evm", Family::Evm), ("solana", Family::Solana), ("icp", Family::Icp)];
    let (_, family) =
        families.into_iter().find(|(name, _)| offered(*name)).context("no network is offered")?;
    let client = |max_price| Client::new(Wallet::generate(family)).max_price(max_price);

    let price = match client(Usd::ZERO).send(&request).await {
        Err(Error::TooExpensive { price, .. }) => price,
        Ok(reply) => bail!("it was answered {}: {}", reply.status, String::from_utf8_lossy(&reply.body)),
        Err(error) => return Err(error.into()),
    };
    let paid = client(Usd::dollars(1000)).send(&request).await?;
    let receipt = paid.receipt.with_context(|| format!("paying was answered {}", paid.status))?;
    let free = client(Usd::ZERO).send(&request).await?;
    ensure!(free.body == paid.body, "the second reply differed");
    Ok([
        format!("Challenged: POST /proxy {job} was answered 402, for ${price}"),
        format!("Paid ${} on {}: {}", receipt.usd, receipt.network, String::from_utf8_lossy(&paid.body)),
        "Free: a caller that pays nothing got the same bytes".into(),
    ])
}
