//! A coordinator and its nodes as separate processes, set up with the operators' own commands.

use std::path::Path;
use std::process::Command;

use futures_util::future::join_all;
use serde_json::Value;
use tollmesh_payments::client::{Family, Wallet};

use crate::{
    Call, Config, Daemon, Facilitator, Finished, Payer, Program, Transport, Upstream, binary, eventually, run,
};

/// A node that `tollmesh-node init` has set up. It listens on 127.0.0.1 and `::1`.
pub struct Node {
    pub daemon: Daemon,
    /// These two are empty until it has joined.
    pub id: String,
    pub domain: String,
    /// Where its earnings go; nobody else has these addresses.
    pub evm_address: String,
    pub solana_address: String,
}

impl Node {
    /// It is not running yet. `more` are further flags for `init`.
    pub async fn init(coordinator: &Daemon, more: &[&str]) -> Self {
        let [evm_address, solana_address] =
            [Family::Evm, Family::Solana].map(|family| Wallet::generate(family).address().to_owned());
        let daemon = Daemon::new(Program::Node, "");
        std::fs::remove_file(daemon.config_file()).expect("removing the empty config");
        let node = Self { daemon, id: String::new(), domain: String::new(), evm_address, solana_address };
        let mut init = node.command("init");
        init.args(["--coordinator", coordinator.url(), "--contact", "ops@example.com", "--allow-loopback"]);
        init.args(["--evm-address", &node.evm_address, "--solana-address", &node.solana_address]);
        init.args(["--listen", &node.daemon.port().address().to_string(), "--ipv6", "::1"]).args(more);
        let finished = run(&mut init).await;
        assert!(finished.status.success(), "{finished:?}");
        node
    }

    /// One of `tollmesh-node`'s commands, on this node's config.
    pub fn command(&self, verb: &str) -> Command {
        let mut command = Command::new(binary("tollmesh-node"));
        command.arg(verb).arg("--config").arg(self.daemon.config_file());
        command
    }

    /// Changes the config for its next start: `from` must be in it.
    pub fn edit(&self, from: &str, to: &str) {
        let text = std::fs::read_to_string(self.daemon.config_file()).expect("the config");
        assert!(text.contains(from), "no {from:?} in {text}");
        self.daemon.configure(text.replace(from, to));
    }

    /// Adds a line to one of the config's tables.
    pub fn set(&self, table: &str, line: &str) {
        self.edit(&format!("[{table}]\n"), &format!("[{table}]\n{line}\n"));
    }

    /// `tollmesh-node join --yes --json`, paid by a new EVM key unless there is a `wallet`.
    pub fn join_command(&self, wallet: Option<&Path>) -> Command {
        let own = self.daemon.folder().join("wallet.key");
        std::fs::write(&own, Payer::random().private_key()).expect("writing a key");
        let mut join = self.command("join");
        join.args(["--yes", "--json", "--wallet"]).arg(wallet.unwrap_or(&own));
        join
    }

    /// Runs a join that must succeed, and returns the coordinator's answer.
    pub async fn join_by(&mut self, mut command: Command) -> Value {
        let joined = run(&mut command).await.json();
        let text =
            |name: &str| joined[name].as_str().unwrap_or_else(|| panic!("no {name} in {joined}")).to_owned();
        (self.id, self.domain) = (text("node_id"), text("domain"));
        joined
    }

    /// Starts it, and then joins.
    pub async fn start_and_join(&mut self) -> Value {
        self.daemon.start().await;
        self.join_by(self.join_command(None)).await
    }

    /// What `tollmesh-node log` finds with these flags.
    pub async fn jobs(&self, flags: &[&str]) -> Vec<Value> {
        let found = run(self.command("log").arg("--json").args(flags)).await;
        assert!(found.status.success(), "{found:?}");
        found.stdout.lines().map(|line| serde_json::from_str(line).expect("a line of JSON")).collect()
    }

    /// `GET /node/status/:id`
    pub async fn status(&self, coordinator: &Daemon) -> Value {
        coordinator.get(&format!("/node/status/{}", self.id)).await.assert_status(200).json()
    }

    pub async fn until_linked(&self, coordinator: &Daemon, is_linked: bool) {
        let what = if is_linked { "the node is linked" } else { "the node's link is gone" };
        eventually(what, async || self.status(coordinator).await["linked"] == is_linked).await;
    }
}

/// A coordinator that is paid through a facilitator, its nodes, and an upstream for them to call.
pub struct Mesh {
    pub nodes: Vec<Node>,
    pub gateway: Daemon,
    pub upstream: Upstream,
    pub facilitator: Facilitator,
}

impl Mesh {
    /// With this many nodes, joined and linked.
    pub async fn start(nodes: usize) -> Self {
        Self::with(nodes, |config| config).await
    }

    /// With changes to the coordinator's [`Config::with_facilitator`] and [`Config::with_plain_nodes`].
    pub async fn with(nodes: usize, change: impl FnOnce(Config) -> Config) -> Self {
        let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
        let config = change(Config::with_facilitator(&facilitator).with_plain_nodes());
        let gateway = Daemon::run(Program::Coordinator, config).await;
        let joining = (0..nodes).map(async |_| {
            let mut node = Node::init(&gateway, &[]).await;
            node.start_and_join().await;
            node
        });
        Self { nodes: join_all(joining).await, gateway, upstream, facilitator }
    }

    /// With the default trust, and an upstream that has TLS, so that its nodes carry sealed requests.
    pub async fn sealed(nodes: usize, transport: Transport, change: impl FnOnce(Config) -> Config) -> Self {
        let upstream = Upstream::start_over(transport).await;
        let sealing =
            |config: Config| config.unset("nodes.default_trust").set("upstream.ca_file", upstream.ca_file());
        let mesh = Self::with(nodes, |config| change(sealing(config))).await;
        Self { upstream, ..mesh }
    }

    /// A verbose, proxied GET of the upstream's `target`.
    pub fn fetch(&self, target: &str) -> Call {
        self.gateway.fetch(&self.upstream.url(target)).verbose()
    }

    /// A verbose, proxied POST.
    pub fn submit(&self, target: &str) -> Call {
        self.gateway.submit(&self.upstream.url(target), Value::from("order")).verbose()
    }

    /// One of `tollmesh-coordinator`'s admin commands.
    pub async fn admin(&self, arguments: &[&str]) -> Finished {
        run(&mut admin_command(&self.gateway, arguments)).await
    }

    /// All that a node has earned, in millionths of a dollar like [`crate::PRICE`].
    pub async fn earned(&self, node: &Node) -> u64 {
        let status = node.status(&self.gateway).await;
        status["earnings"][0]["earned"].as_str().map_or(0, |units| units.parse().expect("units"))
    }

    /// The index of the node that has a job in flight.
    pub async fn busy_node(&self) -> usize {
        let stats = self.gateway.stats().await;
        let busy = self.nodes.iter().position(|node| stats["router_stats"][&node.id]["in_flight"] != 0);
        busy.unwrap_or_else(|| panic!("no node has a job: {stats}"))
    }
}

/// One of `tollmesh-coordinator`'s admin commands, for a running coordinator.
pub fn admin_command(coordinator: &Daemon, arguments: &[&str]) -> Command {
    let mut command = Command::new(binary("tollmesh-coordinator"));
    command.args(arguments).arg("--data-dir").arg(coordinator.data_dir());
    command
}
