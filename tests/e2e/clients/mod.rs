//! Paying from any program: `fetch`, `proxy`, `exec` and `mcp`, and what each says about money.

mod budget;
mod bytes;
mod hosts;
mod local_proxy;
mod programs;
mod proxy_balance;
mod sellers;
mod truth;

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use tollmesh_tests::*;

use crate::chains::relay::{Fault, Relay};
use crate::wallet::tollmesh;

/// Somebody with a wallet, and a gateway to pay.
struct User {
    home: TempDir,
    wallet: Payer,
    gateway: String,
}

impl User {
    fn of(gateway: &str) -> Self {
        let user =
            Self { home: TempDir::new().unwrap(), wallet: Payer::random(), gateway: gateway.to_owned() };
        std::fs::write(user.key_file(), user.wallet.private_key()).unwrap();
        user
    }

    fn key_file(&self) -> std::path::PathBuf {
        self.home.path().join("evm.key")
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = tollmesh(self.home.path(), arguments);
        command.env("TOLLMESH_GATEWAY", &self.gateway).env("TOLLMESH_KEY_FILE", self.key_file());
        command.env("PATH", std::env::var_os("PATH").unwrap());
        command
    }

    async fn run(&self, arguments: &[&str]) -> Finished {
        run(&mut self.command(arguments)).await
    }

    async fn succeed(&self, arguments: &[&str]) -> Finished {
        let ended = self.run(arguments).await;
        assert!(ended.status.success(), "{ended:?}");
        ended
    }

    async fn proxy(&self, flags: &[&str]) -> LocalProxy {
        let mut process =
            Process::spawn(self.command(&["proxy", "--json", "--listen", "127.0.0.1:0"]).args(flags));
        let ready: Value = process.first_line().await.expect("the proxy starts").parse().unwrap();
        LocalProxy { client: Client::new(ready["url"].as_str().unwrap()), process }
    }

    /// The tools and the results of one life of `tollmesh mcp`, under the official client.
    async fn mcp(&self, flags: &[&str], steps: Value) -> Value {
        let mut client = node_script("tests/clients/mcp.js");
        client.arg(steps.to_string()).arg(binary("tollmesh"));
        client.args(["mcp", "--gateway", &self.gateway, "--key-file"]).arg(self.key_file()).args(flags);
        run(client.env("XDG_CONFIG_HOME", self.home.path())).await.json()
    }
}

struct LocalProxy {
    client: Client,
    process: Process,
}

impl LocalProxy {
    /// Waits until it has shown `count` charges, and returns all of them.
    async fn charges(&self, count: usize) -> Vec<Value> {
        eventually("the proxy shows its charges", async || self.process.stdout().lines().count() > count)
            .await;
        self.process.stdout().lines().skip(1).map(|line| line.parse().unwrap()).collect()
    }

    /// Returns what it wrote to standard error.
    async fn stop(mut self) -> String {
        self.process.signal("TERM");
        let ended = self.process.finish().await;
        assert!(ended.status.success(), "{ended:?}");
        ended.stderr
    }
}

/// A gateway that also sells all of its upstream as the target `shop`, at $0.001 a call.
async fn shop() -> World {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config = selling(Config::with_facilitator(&facilitator), &upstream);
    World { gateway: Daemon::run(Program::Node, config).await, upstream, facilitator }
}

fn selling(config: Config, upstream: &Upstream) -> Config {
    config
        .set("targets.shop.base_url", upstream.url(""))
        .set("targets.shop.method", "*")
        .set("targets.shop.path", "/*")
        .set("targets.shop.price", 0.001)
        .set("targets.shop.reuse", "none")
        .set("targets.shop.forward_headers", ["*"])
}

fn text_of(result: &Value) -> String {
    Vec::from_iter(result["texts"].as_array().unwrap().iter().map(|text| text.as_str().unwrap())).join("\n")
}
