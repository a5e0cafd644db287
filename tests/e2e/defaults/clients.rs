//! With no options set, our own clients send each write, keep to their limits, and destroy no file.

use std::os::unix::fs::{PermissionsExt as _, symlink};

use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;
use tollmesh_payments::client::{BalanceKey, Client, Error, Family, Request, SpendingFile, Usd, Wallet};
use tollmesh_tests::{
    Config, Daemon, Finished, Port, Program, Upstream, World, binary, node_script, response, run,
};

use crate::chains::relay::{Fault, Relay};
use crate::wallet::tollmesh;

/// A user with a wallet, and a gateway that also sells a second upstream as the target `shop`.
struct User {
    home: TempDir,
    world: World,
    target: Upstream,
}

impl User {
    async fn start() -> Self {
        let target = Upstream::start().await;
        let routes = json!([
            {"method": "POST", "path": "/switch", "price": 0.001},
            {"method": "GET", "path": "/dear", "price": 20},
        ]);
        let world = World::with(|config| {
            config
                .set("targets.shop.base_url", target.url(""))
                .set("targets.shop.forward_headers", ["content-type", "idempotency-key"])
                .set_tables("targets.shop.routes", routes)
        });
        let user = Self { home: TempDir::new().unwrap(), world: world.await, target };
        user.succeed(&["wallet", "new"]).await;
        user
    }

    async fn run(&self, arguments: &[&str]) -> Finished {
        run(tollmesh(self.home.path(), arguments).env("TOLLMESH_GATEWAY", self.world.gateway.url())).await
    }

    async fn succeed(&self, arguments: &[&str]) -> Finished {
        let ended = self.run(arguments).await;
        assert!(ended.status.success(), "{ended:?}");
        ended
    }

    async fn buy_balance(&self, usd: &str) -> String {
        self.succeed(&["balance", "buy", usd]).await.stdout.trim().to_owned()
    }

    async fn balance(&self, key: &str) -> String {
        self.succeed(&["balance", "show", "--balance-key", key]).await.stdout.trim().to_owned()
    }

    fn request(&self, gateway: &str, method: &str, path: &str) -> Request {
        let job = json!({"target_url": self.world.upstream.url(path), "method": method});
        Request::proxy(&gateway.parse().unwrap(), &job)
    }

    fn client_with(&self, key: &str) -> Client {
        let key: BalanceKey = key.parse().unwrap();
        Client::new(Wallet::generate(Family::Evm))
            .balance_key(&self.world.gateway.url().parse().unwrap(), key)
    }
}

#[tokio::test]
async fn on_off_on_makes_three_writes_and_the_upstream_sees_no_key() {
    let user = User::start().await;
    let proxied = user.world.upstream.url("/switch");
    for (url, upstream) in [(&*proxied, &user.world.upstream), ("/t/shop/switch", &user.target)] {
        for state in ["on", "off", "on"] {
            user.succeed(&["fetch", "-d", state, url]).await;
            let seen = upstream.last();
            assert_eq!((seen.header("idempotency-key"), seen.header("x-idempotency-key")), (None, None));
        }
        let bodies = Vec::from_iter(upstream.log().iter().map(|seen| seen.body.clone()));
        assert_eq!(bodies, ["on", "off", "on"]);
    }
}

#[tokio::test]
async fn replicas_that_name_their_key_make_one_write_and_are_told_that_the_second_has_no_receipt() {
    let user = User::start().await;
    let ways = [
        ["--gateway-header", "Idempotency-Key: 1"],
        ["--gateway-header", "x-idempotency-key: 2"],
        ["-H", "x-idempotency-key: 3"],
        ["-H", "Idempotency-Key: 4"],
        ["-H", "x-idempotency-key:"],
    ];
    for (done, [flag, header]) in ways.into_iter().enumerate() {
        let arguments = ["fetch", flag, header, "-d", "on", &user.world.upstream.url(&format!("/{done}"))];
        let (first, second) = (user.succeed(&arguments).await, user.succeed(&arguments).await);
        assert_eq!(first.stdout, second.stdout);
        assert!(second.stderr.starts_with("no receipt: a payment of $0.001 was sent"), "{second:?}");
        user.world.assert_calls_and_charges(done + 1, done + 1);
    }
}

#[tokio::test]
async fn a_request_that_is_sent_again_is_a_retry_after_an_error_and_a_new_write_after_an_answer() {
    let user = User::start().await;
    let relay = Relay::to(user.world.gateway.url()).await;
    let client = Client::new(Wallet::generate(Family::Evm)).patience(std::time::Duration::ZERO);
    let request = user.request(&relay.url, "POST", "/orders");
    relay.set(Fault::CutOneAnswer);
    assert!(matches!(client.send(&request).await, Err(Error::Unresolved(_))));

    let retried = client.send(&request).await.unwrap();
    assert_eq!((retried.status.as_u16(), retried.receipt), (200, None));
    // The second payment was not settled, but its holder could still settle it.
    assert_eq!((retried.payment_sent, client.spent()), (Some(Usd::micros(1000)), Usd::micros(2000)));
    user.world.assert_calls_and_charges(1, 1);

    assert!(client.send(&request).await.unwrap().receipt.is_some());
    user.world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_balance_pays_no_more_than_the_price_limit() {
    let user = User::start().await;
    let key = user.buy_balance("50").await;
    let bearer = format!("Authorization: Bearer {key}");
    for arguments in [
        &["fetch", "--balance-key", &key, "/t/shop/dear"][..],
        &["fetch", "--gateway-header", &bearer, "/t/shop/dear"],
        // This wallet can pay none of the offers, and that is not the reason to give.
        &["fetch", "--balance-key", &key, "--chain", "solana", "/t/shop/dear"],
        &["fetch", "--balance-key", &key, "--max-price", "20", "--budget", "19", "/t/shop/dear"],
        &["ws", "--balance-key", &key, "--max-price", "0.0001"],
    ] {
        assert_eq!(user.run(arguments).await.status.code(), Some(3), "{arguments:?}");
    }
    assert_eq!((user.target.calls(), &*user.balance(&key).await), (0, "50"));

    let allowed = ["fetch", "--balance-key", &key, "--max-price", "20", "/t/shop/dear"];
    assert_eq!(user.succeed(&allowed).await.stderr.trim(), "paid $20 from the balance");
    assert_eq!(user.succeed(&allowed).await.stderr.trim(), "free: nothing was paid");
    assert_eq!(user.balance(&key).await, "30");
}

#[tokio::test]
async fn calls_in_parallel_spend_exactly_the_budget_from_a_balance() {
    let user = User::start().await;
    let key = user.buy_balance("1").await;
    let file = SpendingFile::new(user.home.path().join("spending/total.json"));
    let client = user.client_with(&key).budget(Usd::micros(7500)).spending_file(file.clone());
    let send = async |n| client.send(&user.request(user.world.gateway.url(), "GET", &format!("/{n}"))).await;
    let results = join_all((0..20).map(send)).await;

    let refused = results.iter().filter(|result| matches!(result, Err(Error::OverBudget { .. }))).count();
    assert_eq!((refused, client.spent(), file.total().unwrap()), (13, Usd::micros(7000), Usd::micros(7000)));
    assert_eq!(user.balance(&key).await, "0.993");
    user.world.assert_calls_and_charges(7, 1);
    for path in ["spending", "spending/total.json", ".config/tollmesh"] {
        let mode = std::fs::metadata(user.home.path().join(path)).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path}");
    }
}

#[tokio::test]
async fn a_debit_of_unknown_cost_counts_as_its_limit_and_an_unreachable_gateway_as_nothing() {
    let (silent, closed) = (Upstream::start().await, Port::reserve());
    silent.route("/proxy", |_| response(200, &[("content-type", "application/json")], "{}"));
    for (gateway, spent) in [(silent.url(""), Usd::micros(30_000)), (closed.url(), Usd::ZERO)] {
        let gateway = gateway.parse().unwrap();
        let client = Client::new(Wallet::generate(Family::Evm)).budget(Usd::micros(30_000));
        let client = client.balance_key(&gateway, "tm_key".parse().unwrap());
        let reply = client.send(&Request::proxy(&gateway, &json!({}))).await;
        assert_eq!((reply.is_ok(), client.spent()), (spent != Usd::ZERO, spent));
    }
    assert_eq!(silent.last().header("x-tollmesh-max-usd"), Some("0.03"));
}

#[tokio::test]
async fn an_agent_with_only_a_balance_sends_each_write_and_is_stopped_at_the_budget() {
    let (user, agents_home) = (User::start().await, TempDir::new().unwrap());
    let key = user.buy_balance("1").await;
    let write = json!(["fetch", {"url": user.world.upstream.url("/switch"), "body": "on"}]);
    let mut agent = node_script("tests/clients/mcp.js");
    agent.arg(json!([write, write, write]).to_string()).arg(binary("tollmesh"));
    agent.args(["mcp", "--gateway", user.world.gateway.url(), "--budget", "0.002", "--balance-key", &key]);
    let session: Value = run(agent.env("XDG_CONFIG_HOME", agents_home.path())).await.json();

    let text = |step: usize| session["results"][step]["texts"][0].as_str().unwrap();
    assert!(text(1).contains("Paid $0.001 from the balance; $0 of the budget is left"), "{session}");
    assert!(text(2).contains("--budget"), "{session}");
    assert_eq!((user.world.upstream.calls(), &*user.balance(&key).await), (2, "0.998"));
}

#[tokio::test]
async fn a_gateway_on_loopback_needs_no_scheme() {
    let (home, gateway) = (TempDir::new().unwrap(), Daemon::run(Program::Node, Config::sandbox()).await);
    let address = gateway.port().address().to_string();
    let ended = run(&mut tollmesh(home.path(), &["fetch", "--gateway", &address, "/health"])).await;
    assert_eq!(ended.json()["status"], "healthy");
}

#[tokio::test]
async fn a_command_that_fails_leaves_its_output_file_as_it_was() {
    let (user, closed) = (User::start().await, Port::reserve());
    let folder = user.home.path().join("out");
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(folder.join("file"), "old").unwrap();
    let [good, missing] = ["/good", "/status/404"].map(|path| user.world.upstream.url(path));
    for (code, arguments) in [
        (7, &["--gateway", &closed.url(), &good][..]),
        (3, &["--max-price", "0", &good]),
        (22, &["--fail", &missing]),
    ] {
        for file in ["out/file", "out/new"] {
            let ended = user.run(&[&["fetch", "-o", file], arguments].concat()).await;
            assert_eq!(ended.status.code(), Some(code), "{ended:?}");
        }
    }
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 1);

    let partly = user.run(&["fetch", "-o", "out/file", &good, "ftp://127.0.0.1/"]).await;
    let (_, kept) =
        partly.stderr.trim().trim_end_matches('.').rsplit_once(" are in ").expect("a file's name");
    assert!(std::fs::read_to_string(kept).unwrap().contains("/good"));
    assert_eq!(std::fs::read_to_string(folder.join("file")).unwrap(), "old");
}

#[tokio::test]
async fn output_reaches_a_symlinks_file_a_pipe_and_standard_output() {
    let user = User::start().await;
    let (home, echo) = (user.home.path(), user.world.upstream.url("/echo"));
    let fetch_to = async |path| user.succeed(&["fetch", "-d", "new", "-o", path, &echo]).await;
    std::fs::write(home.join("file"), "something longer").unwrap();
    std::fs::set_permissions(home.join("file"), std::fs::Permissions::from_mode(0o640)).unwrap();
    for (link, file, mode) in [("link", "file", 0o640), ("dangling", "absent", 0o600)] {
        symlink(file, home.join(link)).unwrap();
        fetch_to(link).await;
        assert!(home.join(link).is_symlink());
        assert_eq!(std::fs::read_to_string(home.join(file)).unwrap(), "new");
        assert_eq!(std::fs::metadata(home.join(file)).unwrap().permissions().mode() & 0o777, mode);
    }
    assert_eq!(fetch_to("/dev/stdout").await.stdout, "new");

    assert!(std::process::Command::new("mkfifo").arg(home.join("pipe")).status().unwrap().success());
    let (_, read) = tokio::join!(fetch_to("pipe"), tokio::fs::read_to_string(home.join("pipe")));
    assert_eq!(read.unwrap(), "new");
}
