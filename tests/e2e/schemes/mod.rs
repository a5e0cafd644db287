//! Channels and `upto`: on anvil with the published packages, and in the sandbox with our own client.

mod claims;
mod own_client;
mod stock_channels;
mod upto;
mod vouchers;

use serde_json::{Value, json};
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use crate::chains::chain::{Chain, admin};

const DOLLAR: u64 = 1_000_000;
/// What each of a chain's two payers begins with.
const FUNDS: u64 = 10_000 * DOLLAR;
/// The price of the metered route.
const CEILING: u64 = 10_000;
const CHANNEL: &str = "batch-settlement";

#[derive(Clone, Copy)]
enum Settle {
    Ourselves,
    Facilitator,
}

/// Sells `upstream` as the target `api`. `/cost/N` costs N millionths of a dollar, and `/feed` is metered too.
fn selling(config: Config, upstream: &Upstream) -> Config {
    for cost in [0, 700, 3700, 9000] {
        let usd = format!("0.{cost:06}");
        upstream.answer(&format!("/cost/{cost}"), 200, &[("x-tollmesh-cost-usd", &usd)], "metered");
    }
    let routes = json!([
        {"method": "GET", "path": "/items/:id", "price": 0.001},
        {"method": "POST", "path": "/orders/:id", "price": 0.001},
        {"method": "GET", "path": "/status/:code", "price": 0.001},
        {"method": "GET", "path": "/cost/:usd", "price": 0.01, "meter": "header", "reuse": "none"},
        {"method": "GET", "path": "/feed", "price": 0.01, "meter": "header", "reuse": "none"},
    ]);
    config
        .set("payments.evm.schemes", ["exact", "upto", CHANNEL])
        .set("targets.api.base_url", upstream.url(""))
        .set_tables("targets.api.routes", routes)
}

/// A gateway that takes all three schemes on anvil.
struct Market {
    gateway: Daemon,
    upstream: Upstream,
    chain: Chain,
}

impl Market {
    async fn start(settle: Settle) -> Self {
        Self::with(settle, json!({}), |config| config).await
    }

    async fn with(settle: Settle, mut options: Value, change: impl FnOnce(Config) -> Config) -> Self {
        options["schemes"] = true.into();
        let (chain, upstream) = (Chain::with(Family::Evm, options).await, Upstream::start().await);
        let mut config = selling(chain.config(), &upstream);
        if let Settle::Facilitator = settle {
            let url = chain.command("startFacilitator", json!({})).await;
            config = config
                .set("payments.evm.settle", "facilitator")
                .set("payments.facilitator_url", url)
                .unset("payments.evm.key_file");
        }
        Self { gateway: Daemon::run(Program::Coordinator, change(config)).await, upstream, chain }
    }

    fn url(&self, path: &str) -> String {
        format!("{}/t/api{path}", self.gateway.url())
    }

    /// One GET by the published client.
    async fn get(&self, scheme: &str, path: &str) -> Value {
        self.chain.command("payBy", json!({"scheme": scheme, "url": self.url(path)})).await
    }

    /// The same, which must be served. Returns its receipt.
    async fn buy(&self, scheme: &str, path: &str) -> Value {
        let mut answer = self.get(scheme, path).await;
        assert_eq!(answer["status"], 200, "{answer}");
        answer["receipt"].take()
    }

    /// What the published client would pay for a GET.
    async fn sign(&self, scheme: &str, path: &str) -> Payment {
        let challenge = self.gateway.get(&format!("/t/api{path}")).await.challenge();
        Payment(self.chain.command("signBy", json!({"scheme": scheme, "challenge": challenge})).await)
    }

    async fn spent(&self) -> u64 {
        FUNDS - self.chain.balance(self.chain.text("/payers/0/address")).await
    }
}

async fn succeed(gateway: &Daemon, arguments: &[&str]) -> String {
    let ended = admin(gateway, arguments).await;
    assert!(ended.status.success(), "{arguments:?}: {}{}", ended.stdout, ended.stderr);
    ended.stdout
}

/// The sum of the ledger's entries of one kind, after an audit.
async fn entered(gateway: &Daemon, kind: &str) -> u64 {
    succeed(gateway, &["audit"]).await;
    let lines = succeed(gateway, &["ledger", "export", "--format", "json"]).await;
    let entries = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    entries.filter(|entry| entry["kind"] == kind).map(|entry| units(&entry["amount"])).sum()
}

fn units(text: &Value) -> u64 {
    text.as_str().and_then(|text| text.parse().ok()).unwrap_or_else(|| panic!("{text} is no amount"))
}

fn schemes_in(challenge: &Value) -> Vec<&str> {
    challenge["accepts"].as_array().unwrap().iter().map(|offer| offer["scheme"].as_str().unwrap()).collect()
}
