//! A local chain with the published packages around it, and a gateway that is paid on it.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;
use tollmesh_payments::client::Family;
use tollmesh_tests::{
    Call, Client, Config, Daemon, Finished, PRICE, Payer, Payment, Process, Program, TIMEOUT, Upstream,
    admin_command, node_script, run,
};

use super::relay::Relay;

/// An index past the funded payers: a key with no money.
pub const STRANGER: usize = 9;

pub struct Chain {
    process: Process,
    pub family: Family,
    pub info: Value,
    /// What gateways are given as their `rpc_url`.
    pub relay: Relay,
    control: Client,
    node: Client,
    keys: TempDir,
}

impl Chain {
    pub async fn start(family: Family) -> Self {
        Self::with(family, json!({})).await
    }

    pub async fn with(family: Family, options: Value) -> Self {
        let mut process =
            Process::spawn(node_script("tests/chains/serve.mjs").arg(family.name()).arg(options.to_string()));
        let info: Value =
            serde_json::from_str(&process.first_line().await.expect("the chain starts")).unwrap();
        let text = |pointer| info.pointer(pointer).and_then(Value::as_str).unwrap();
        let keys = TempDir::new().unwrap();
        for (name, pointer) in [
            ("settler", "/key_files/settler"),
            ("payer0", "/key_files/payers/0"),
            ("payer1", "/key_files/payers/1"),
        ] {
            std::fs::write(keys.path().join(name), text(pointer)).unwrap();
        }
        let (control, node) = (Client::new(text("/control_url")), Client::new(text("/rpc_url")));
        Self { process, family, relay: Relay::to(text("/rpc_url")).await, control, node, keys, info }
    }

    pub fn text(&self, pointer: &str) -> &str {
        self.info.pointer(pointer).and_then(Value::as_str).expect(pointer)
    }

    /// `settler`, `payer0` or `payer1`.
    pub fn key_file(&self, name: &str) -> PathBuf {
        self.keys.path().join(name)
    }

    /// The default price of a request, in the token's smallest unit.
    pub fn price(&self) -> u64 {
        if self.family == Family::Icp { 100 * PRICE } else { PRICE }
    }

    /// The full name of a key in this chain's table.
    pub fn key(&self, name: &str) -> String {
        format!("payments.{}.{name}", self.family)
    }

    pub fn config(&self) -> Config {
        Config::loopback()
            .set(&self.key("network"), self.text("/network"))
            .set(&self.key("pay_to"), self.text("/payee"))
            .set(&self.key("settle"), "chain")
            .set(&self.key("rpc_url"), &self.relay.url)
            .set(&self.key("key_file"), self.key_file("settler"))
    }

    /// One of the commands in `tests/chains/serve.mjs` and `tests/chains/peers`.
    pub async fn command(&self, name: &str, input: Value) -> Value {
        self.control.post(&format!("/{name}"), input.to_string()).await.assert_status(200).json()
    }

    pub async fn rpc(&self, method: &str, params: Value) -> Value {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let mut answer = self.node.post("/", request.to_string()).await.json();
        assert_eq!(answer["error"], Value::Null, "{method}");
        answer["result"].take()
    }

    pub async fn balance(&self, address: &str) -> u64 {
        self.command("balance", json!(address)).await.as_u64().unwrap()
    }

    /// Lets a newcomer be paid: on Solana that takes a token account.
    pub async fn open_account(&self, address: &str) {
        if self.family == Family::Solana {
            self.set_solana_tokens(address, 0).await;
        }
    }

    pub async fn set_solana_tokens(&self, owner: &str, amount: u64) {
        let account = self.command("accountOf", json!(owner)).await;
        self.rpc("test_setTokens", json!([account, owner, amount])).await;
    }

    pub async fn received(&self) -> u64 {
        self.balance(self.text("/payee")).await
    }

    /// What the settler has left to pay fees with; on ICP, where it pays none, its tokens.
    pub async fn gas(&self) -> Value {
        let settler = self.text("/facilitator/address");
        match self.family {
            Family::Evm => self.rpc("eth_getBalance", json!([settler, "latest"])).await,
            Family::Solana => self.rpc("getBalance", json!([settler])).await["value"].take(),
            Family::Icp => self.balance(settler).await.into(),
        }
    }

    /// Payments by the published client. `order` may set `payer`, `count` and `changes` to the offer.
    pub async fn sign_all(&self, challenge: &Value, mut order: Value) -> Vec<Payment> {
        order["challenge"] = challenge.clone();
        self.command("sign", order).await.as_array().unwrap().iter().cloned().map(Payment).collect()
    }

    pub async fn sign(&self, challenge: &Value, order: Value) -> Payment {
        self.sign_all(challenge, order).await.remove(0)
    }
}

/// SIGKILL would leave anvil running.
impl Drop for Chain {
    fn drop(&mut self) {
        if !self.process.has_ended() {
            self.process.signal("TERM");
        }
        let start = Instant::now();
        while !self.process.has_ended() && start.elapsed() < TIMEOUT {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// A `tollmesh-node` that is paid on a chain, and an upstream for it to call.
pub struct Shop {
    pub gateway: Daemon,
    pub upstream: Upstream,
    pub chain: Chain,
}

impl Shop {
    pub async fn start(family: Family) -> Self {
        Self::on(Chain::start(family).await, |config| config).await
    }

    pub async fn on(chain: Chain, change: impl FnOnce(Config) -> Config) -> Self {
        Self {
            gateway: Daemon::run(Program::Node, change(chain.config())).await,
            upstream: Upstream::start().await,
            chain,
        }
    }

    /// A write, which must reach the upstream at most once.
    pub fn order(&self, number: usize) -> Call {
        self.gateway.submit(&self.upstream.url("/orders"), json!({"order": number}))
    }

    pub async fn payment(&self) -> Payment {
        self.chain.sign(&self.gateway.challenge().await, json!({})).await
    }

    /// Asserts a 402 whose reason has `words`.
    pub async fn assert_refuses(&self, payment: &Payment, words: &str) {
        let reason = self.order(usize::MAX).paying(payment).await.assert_error(402, "payment_required");
        assert!(reason.contains(words), "no {words:?} in {reason:?}");
    }

    /// Asserts that the upstream was called, and the payee paid the default price, this many times.
    pub async fn assert_sold(&self, times: usize) {
        let expected = (times, times as u64 * self.chain.price());
        assert_eq!(
            (self.upstream.calls(), self.chain.received().await),
            expected,
            "(upstream calls, received)"
        );
    }
}

pub fn number(hex: &Value) -> u64 {
    u64::from_str_radix(&hex.as_str().unwrap()[2..], 16).unwrap()
}
/// Runs an admin command of a gateway.
pub async fn admin(gateway: &Daemon, arguments: &[&str]) -> Finished {
    run(&mut admin_command(gateway, arguments)).await
}

/// The codes that `/health` lists.
pub async fn problems(gateway: &Daemon) -> Vec<String> {
    let health = gateway.get("/health").await.assert_status(200).json();
    assert_eq!(health["status"], "healthy");
    health["problems"]
        .as_array()
        .unwrap()
        .iter()
        .map(|problem| problem["code"].as_str().unwrap().to_owned())
        .collect()
}

/// What only an EVM chain can do.
impl Chain {
    pub async fn set_base_fee(&self, wei: u64) {
        self.rpc("anvil_setNextBlockBaseFeePerGas", json!([format!("{wei:#x}")])).await;
        self.mine(1).await;
    }

    /// The header that spends a new balance.
    pub async fn buy_balance(&self, gateway: &Daemon, payer: &Payer, usd: &str) -> String {
        let purchase = gateway
            .post(&format!("/balance?usd={usd}"), "")
            .header("idempotency-key", &Payer::random().address());
        let bought = purchase.signed_by(payer).await.persist().await;
        format!("Bearer {}", bought.assert_status(200).json()["key"].as_str().unwrap())
    }

    pub async fn funded_payer(&self, amount: u64) -> Payer {
        let payer = Payer::random();
        self.command("fund", json!({"address": payer.address(), "amount": amount})).await;
        payer
    }

    pub async fn mined_by_settler(&self) -> u64 {
        number(
            &self.rpc("eth_getTransactionCount", json!([self.text("/facilitator/address"), "latest"])).await,
        )
    }

    pub async fn stop_mining(&self) {
        self.rpc("evm_setIntervalMining", json!([0])).await;
        self.rpc("evm_setAutomine", json!([false])).await;
    }

    pub async fn mine(&self, blocks: u64) {
        self.rpc("anvil_mine", json!([blocks, 0])).await;
    }
}
