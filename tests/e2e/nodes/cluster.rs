//! Nodes of coordinators that share a database.

use futures_util::future::join_all;
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use super::on_chains::joined_on;
use super::{assert_size_and_price, dig, served_by};
use crate::chains::chain::Chain;
use crate::chains::relay::Fault;

#[tokio::test]
async fn a_node_serves_every_coordinator_has_one_name_and_outlives_the_one_that_it_joined() {
    let ports = [(); 3].map(|()| Port::reserve());
    let mut dns = ports.iter();
    let mut cluster =
        Cluster::with(3, |config, _| config.set("dns.listen", dns.next().unwrap().address())).await;
    let mut node = Node::init(&cluster.coordinators[0], &[]).await;
    node.start_and_join().await;
    for (coordinator, port) in cluster.coordinators.iter().zip(&ports) {
        node.until_linked(coordinator, true).await;
        assert_eq!(dig(port.address(), &format!("+short {} AAAA", node.domain)).await, "::1");
        assert_size_and_price(coordinator, 1, 150).await;
    }

    cluster.coordinators[0].kill();
    let mut newcomer =
        Daemon::new(Program::Coordinator, Config::with_facilitator(&cluster.facilitator).with_plain_nodes())
            .with_arguments(&["--database-url", &cluster.database.url()]);
    newcomer.start().await;
    node.until_linked(&newcomer, true).await;
    for (n, coordinator) in cluster.coordinators[1..].iter().chain([&newcomer]).enumerate() {
        assert_eq!(
            served_by(&coordinator.fetch(&cluster.upstream.url(&format!("/{n}"))).verbose().buy().await),
            node.id
        );
    }
    let earned = async || node.status(&cluster.coordinators[1]).await["earnings"][0]["earned"] == "2400";
    eventually("all that it earned is in one book", earned).await;
}

#[tokio::test]
async fn a_link_that_works_is_kept_though_a_stale_list_leaves_its_coordinator_out() {
    let mut is_stale = [false, true].into_iter();
    let cluster = Cluster::with(2, |config, stale| match is_stale.next() {
        Some(true) => config.set("direct_url", stale.url("")),
        _ => config,
    })
    .await;
    let (coordinator, stale) = (&cluster.coordinators[0], &cluster.upstream);
    let list = |urls: &[&str]| serde_json::json!({"coordinators": urls}).to_string();
    stale.answer("/node/coordinators", 200, &[], list(&[coordinator.url(), &stale.url("")]));
    let mut node = Node::init(coordinator, &[]).await;
    node.start_and_join().await;
    node.until_linked(coordinator, true).await;

    // Every dial that fails makes the node ask again.
    stale.answer("/node/coordinators", 200, &[], list(&[&stale.url("")]));
    let asked = stale.calls_to("/node/coordinators");
    eventually("it has asked often", async || stale.calls_to("/node/coordinators") >= asked + 5).await;
    assert_eq!(node.status(coordinator).await["linked"], true);
    assert_eq!(node.daemon.log().matches(&format!("linked to {}", coordinator.url())).count(), 1);
}

#[tokio::test]
async fn joins_on_two_coordinators_at_once_pay_two_prices() {
    let cluster = Cluster::start(2).await;
    let joins = cluster.coordinators.iter().map(async |coordinator| {
        let mut node = Node::init(coordinator, &[]).await;
        node.daemon.start().await;
        // The one that is overtaken is challenged again, uncharged.
        eventually("it has joined", async || run(&mut node.join_command(None)).await.status.success()).await;
        node
    });
    let _nodes = join_all(joins).await;
    let mut paid: Vec<_> = cluster.facilitator.transfers().iter().map(|transfer| transfer.amount).collect();
    paid.sort_unstable();
    assert_eq!(paid, [100_000_000, 150_000_000]);
}

#[tokio::test]
async fn a_batch_that_two_coordinators_are_told_to_pay_is_paid_once() {
    let (chain, database, upstream) =
        (Chain::start(Family::Evm).await, Postgres::start().await, Upstream::start().await);
    let mut coordinators = ["payer1", "payer0"].map(|key| {
        let config = chain
            .config()
            .set(&chain.key("payout_key_file"), chain.key_file(key))
            .set("payouts.minimum", "0.0001");
        Daemon::new(Program::Coordinator, config.with_plain_nodes())
            .with_arguments(&["--database-url", &database.url()])
    });
    join_all(coordinators.iter_mut().map(Daemon::start)).await;
    let (node, _) = joined_on(&chain, &coordinators[0]).await;
    for round in 1..=3 {
        let payment = chain.sign(&coordinators[0].challenge().await, serde_json::json!({})).await;
        let reply = coordinators[0]
            .fetch(&upstream.url(&format!("/{round}")))
            .verbose()
            .paying(&payment)
            .persist()
            .await;
        assert_eq!(served_by(&reply), node.id);
        let paid = (round * PRICE * 8 / 10).to_string();
        eventually("it is earned", async || {
            node.status(&coordinators[1]).await["earnings"][0]["earned"] == paid[..]
        })
        .await;
        let paying =
            coordinators.iter().map(async |one| run(&mut admin_command(one, &["payouts", "run"])).await);
        assert!(join_all(paying).await.iter().all(|finished| finished.status.success()));
        eventually("it is paid", async || {
            node.status(&coordinators[1]).await["earnings"][0]["paid"] == paid[..]
        })
        .await;
        assert_eq!(chain.balance(&node.evm_address).await.to_string(), paid);
    }
}

#[tokio::test]
async fn a_payout_that_the_primary_cannot_send_is_finished_by_the_one_that_began_it() {
    let (chain, database, upstream) =
        (Chain::start(Family::Evm).await, Postgres::start().await, Upstream::start().await);
    let with_key = chain
        .config()
        .set(&chain.key("payout_key_file"), chain.key_file("payer1"))
        .set("payouts.minimum", "0.0001");
    let [mut eldest, mut younger] = [chain.config(), with_key].map(|config| {
        Daemon::new(Program::Coordinator, config.with_plain_nodes())
            .with_arguments(&["--database-url", &database.url()])
    });
    eldest.start().await;
    younger.start().await;
    let (node, _) = joined_on(&chain, &younger).await;
    let payment = chain.sign(&younger.challenge().await, serde_json::json!({})).await;
    assert_eq!(
        served_by(&younger.fetch(&upstream.url("/a")).verbose().paying(&payment).persist().await),
        node.id
    );

    eventually("the node's earnings are final", async || {
        let owed = run(&mut admin_command(&younger, &["payouts"])).await.stdout;
        owed.contains(&node.evm_address) && !owed.contains("not final")
    })
    .await;
    chain.relay.set(Fault::Down);
    eventually("the payout is begun", async || {
        run(&mut admin_command(&younger, &["payouts", "run"])).await;
        younger.log().contains("has no known outcome yet")
    })
    .await;
    chain.relay.set(Fault::None);
    eventually("it is paid", async || node.status(&eldest).await["earnings"][0]["paid"] == "800").await;
    assert_eq!(chain.balance(&node.evm_address).await, 800);
}
