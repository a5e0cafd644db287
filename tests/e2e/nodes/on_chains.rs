//! Joins and payouts on the local chains, judged by the chains' own balances.

use std::collections::BTreeSet;

use serde_json::json;
use tollmesh_payments::client::{Family, Wallet};
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::{assert_size_and_price, dig, served_by};
use crate::chains::chain::Chain;
use crate::chains::relay::Fault;

const DOLLAR: u64 = 1_000_000;

/// One config for several chains.
fn paid_on(chains: &[&Chain], own: &Config) -> String {
    let tables = chains.iter().map(|chain| chain.config().to_string());
    let lines: BTreeSet<String> =
        tables.flat_map(|text| text.lines().map(str::to_owned).collect::<Vec<_>>()).collect();
    format!("{}\n{own}", Vec::from_iter(lines).join("\n"))
}

/// The guide's order: `init`, `join`, `run`.
pub async fn joined_on(chain: &Chain, coordinator: &Daemon) -> (Node, u64) {
    let mut node = Node::init(coordinator, &[]).await;
    let mut join = node.join_command(Some(&chain.key_file("payer0")));
    join.args(["--rpc-url", chain.text("/rpc_url")]);
    let price = node.join_by(join).await["price_paid"].as_u64().unwrap();
    node.daemon.start().await;
    node.until_linked(coordinator, true).await;
    (node, price)
}

async fn balance_on(chain: &Chain, coordinator: &Daemon, usd: &str) -> String {
    let purchase = coordinator.post(&format!("/balance?usd={usd}"), "").header("idempotency-key", usd);
    let payment = chain.sign(&purchase.send().await.challenge(), json!({})).await;
    format!(
        "Bearer {}",
        purchase.paying(&payment).persist().await.assert_status(200).json()["key"].as_str().unwrap()
    )
}

#[tokio::test]
async fn three_nodes_pay_on_evm_and_solana_get_names_and_share_the_work() {
    let (evm, solana) = tokio::join!(Chain::start(Family::Evm), Chain::start(Family::Solana));
    let (dns, upstream) = (Port::reserve(), Upstream::start().await);
    let own = Config::default()
        .with_plain_nodes()
        .set("dns.zone", "nodes.example.test")
        .set("dns.listen", dns.address());
    let coordinator = Daemon::run(Program::Coordinator, paid_on(&[&evm, &solana], &own)).await;
    let mut nodes = Vec::new();
    for (chain, expected) in [(&evm, 100), (&solana, 150), (&evm, 200)] {
        let (node, price) = joined_on(chain, &coordinator).await;
        assert_eq!(price, expected);
        assert_eq!(
            dig(dns.address(), &format!("+short {0} A {0} AAAA", node.domain)).await,
            "127.0.0.1\n::1"
        );
        nodes.push(node);
    }
    assert_eq!((evm.received().await, solana.received().await), (300 * DOLLAR, 150 * DOLLAR));

    let (mut servers, challenge) = (BTreeSet::new(), coordinator.challenge().await);
    for number in 0..60 {
        let payment = [&evm, &solana][number % 2].sign(&challenge, json!({})).await;
        let call = coordinator.fetch(&upstream.url(&format!("/{number}"))).verbose().paying(&payment);
        servers.insert(served_by(&call.persist().await));
        if servers.len() == 3 {
            break;
        }
    }
    assert_eq!(servers, nodes.iter().map(|node| node.id.clone()).collect());
}

#[tokio::test]
async fn a_blockhash_that_expires_during_the_benchmark_leaves_a_join_unpaid_and_says_so() {
    let chain = Chain::start(Family::Solana).await;
    let coordinator = Daemon::run(Program::Coordinator, chain.config().with_plain_nodes()).await;
    let node = Impostor::start(&coordinator, Conduct::Honest).await;
    let payment = chain.sign(&node.join().await.challenge(), json!({})).await;
    let (paused, call) = (node.pause.lock().await, node.join().paying(&payment));
    let expire = async {
        node.until_tried().await;
        chain.rpc("test_expireBlockhash", json!([])).await;
        drop(paused);
    };
    let (reply, ()) = tokio::join!(call.send(), expire);
    assert!(reply.assert_error(402, "payment_required").contains("blockhash"), "{reply:?}");
    assert_eq!(chain.received().await, 0);
    assert_size_and_price(&coordinator, 0, 100).await;
}

/// Three nodes earn on `family`, and are paid in a batch that is cut short at two different moments.
async fn a_killed_batch_pays_exactly_what_is_owed(family: Family) {
    let chain = Chain::start(family).await;
    // A join cannot be paid on ICP, but a balance that was bought there can pay for one.
    let config = chain.config().set(&chain.key("payout_key_file"), chain.key_file("payer1"));
    let mut coordinator =
        Daemon::run(Program::Coordinator, config.set("payments.request_price", "0.01")).await;
    let (upstream, bearer) = (Upstream::start().await, balance_on(&chain, &coordinator, "451").await);
    let mut nodes = Vec::new();
    for jobs in 1..=3 {
        let mut node = Node::init(&coordinator, &[]).await;
        node.daemon.start().await;
        let pem = std::fs::read_to_string(node.daemon.folder().join("tollmesh.key")).unwrap();
        let form = json!({
            "pubkey_pem": tollmesh_link::SecretKey::from_pem(&pem).unwrap().public_pem(), "alg": "ed25519",
            "ipv6": "::", "port": 1, "test_endpoint": node.daemon.url(), "contact": "me",
            "evm_address": node.evm_address, "solana_address": node.solana_address,
        });
        let joined =
            coordinator.post("/node/join", form.to_string()).header("authorization", &bearer).persist().await;
        node.id = joined.assert_status(200).json()["node_id"].as_str().unwrap().to_owned();
        for job in 0..jobs {
            let call =
                coordinator.submit(&upstream.url("/orders"), json!(job)).header("x-node-domain", &node.id);
            call.header("authorization", &bearer).await.assert_status(200);
        }
        nodes.push((node, jobs * chain.price() * 8));
    }
    let under_the_minimum = run(&mut admin_command(&coordinator, &["payouts", "run"])).await;
    assert_eq!(under_the_minimum.stdout.lines().count(), 1, "{under_the_minimum:?}");

    let mut owed = Vec::new();
    for (node, earned) in &mut nodes {
        let address = match family {
            Family::Evm => node.evm_address.clone(),
            Family::Solana => node.solana_address.clone(),
            Family::Icp => give_icp_address(node, &coordinator).await,
        };
        chain.open_account(&address).await;
        owed.push((address, *earned));
    }
    // What is left of the balance becomes its buyer's credit, which the batch returns too, less its fee.
    let closed =
        coordinator.call(http::Method::DELETE, "/balance").header("authorization", &bearer).await.json();
    let buyer = closed["payer"].as_str().unwrap();
    owed.push((
        buyer.to_owned(),
        chain.balance(buyer).await + 94 * 10 * chain.price() - chain.info["fee"].as_u64().unwrap_or(0),
    ));

    let sends = chain.relay.sends();
    chain.relay.set(Fault::VanishAfterSend);
    let _batch = Process::spawn(&mut admin_command(&coordinator, &["payouts", "run", "--all"]));
    chain.relay.until_sends(sends + 1).await;
    coordinator.kill();
    chain.relay.set(Fault::HoldSends);
    let sends = chain.relay.sends();
    coordinator.start().await;
    chain.relay.until_sends(sends + 1).await;
    coordinator.kill();
    chain.relay.set(Fault::None);
    coordinator.start().await;

    eventually("nothing is owed", async || {
        run(&mut admin_command(&coordinator, &["payouts"])).await.stdout.lines().count() == 1
    })
    .await;
    assert!(run(&mut admin_command(&coordinator, &["payouts", "run", "--all"])).await.status.success());
    for (address, amount) in owed {
        assert_eq!(chain.balance(&address).await, amount, "{address}");
    }
    for (node, earned) in &nodes {
        let earnings = node.status(&coordinator).await["earnings"][0].take();
        assert_eq!([&earnings["earned"], &earnings["paid"]], [&json!(earned.to_string()); 2]);
    }
}

/// Its earnings wait until a signed heartbeat brings the address.
async fn give_icp_address(node: &mut Node, coordinator: &Daemon) -> String {
    let owed = async || run(&mut admin_command(coordinator, &["payouts"])).await.stdout;
    assert!(owed().await.lines().any(|line| line.contains(&node.id) && line.contains("none yet")));
    let address = Wallet::generate(Family::Icp).address().to_owned();
    node.set("node", &format!("icp_address = \"{address}\""));
    node.daemon.crash_and_restart().await;
    eventually("the coordinator has the address", async || owed().await.contains(&address)).await;
    address
}

#[tokio::test]
async fn a_killed_batch_pays_exactly_what_is_owed_on_evm() {
    a_killed_batch_pays_exactly_what_is_owed(Family::Evm).await;
}

#[tokio::test]
async fn a_killed_batch_pays_exactly_what_is_owed_on_solana() {
    a_killed_batch_pays_exactly_what_is_owed(Family::Solana).await;
}

#[tokio::test]
async fn a_killed_batch_pays_exactly_what_is_owed_on_icp() {
    a_killed_batch_pays_exactly_what_is_owed(Family::Icp).await;
}

#[tokio::test]
async fn batches_go_out_by_themselves_and_a_node_that_left_is_paid_under_the_minimum() {
    let chain = Chain::start(Family::Evm).await;
    let config = chain.config().set(&chain.key("payout_key_file"), chain.key_file("payer1"));
    let coordinator = Daemon::run(
        Program::Coordinator,
        config.set("nodes.default_trust", "any").set("payouts.interval", "1s"),
    )
    .await;
    let ((node, _), upstream) = (joined_on(&chain, &coordinator).await, Upstream::start().await);
    let payment = chain.sign(&coordinator.challenge().await, json!({})).await;
    assert_eq!(
        served_by(&coordinator.fetch(&upstream.url("/a")).verbose().paying(&payment).persist().await),
        node.id
    );
    assert!(run(node.command("leave").arg("--yes")).await.status.success());
    eventually("it is paid", async || chain.balance(&node.evm_address).await == PRICE * 8 / 10).await;
}
