//! What a node's owner is told before it pays, what it keeps, and what the world learns of it.

use std::process::Command;

use serde_json::json;
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::{listed, served_by};

#[tokio::test]
async fn join_shows_the_terms_before_it_asks() {
    let mesh =
        Mesh::with(3, |config| config.set("nodes.earnings_percent", 70).set("payouts.minimum", "2.50")).await;
    for (node, jobs) in mesh.nodes.iter().zip([0, 2, 5]) {
        for job in 0..jobs {
            mesh.fetch(&format!("/{job}")).header("x-node-domain", &node.id).buy().await.assert_status(200);
        }
    }
    let expected = json!({
        "earnings_percent": 70, "payout_minimum": 2.5, "networks": [NETWORK], "payout_networks": [],
        "manual_payouts": true, "reward_addresses": ["evm_address"], "median_weekly_usd": 0.0014,
    });
    eventually("the terms have the median", async || listed(&mesh.gateway).await["terms"] == expected).await;

    let (node, wallet) =
        (Node::init(&mesh.gateway, &[]).await, mesh.nodes[0].daemon.folder().join("wallet.key"));
    let asked = run(node.command("join").arg("--wallet").arg(wallet)).await;
    asked.assert_failed_with(&["not confirmed"]);
    let (shown, _) = asked.stderr.split_once("Pay it?").unwrap();
    for words in ["70%", "$2.5", "by hand", NETWORK, "$0.0014", "this machine's address", "$250"] {
        assert!(shown.contains(words), "no {words} in {shown}");
    }
}

#[tokio::test]
async fn a_coordinator_that_cannot_pay_out_takes_no_join() {
    let mesh = Mesh::with(0, |config| config.unset("payouts.manual")).await;
    let node = Node::init(&mesh.gateway, &[]).await;
    run(&mut node.join_command(None)).await.assert_failed_with(&["cannot pay its nodes", "payouts.manual"]);
    let stranger = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let payment = Payer::random().sign(&mesh.gateway.post("/node/join", "").await.challenge());
    stranger.join().paying(&payment).await.assert_error(403, "no_payouts");
    assert_eq!(mesh.facilitator.settle_calls(), 0);
}

#[tokio::test]
async fn a_node_keeps_the_share_at_which_it_joined() {
    let mut mesh = Mesh::start(1).await;
    let config = Config::with_facilitator(&mesh.facilitator).with_plain_nodes();
    mesh.gateway.configure(config.set("nodes.earnings_percent", 0));
    mesh.gateway.crash_and_restart().await;
    let mut late = Node::init(&mesh.gateway, &[]).await;
    assert_eq!(late.start_and_join().await["earnings_percent"], 0);
    for (node, percent) in [(&mesh.nodes[0], 80), (&late, 0)] {
        node.until_linked(&mesh.gateway, true).await;
        assert_eq!(served_by(&mesh.fetch("/a").header("x-node-domain", &node.id).buy().await), node.id);
        assert_eq!(mesh.earned(node).await, PRICE * percent / 100);
        assert_eq!(node.status(&mesh.gateway).await["earnings_percent"], percent);
    }
}

#[tokio::test]
async fn the_address_of_a_node_that_answered_on_none_is_on_no_public_route() {
    let (mesh, closed) = (Mesh::start(1).await, Port::reserve());
    let mut home = Node::init(&mesh.gateway, &["--ipv4", "127.0.0.77"]).await;
    home.set("node", &format!("port = {}", closed.address().port()));
    assert_eq!(home.start_and_join().await["ipv4"], "127.0.0.77");
    let [status, earnings] = ["status", "earnings"].map(|route| format!("/node/{route}/{}", home.id));
    for route in ["/nodes", &status, &earnings, "/stats", "/metrics", "/health"] {
        assert!(!mesh.gateway.get(route).await.assert_status(200).text().contains("127.0.0.77"), "{route}");
    }
    let nodes = listed(&mesh.gateway).await["nodes"].take();
    assert_eq!([&nodes[0]["ipv6"], &nodes[0]["ipv4"]], ["::1", "127.0.0.1"]);
    assert_eq!([&nodes[1]["ipv6"], &nodes[1]["ipv4"]], [&json!("::"), &json!(null)]);
}

#[tokio::test]
async fn a_coordinators_new_key_is_named_with_what_to_do() {
    let mut mesh = Mesh::start(1).await;
    mesh.gateway.kill();
    std::fs::remove_dir_all(mesh.gateway.data_dir()).unwrap();
    mesh.gateway.start().await;
    let (node, key) = (&mesh.nodes[0], mesh.gateway.get("/node/link").await.json()["coordinator_key"].take());
    let words = ["key has changed", key.as_str().unwrap(), "put it in node.coordinator_key"];
    eventually("the node says so", async || words.iter().all(|words| node.daemon.log().contains(words)))
        .await;
    for mut command in [node.join_command(None), node.command("status"), node.command("check")] {
        run(&mut command).await.assert_failed_with(&words);
    }
    assert_eq!(mesh.facilitator.settle_calls(), 1);
}

#[tokio::test]
async fn init_and_join_trust_ca_file_and_ask_only_for_the_addresses_that_are_needed() {
    let (identity, mut coordinator) = (Identity::new(b"http/1.1"), Daemon::new(Program::Coordinator, ""));
    let folder = coordinator.folder().to_owned();
    for (name, text) in [("tls.pem", &identity.certificate), ("tls.key", &identity.key)] {
        std::fs::write(folder.join(name), text).unwrap();
    }
    std::fs::write(folder.join("wallet.key"), Payer::random().private_key()).unwrap();
    coordinator
        .configure(Config::sandbox().set("tls.certificate_file", "tls.pem").set("tls.key_file", "tls.key"));
    coordinator.start().await;
    let node = async |words: String| {
        run(Command::new(binary("tollmesh-node")).args(words.split(' ')).current_dir(&folder)).await
    };
    let init = format!(
        "init --coordinator https://{} --contact me --listen 127.0.0.1:0",
        coordinator.port().address()
    );
    let trusting = format!("{init} --ca-file {}", identity.ca_file.path().display());

    node(init.clone()).await.assert_failed_with(&["certificate that is not trusted", "--ca-file"]);
    node(format!("{init} --ca-file absent.pem")).await.assert_failed_with(&["absent.pem", "No such file"]);
    node(trusting.clone()).await.assert_failed_with(&["--evm-address is needed"]);
    assert!(node(format!("{trusting} --evm-address {PAY_TO}")).await.status.success());
    assert_eq!(node("join --yes --json --wallet wallet.key".into()).await.json()["price_paid"], 100);

    let config = std::fs::read_to_string(folder.join("node.toml")).unwrap();
    std::fs::write(folder.join("node.toml"), config.replace("ca_file", "# ca_file")).unwrap();
    node("join --yes --wallet wallet.key".into())
        .await
        .assert_failed_with(&["not trusted", "upstream.ca_file"]);
}

#[tokio::test]
async fn the_guides_trial_runs_as_written_from_init_to_a_payout() {
    let guide = std::fs::read_to_string(repository().join("docs/nodes.md")).unwrap();
    let (_, trial) = guide.split_once("## Try it on one machine").unwrap();
    let (script, _) = trial.split_once("```sh\n").unwrap().1.split_once("```").unwrap();
    let (_ports, folder) =
        ([Port::wait_for(8412).await, Port::wait_for(8413).await], tempfile::tempdir().unwrap());
    let path =
        format!("{}:{}", binary("tollmesh").parent().unwrap().display(), std::env::var("PATH").unwrap());
    // `timeout` ends the whole script, and the trap ends its daemons if a step fails.
    let mut shell = Command::new("timeout");
    shell.args(["110", "bash", "-ec", &format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}")]);
    let ended = run(shell.env("PATH", path).env("HOME", folder.path()).current_dir(&folder)).await;

    assert!(ended.status.success() && !ended.stdout.contains("did not answer"), "{ended:?}");
    let has_row = |words: &[&str]| {
        ended.stdout.lines().any(|line| {
            line.split_whitespace().collect::<Vec<_>>().windows(words.len()).any(|row| row == words)
        })
    };
    assert!(ended.stdout.contains("healthy") && has_row(&["plain", "127.0.0.1", "8412"]), "{}", ended.stdout);
    assert!(has_row(&[NETWORK, "0.0008", "0.0008"]), "{}", ended.stdout);
}
