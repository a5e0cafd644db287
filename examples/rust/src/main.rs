//! Fetches a URL through a gateway, and pays for it with Tollmesh's own client.
//!
//! `PRIVATE_KEY=0x… cargo run -p tollmesh-example -- http://127.0.0.1:8402 https://example.com`
//!
//! Without `PRIVATE_KEY` it makes a key, which is enough for the sandbox of `tollmesh dev`.

use std::env;

use anyhow::{bail, ensure};
use serde_json::{Value, json};
use tollmesh_payments::client::{Client, Family, Request, Wallet};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [_, gateway, url] = &Vec::from_iter(env::args())[..] else { bail!("expected GATEWAY and URL") };
    let wallet = match env::var("PRIVATE_KEY") {
        Ok(key) => Wallet::parse(key.as_bytes())?,
        Err(_) => Wallet::generate(Family::Evm),
    };
    let client = Client::new(wallet).budget("0.01".parse()?);

    let response = client.send(&Request::proxy(&gateway.parse()?, &json!({"target_url": url}))).await?;
    let reply: Value = serde_json::from_slice(&response.body)?;
    ensure!(response.status.is_success(), "{}: {}", reply["code"], reply["error"]);
    println!("{} {}", reply["status"], reply["data"]);
    println!("{}", if response.receipt.is_some() { "paid" } else { "free" });
    Ok(())
}
