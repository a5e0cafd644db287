//! `tollmesh fetch`.

use tempfile::TempDir;
use tollmesh_tests::{Config, Daemon, Finished, Port, Program, Settle, Upstream, World, run};

use crate::wallet::tollmesh;

async fn fetch(home: &TempDir, gateway: &str, arguments: &[&str]) -> Finished {
    run(tollmesh(home.path(), &["fetch", "--gateway", gateway]).args(arguments)).await
}

#[tokio::test]
async fn it_pays_the_sandbox_on_each_family_with_no_set_up() {
    let (home, upstream) = (TempDir::new().unwrap(), Upstream::start().await);
    let gateway = Daemon::run(Program::Dev, Config::default()).await;
    for (calls, (chain, network)) in
        [("evm", "eip155:"), ("solana", "solana:"), ("icp", "icp:")].into_iter().enumerate()
    {
        let arguments = ["--chain", chain, &upstream.url(&format!("/{chain}"))];
        let first = fetch(&home, gateway.url(), &arguments).await;
        assert_eq!(first.json()["call"], calls + 1);
        assert!(first.stderr.starts_with(&format!("paid $0.001 on {network}")), "{}", first.stderr);
        let second = fetch(&home, gateway.url(), &arguments).await;
        assert_eq!((second.stdout, second.stderr.trim()), (first.stdout, "free: nothing was paid"));
    }
}

#[tokio::test]
async fn methods_headers_and_bodies_pass_both_ways_unchanged() {
    let (home, world) = (TempDir::new().unwrap(), World::start().await);
    let (gateway, echo) = (world.gateway.url(), world.upstream.url("/echo"));
    let arguments =
        ["-X", "put", "-H", "X-Tag: a", "-H", "x-tag:b", "-d", "a=1", "-d", "b=\"é\"", "-s", &echo];
    let ended = fetch(&home, gateway, &arguments).await;
    assert_eq!((&*ended.stdout, &*ended.stderr), ("a=1&b=\"é\"", ""));
    let seen = world.upstream.last();
    assert_eq!((seen.method.as_str(), seen.header("x-tag")), ("PUT", Some("a, b")));

    for json in [r#"{"z": 1.10, "id":9007199254740993}"#, r#""a string""#] {
        assert_eq!(fetch(&home, gateway, &["--json", json, &echo]).await.stdout, json);
        assert_eq!(world.upstream.last().method, "POST");
    }

    let bytes: Vec<u8> = (0..=255).collect();
    std::fs::write(home.path().join("in"), &bytes).unwrap();
    fetch(&home, gateway, &["-d", "@in", "-H", "content-type: application/octet-stream", "-o", "out", &echo])
        .await;
    assert_eq!(std::fs::read(home.path().join("out")).unwrap(), bytes);

    let head = fetch(&home, gateway, &["-i", &world.upstream.url("/status/404")]).await.stdout;
    assert!(
        head.starts_with("HTTP 404 Not Found\n") && head.contains("content-type: application/json\n"),
        "{head}"
    );
    assert_eq!(fetch(&home, gateway, &["/config"]).await.json()["free_mode"], false);
}

#[tokio::test]
async fn each_way_to_fail_has_its_exit_code() {
    let (home, world) = (TempDir::new().unwrap(), World::start().await);
    let code =
        async |arguments: &[&str]| fetch(&home, world.gateway.url(), arguments).await.status.code().unwrap();
    let url = |target| world.upstream.url(target);

    assert_eq!(code(&["--key-file", "absent", &url("/a")]).await, 1);
    assert_eq!(code(&["-o", "absent/out", &url("/a")]).await, 1);
    assert_eq!(code(&["-H", "no colon", &url("/a")]).await, 2);
    assert_eq!(code(&["--max-price", "0.0009", &url("/a")]).await, 3);
    assert_eq!(code(&["--chain", "solana", &url("/a")]).await, 4);
    assert_eq!(code(&[&url("/a").replace("http:", "ftp:")]).await, 6);
    let closed = Port::reserve();
    assert_eq!(fetch(&home, &closed.url(), &[&url("/a")]).await.status.code(), Some(7));
    world.assert_calls_and_charges(0, 0);

    assert_eq!(code(&["--budget", "0.002", &url("/a"), &url("/b"), &url("/c")]).await, 3);
    assert_eq!(code(&[&url("/status/404")]).await, 0);
    assert_eq!(code(&["--fail", &url("/status/500")]).await, 22);
    world.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    assert_eq!(code(&[&url("/d")]).await, 4);
    world.facilitator.on_settle(Settle::Fail);
    assert_eq!(code(&["--patience", "1", &url("/e")]).await, 5);
    world.assert_calls_and_charges(4, 4);
}

#[tokio::test]
async fn a_balance_is_bought_spent_shown_and_closed() {
    let (home, world) =
        (TempDir::new().unwrap(), World::with(|config| config.set("payments.request_price", "0.08")).await);
    let with_key = async |key: &str, arguments: &[&str]| {
        let mut command = tollmesh(home.path(), arguments);
        run(command.env("TOLLMESH_GATEWAY", world.gateway.url()).env("TOLLMESH_BALANCE_KEY", key)).await
    };
    let buyer = with_key("", &["wallet", "new"]).await.stdout;
    with_key("", &["balance", "show"]).await.assert_failed_with(&["no balance key"]);
    with_key("", &["balance", "buy", "0.001"]).await.assert_failed_with(&["400", "from 0.01 to 1000"]);
    assert_eq!(with_key("", &["balance", "buy", "0.2", "--budget", "0.1"]).await.status.code(), Some(3));
    let key = with_key("", &["balance", "buy", "0.2"]).await.stdout;

    let [a, b, c] = ["/a", "/b", "/c"].map(|target| world.upstream.url(target));
    assert_eq!(with_key(&key, &["fetch", "--budget", "0.16", &a, &b, &c]).await.status.code(), Some(3));
    world.assert_calls_and_charges(2, 1);
    assert!(with_key(&key, &["fetch", &c]).await.stderr.starts_with("paid $0.08"));
    world.assert_calls_and_charges(3, 2);

    assert_eq!(with_key(&key, &["balance", "show"]).await.stdout, "0.04\n");
    assert_eq!(with_key(&key, &["balance", "close"]).await.stdout, "0.04\n");
    assert_eq!(world.gateway.credit(buyer.trim()).await, 40_000);
    with_key(&key, &["balance", "show"]).await.assert_failed_with(&["401"]);
}
