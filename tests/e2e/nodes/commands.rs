//! The two operators' commands, and the nodes of `tollmesh dev`.

use std::process::Command;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde_json::{Value, json};
use tollmesh_tests::*;

use super::{assert_size_and_price, dig, listed, served_by};

/// Runs `command` with `input` on its standard input.
async fn answering(input: &str, command: &Command) -> Finished {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"echo "$0" | "$@""#, input]).arg(command.get_program()).args(command.get_args());
    run(&mut shell).await
}

#[tokio::test]
async fn join_shows_the_price_and_pays_only_after_a_yes() {
    let mesh = Mesh::start(0).await;
    let node = Node::init(&mesh.gateway, &[]).await;
    run(node.join_command(None).args(["--max-price", "99"]))
        .await
        .assert_failed_with(&["$100", "--max-price"]);
    let mut join = node.command("join");
    join.arg("--wallet").arg(node.daemon.folder().join("wallet.key"));
    run(&mut join).await.assert_failed_with(&["price is $100", "not confirmed"]);
    answering("n", &join).await.assert_failed_with(&["not confirmed"]);
    run(&mut node.command("status")).await.assert_failed_with(&["not registered"]);
    assert_eq!(mesh.facilitator.verifications(), 0);

    mesh.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    answering("y", &join).await.assert_failed_with(&["refused", "insufficient"]);
    mesh.facilitator.on_settle(Settle::Land);
    assert!(answering(" Yes ", &join).await.stdout.contains(".tollmesh.test for $100"));
    assert!(run(&mut join).await.stdout.contains("already joined"));
    assert_eq!((mesh.facilitator.settle_calls(), mesh.facilitator.transfers().len()), (2, 1));
}

#[tokio::test]
async fn a_coordinator_that_refuses_each_payment_and_moves_its_price_gets_no_more_than_the_most() {
    let (mesh, dishonest) = (Mesh::start(0).await, Upstream::start().await);
    for path in ["/node/link", "/nodes", "/config"] {
        let body = mesh.gateway.get(path).await.json().to_string();
        dishonest.route(path, move |_| response(200, &[("content-type", "application/json")], body.clone()));
    }
    let (challenge, refusals) = (mesh.gateway.challenge().await, AtomicU64::new(0));
    dishonest.route("/node/join", move |seen| {
        let (mut challenge, is_paid) = (challenge.clone(), seen.header("payment-signature").is_some());
        let dollars = 300 + refusals.fetch_add(is_paid.into(), SeqCst);
        challenge["accepts"][0]["amount"] = format!("{dollars}000000").into();
        if is_paid {
            challenge["error"] = "invalid_exact_evm_payload_authorization_value".into();
        }
        response(402, &[("payment-required", &BASE64_STANDARD.encode(challenge.to_string()))], "")
    });
    let node = Node::init(&mesh.gateway, &[]).await;
    let config = std::fs::read_to_string(node.daemon.config_file()).unwrap();
    std::fs::write(node.daemon.config_file(), config.replace(mesh.gateway.url(), &dishonest.url("")))
        .unwrap();
    run(&mut node.join_command(None)).await.assert_failed_with(&["$903", "--max-price"]);
    assert_eq!(dishonest.log().iter().filter(|seen| seen.header("payment-signature").is_some()).count(), 3);
}

#[tokio::test]
async fn keys_that_openssl_wrote_join_and_openssl_reads_ours() {
    let mesh = Mesh::start(0).await;
    for making in [
        "genpkey -algorithm ed25519",
        "ecparam -name secp256k1 -genkey",
        "genpkey -algorithm ec -pkeyopt group:secp256k1",
    ] {
        let algorithm = if making.contains("ed25519") { "ed25519" } else { "secp256k1" };
        let mut node = Node::init(&mesh.gateway, &["--alg", algorithm]).await;
        let key = node.daemon.folder().join("tollmesh.key");
        let public =
            async || run(Command::new("openssl").args(["pkey", "-pubout", "-in"]).arg(&key)).await.stdout;
        assert!(public().await.starts_with("-----BEGIN PUBLIC KEY-----"));
        assert!(
            run(Command::new("openssl").args(making.split(' ')).arg("-out").arg(&key)).await.status.success()
        );
        node.daemon.start().await;

        let form = json!({
            "pubkey_pem": public().await, "alg": algorithm, "ipv6": "::1", "port": node.daemon.port().address().port(),
            "test_endpoint": node.daemon.url(), "contact": "me",
            "evm_address": node.evm_address.to_lowercase(), "solana_address": node.solana_address,
        });
        let joined = mesh.gateway.post("/node/join", form.to_string()).buy().await.assert_status(200).json();
        let domain = joined["domain"].as_str().unwrap();
        assert_eq!(
            served_by(&mesh.fetch("/a").header("x-node-domain", domain).buy().await),
            joined["node_id"]
        );
    }
}

#[tokio::test]
async fn a_node_behind_nat_joins_and_serves_by_its_link_alone() {
    let (mesh, closed) = (Mesh::start(0).await, Port::reserve());
    let mut node = Node::init(&mesh.gateway, &[]).await;
    node.set("node", &format!("port = {}", closed.address().port()));
    let steps = node.start_and_join().await["next_steps"].to_string();
    assert_eq!(steps.matches("no DNS record").count(), 2);
    assert_eq!(served_by(&mesh.fetch("/a").buy().await), node.id);
}

#[tokio::test]
async fn a_node_links_only_to_the_coordinator_whose_key_it_pinned() {
    let (mesh, other) = (Mesh::start(0).await, Mesh::start(0).await);
    let mut node = Node::init(&mesh.gateway, &[]).await;
    node.edit(mesh.gateway.url(), other.gateway.url());
    node.daemon.start().await;
    eventually("it complains", async || node.daemon.log().contains("node.coordinator_key")).await;
    run(&mut node.join_command(None)).await.assert_failed_with(&["another coordinator", "nothing was paid"]);
    assert_eq!(other.facilitator.settle_calls(), 0);
}

#[tokio::test]
async fn status_shows_earnings_and_a_node_that_leaves_or_is_removed_gets_no_more_work() {
    let mesh = Mesh::start(2).await;
    let [leaver, removed] = &mesh.nodes[..] else { unreachable!() };
    mesh.fetch("/a").header("x-node-domain", &leaver.domain).buy().await.assert_status(200);
    let shown = run(&mut leaver.command("status")).await.stdout;
    assert!([&leaver.domain, "active", "0.0008"].iter().all(|word| shown.contains(word)), "{shown}");
    assert_eq!(run(leaver.command("status").arg("--json")).await.json()["earnings"][0]["earned"], "800");
    let table = mesh.admin(&["nodes"]).await.stdout;
    assert!([&leaver.id, &removed.id, "ops@example.com"].iter().all(|word| table.contains(word)), "{table}");

    run(&mut leaver.command("leave")).await.assert_failed_with(&["not confirmed"]);
    assert!(answering("y", &leaver.command("leave")).await.status.success());
    assert!(mesh.admin(&["nodes", "remove", &removed.id]).await.status.success());
    mesh.admin(&["nodes", "trust", &removed.id]).await.assert_failed_with(&["no such node"]);
    assert_size_and_price(&mesh.gateway, 0, 100).await;
    assert_eq!(served_by(&mesh.fetch("/b").buy().await), "local");
    let owed = mesh.admin(&["payouts"]).await.stdout;
    assert!(
        [&leaver.evm_address, "800", "no payout_key_file"].iter().all(|word| owed.contains(word)),
        "{owed}"
    );

    assert_eq!(run(&mut leaver.join_command(None)).await.json()["price_paid"], 100);
    assert_eq!(mesh.earned(leaver).await, 800);
}

#[tokio::test]
async fn a_wrong_node_or_coordinator_setting_is_named() {
    let mesh = Mesh::start(0).await;
    let mut node = Node::init(&mesh.gateway, &[]).await;
    let whole = std::fs::read_to_string(node.daemon.config_file()).unwrap();
    for (from, to, word) in [
        ("# max_jobs = 1024", "max_jobs = 0", "node.max_jobs"),
        ("# max_jobs = 1024", "max_job = 5", "max_job"),
        ("# max_jobs = 1024", "bandwidth = \"fast\"", "node.bandwidth"),
        ("coordinator_key = \"", "coordinator_key = \"0", "node.coordinator_key"),
        ("evm_address = \"0x", "evm_address = \"", "node.evm_address"),
        ("coordinator = \"http://", "coordinator = \"", "node.coordinator"),
        ("# allowed_hosts = [\"", "allowed_hosts = [\"https://", "upstream.allowed_hosts"),
    ] {
        node.edit(from, to);
        node.daemon.refusal().await.assert_failed_with(&["tollmesh.toml:", word]);
        node.daemon.configure(&whole);
    }
    node.daemon.start().await;
    run(&mut node.command("run")).await.assert_failed_with(&["another process"]);

    for (key, value) in [
        ("nodes.earnings_percent", json!(101)),
        ("dns.zone", json!("a b")),
        ("payouts.interval", json!("soon")),
    ] {
        let mut coordinator = Daemon::new(Program::Coordinator, Config::sandbox().set(key, value));
        coordinator.refusal().await.assert_failed_with(&["tollmesh.toml:", key]);
    }
}

#[tokio::test]
async fn dev_has_two_named_nodes_that_serve_sell_directly_and_outlive_kill_9() {
    let (mut dev, upstream) = (Daemon::run(Program::Dev, "").await, Upstream::start().await);
    let names = |ready: &Value| {
        ready["nodes"].as_array().unwrap().iter().map(|node| node["domain"].clone()).collect::<Vec<_>>()
    };
    let (before, created) = (names(&dev.ready), listed(&dev).await["nodes"][0]["created_at"].take());
    dev.crash_and_restart().await;
    assert_eq!((names(&dev.ready), listed(&dev).await["nodes"][0]["created_at"].take()), (before, created));
    assert_size_and_price(&dev, 2, 200).await;

    let dns = dev.ready["dns"].as_str().unwrap().parse().unwrap();
    for node in dev.ready["nodes"].as_array().unwrap() {
        let [id, url, domain] = ["node_id", "url", "domain"].map(|name| node[name].as_str().unwrap());
        assert_eq!(dig(dns, &format!("+short {domain} AAAA")).await, "::1");
        let target = upstream.url(&format!("/{id}"));
        let direct = Client::new(&url.replace("127.0.0.1", "[::1]")).fetch(&target).verbose();
        // A job neither fills nor reads the node's own cache.
        assert_eq!(served_by(&dev.fetch(&target).verbose().header("x-node-domain", domain).buy().await), id);
        assert_eq!(served_by(&direct.buy().await), "local");
        dev.fetch(&target).header("x-node-domain", id).buy().await.assert_status(200);
        assert_eq!(upstream.calls_to(&format!("/{id}")), 3);
    }
}
