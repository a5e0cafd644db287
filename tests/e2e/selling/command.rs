//! `tollmesh sell`.

use serde_json::json;
use tempfile::TempDir;
use tollmesh_tests::*;

use super::{CENT, Seller};
use crate::wallet::tollmesh;

#[tokio::test]
async fn the_command_that_it_prints_buys_a_call() {
    let (home, upstream, port) = (TempDir::new().unwrap(), Upstream::start().await, Port::reserve());
    let words = [
        "sell",
        &upstream.url("/v1/"),
        "--price",
        "0.25",
        "--name",
        "shop",
        "--listen",
        &port.address().to_string(),
    ];
    let mut seller = Process::spawn(tollmesh(home.path(), &words).current_dir(home.path()));
    eventually("it prints a command", async || seller.stdout().ends_with("/t/shop/\n")).await;
    let printed = seller.stdout();
    assert!(printed.contains("/t/shop for $0.25 a call, in play money"), "{printed}");
    let command: Vec<_> = printed.lines().last().unwrap().split_whitespace().skip(1).collect();
    let bought = run(&mut tollmesh(home.path(), &command)).await;
    assert_eq!(bought.json(), json!({"call": 1, "target": "/v1/"}));
    assert!(bought.stderr.starts_with("paid $0.25"), "{}", bought.stderr);
    seller.signal("TERM");
    assert!(seller.finish().await.status.success() && !home.path().join("data").exists());
}

#[tokio::test]
async fn it_sells_neither_the_open_proxy_nor_sessions() {
    let (home, upstream) = (TempDir::new().unwrap(), Upstream::start().await);
    let seller = Seller::start(&home, &upstream.url(""), &[]).await;
    for call in [
        seller.gateway.fetch(&upstream.url("/a")),
        seller.gateway.get("/ws"),
        seller.gateway.get("/ws-connect"),
    ] {
        call.await.assert_error(404, "not_found");
    }
    for document in ["/openapi.json", "/.well-known/x402"] {
        let text = seller.gateway.get(document).await.text();
        assert!(text.contains("/balance") && !text.contains("/proxy\"") && !text.contains("/ws"), "{text}");
    }
}

#[tokio::test]
async fn with_pay_to_it_settles_through_the_facilitator_and_keeps_its_data() {
    let (home, upstream, facilitator) =
        (TempDir::new().unwrap(), Upstream::start().await, Facilitator::start().await);
    let flags = ["--pay-to", PAY_TO, "--network", NETWORK, "--facilitator", &facilitator.url()];
    let mut seller = Seller::start(&home, &upstream.url(""), &flags).await;
    seller.gateway.get("/t/api/a").buy().await.assert_status(200);
    assert_eq!(facilitator.transfers()[0].amount, CENT);
    seller.process.signal("TERM");
    assert!(seller.process.finish().await.status.success());
    assert!(std::fs::read_dir(home.path().join("data")).unwrap().count() > 0);
}

#[tokio::test]
async fn the_config_that_it_writes_serves_a_paid_call_under_a_node() {
    let (home, upstream) = (TempDir::new().unwrap(), Upstream::start().await);
    upstream.answer("/spec", 200, &[], "openapi: 3.0.3\npaths:\n  /items:\n    get: {}\n");
    let mut node = Daemon::new(Program::Node, "");
    std::fs::remove_file(node.config_file()).unwrap();
    let mut sell = tollmesh(
        home.path(),
        &["sell", &upstream.url(""), "--price", "0.01", "--openapi", &upstream.url("/spec")],
    );
    sell.arg("--write").arg(node.config_file());
    assert!(run(&mut sell).await.status.success());
    run(&mut sell).await.assert_failed_with(&["exists already"]);
    node.start().await;
    assert_eq!(node.get("/t/api/items").buy().await.json()["target"], "/items");
    node.get("/t/api/other").await.assert_status(404);
}

#[tokio::test]
async fn the_guides_dearer_route_is_sold_beside_the_rest_of_a_written_config() {
    let (home, upstream) = (TempDir::new().unwrap(), Upstream::start().await);
    let mut node = Daemon::new(Program::Node, "");
    std::fs::remove_file(node.config_file()).unwrap();
    let mut sell = tollmesh(home.path(), &["sell", &upstream.url(""), "--price", "0.01", "--write"]);
    assert!(run(sell.arg(node.config_file())).await.status.success());
    let guide = std::fs::read_to_string(repository().join("docs/selling.md")).unwrap();
    let (route, _) = guide.split_once("<<'END'").unwrap().1.split_once("END").unwrap();
    node.configure(std::fs::read_to_string(node.config_file()).unwrap() + route);
    node.start().await;
    for (path, amount) in [("/t/api/reports/1", "50000"), ("/t/api/items/7", "10000")] {
        assert_eq!(node.get(path).await.challenge()["accepts"][0]["amount"], amount);
    }
}

#[tokio::test]
async fn bad_input_is_named_at_start() {
    let (home, upstream, down) = (TempDir::new().unwrap(), Upstream::start().await, Upstream::closed());
    let (url, facilitator) = (&upstream.url("")[..], &down.url("")[..]);
    for (words, expected) in [
        (&[&down.url("/v1")[..]][..], &[&down.url("/v1")[..], "cannot be reached"][..]),
        (&[&upstream.url("/v1?key=1")], &["the URL must be"]),
        (&[url, "--openapi", "missing.yaml"], &["--openapi", "missing.yaml"]),
        (&[url, "--openapi", &upstream.url("/status/404")], &["/status/404 answered 404"]),
        (&[url, "--openapi", &upstream.url("/other")], &[&upstream.url("/other"), "openapi: 3.0 or 3.1"]),
        (&[url, "--pay-to", PAY_TO], &["--network", "--facilitator"]),
        (&[url, "--pay-to", "0x12", "--network", NETWORK, "--facilitator", facilitator], &["--pay-to"]),
        (&[url, "--pay-to", PAY_TO, "--network", "moon", "--facilitator", facilitator], &["--network moon"]),
        (&[url, "--name", "a/b"], &["--name"]),
    ] {
        let mut sell = tollmesh(home.path(), &["sell", "--price", "0.01", "--listen", "127.0.0.1:0"]);
        run(sell.args(words).current_dir(home.path())).await.assert_failed_with(expected);
    }
    assert!(!home.path().join("data").exists());
}
