//! Many real nodes in one process, for `scripts/bench`. Each has its own key and link, passes the
//! benchmark, and pays its join with play money.
//!
//! Usage: `swarm COORDINATOR_URL COUNT LISTEN_ADDRESS LOG_FOLDER`. It listens only once all have joined.

use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use http::Method;
use tollmesh_engine::MemoryBudget;
use tollmesh_gateway::config::Config;
use tollmesh_gateway::daemon;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_link::{Algorithm, Policy, PublicKey, SecretKey};
use tollmesh_node::{CoordinatorClient, Egress, Membership, Worker};
use tollmesh_payments::client::{Client, Family, Request, Usd, Wallet};
use url::Url;

fn main() -> ExitCode {
    daemon::main(async {
        let [_, url, count, address, log_folder] = &std::env::args().collect::<Vec<_>>()[..] else {
            bail!("usage: swarm COORDINATOR_URL COUNT LISTEN_ADDRESS LOG_FOLDER")
        };
        let (url, mut config): (Url, _) = (url.parse()?, Config::default());
        config.upstream.allow_loopback = true;
        let upstream = Upstream::new(&config.upstream, &config.limits)?;
        let egress = Egress::new(&upstream, Policy::default(), None, log_folder.into());
        let (remote, budget) =
            (CoordinatorClient::new(&url, None)?, MemoryBudget::new(&config.limits, std::env::temp_dir()));

        let asker = Client::new(Wallet::generate(Family::Evm));
        let about = asker.send(&Request::to_gateway(Method::GET, &url, "/node/link")).await?;
        let about: serde_json::Value = serde_json::from_slice(&about.body)?;
        let pinned =
            about["coordinator_key"].as_str().and_then(PublicKey::from_hex).context("no coordinator")?;

        for _ in 0..count.parse::<usize>()? {
            let (evm, solana) = (Wallet::generate(Family::Evm), Wallet::generate(Family::Solana));
            let rewards = tollmesh_link::rewards(evm.address(), solana.address(), None)
                .ok()
                .context("bad addresses")?;
            let key = SecretKey::from_seed(Algorithm::Ed25519, rand::random());
            let membership = Membership::new(url.clone(), pinned.clone(), key, rewards, "swarm");
            let form = membership.form(([0, 0, 0, 0], 1).into()).to_string();
            Worker::start(membership, &config, remote.clone(), egress.clone(), budget.clone())
                .dialled()
                .await;
            let join = Request::to_gateway(Method::POST, &url, "/node/join").body(form);
            let reply = Client::new(evm).max_price(Usd::dollars(1000)).send(&join).await?;
            ensure!(reply.status.is_success(), "a join failed: {}", String::from_utf8_lossy(&reply.body));
        }
        let _ready = tollmesh_program::address::listen(address.parse()?)?;
        tollmesh_program::stop_signal()?.await;
        Ok(ExitCode::SUCCESS)
    })
}
