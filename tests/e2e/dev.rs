//! `tollmesh dev`.

use std::process::Command;

use serde_json::json;
use tollmesh_tests::*;

fn dev_in(folder: &tempfile::TempDir, listen: &str) -> Command {
    let mut command = Command::new(binary("tollmesh"));
    command.args(["dev", "--listen", listen]).current_dir(folder);
    command
}

#[tokio::test]
async fn it_shows_a_request_challenged_paid_and_then_free_each_time_it_starts() {
    let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    for _life in 0..2 {
        let mut dev = Process::spawn(&mut dev_in(&folder, &port.address().to_string()));
        eventually("the tour is over", async || {
            assert!(!dev.has_ended());
            let shown = dev.stdout().to_lowercase();
            let after = |word| move |rest: &str| rest.split_once(word).map(|(_, rest)| rest.to_owned());
            after("402")(&shown)
                .and_then(|rest| after("paid")(&rest))
                .is_some_and(|rest| rest.contains("free"))
        })
        .await;
        assert!(dev.stdout().contains(&port.url()), "{}", dev.stdout());
        let stats = Client::new(&port.url()).stats().await;
        assert_eq!((&stats["cache_misses"], &stats["cache_hits"]), (&json!(1), &json!(1)));
        dev.signal("INT");
        assert!(dev.finish().await.status.success());
    }
}

#[tokio::test]
async fn with_json_it_prints_one_line_sends_nothing_and_says_that_money_is_play() {
    let mut dev = Daemon::new(Program::Dev, "").with_arguments(&["--nodes", "0"]);
    dev.start().await;
    assert_eq!((&dev.ready["url"], &dev.ready["nodes"]), (&json!(dev.url()), &json!([])));
    assert_eq!(dev.stats().await["total_requests"], 0);

    let root = dev.get("/").await;
    assert!(root.text().contains("sandbox"), "{root:?}");
    let offers = dev.challenge().await["accepts"].take();
    for (place, (family, chain)) in
        [("evm", "Base Sepolia"), ("solana", "Devnet"), ("icp", "TESTICP")].iter().enumerate()
    {
        let network = &root.json()["payment_networks"][family];
        assert_eq!((&network["chain"], &network["address"]), (&json!(chain), &offers[place]["payTo"]));
    }
    assert_eq!(dev.stop().await.stdout.lines().count(), 1);
}

#[tokio::test]
async fn it_has_all_its_state_right_after_kill_9() {
    let payer = Payer::random();
    let (mut dev, upstream) = (Daemon::run(Program::Dev, "").await, Upstream::start().await);
    let (challenge, payment) = (dev.challenge().await, dev.payment_of(&payer).await);
    let first = dev.submit(&upstream.url("/order"), json!(1)).paying(&payment).await;
    dev.crash_and_restart().await;

    assert_eq!(dev.challenge().await, challenge);
    assert_eq!(dev.submit(&upstream.url("/order"), json!(1)).buy_as(&payer).await.data(), first.data());
    dev.fetch(&upstream.url("/another")).paying(&payment).await.assert_status(402);
    assert_eq!(upstream.calls(), 1);
}

#[tokio::test]
async fn a_payers_play_money_is_10000_dollars_and_stays_spent_after_a_crash() {
    let config = Config::default().set("payments.request_price", "5000");
    let (mut dev, upstream) = (Daemon::run(Program::Dev, config).await, Upstream::start().await);
    let (challenge, payer) = (dev.challenge().await, Payer::random());
    for (path, status) in [("/1", 200), ("/2", 200), ("/3", 402)] {
        dev.fetch(&upstream.url(path)).paying(&payer.sign(&challenge)).await.assert_status(status);
        dev.crash_and_restart().await;
    }
}

#[tokio::test]
async fn with_a_facilitator_it_offers_and_settles_what_that_supports() {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let mut dev = Daemon::new(Program::Dev, "").with_arguments(&["--facilitator", &facilitator.url()]);
    dev.start().await;
    assert_eq!(dev.challenge().await["accepts"].as_array().unwrap().len(), 1);
    dev.fetch(&upstream.url("/a")).buy().await.assert_status(200);
    assert_eq!(facilitator.transfers().len(), 1);
}

#[tokio::test]
async fn its_config_wins_the_rest_keeps_dev_values_and_only_named_networks_are_offered() {
    let config = Config::default().set("payments.evm.pay_to", PAY_TO).set("limits.reply_size", 100);
    let (dev, upstream) = (Daemon::run(Program::Dev, config).await, Upstream::start().await);
    let offers = dev.challenge().await["accepts"].take();
    assert_eq!((offers.as_array().unwrap().len(), &offers[0]["payTo"]), (1, &json!(PAY_TO)));
    dev.fetch(&upstream.url("/bytes/101")).buy().await.assert_error(502, "reply_too_large");
}

#[tokio::test]
async fn neither_it_nor_a_daemons_sandbox_listens_beyond_loopback() {
    // An address reserved for documentation, which no machine has: a broken check opens nothing.
    const PUBLIC: &str = "192.0.2.1:8402";
    let folder = tempfile::tempdir().unwrap();
    run(&mut dev_in(&folder, PUBLIC)).await.assert_failed_with(&["loopback"]);

    std::fs::write(folder.path().join("node.toml"), Config::sandbox().set("listen", PUBLIC).to_string())
        .unwrap();
    let mut node = Command::new(binary("tollmesh-node"));
    run(node.args(["run", "--config", "node.toml"]).current_dir(&folder))
        .await
        .assert_failed_with(&["sandbox"]);
}
