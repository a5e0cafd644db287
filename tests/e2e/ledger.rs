//! An entry for every cent: statements, top-ups, recovery, and the operator's ledger.

use futures_util::future::join_all;
use serde_json::{Value, json};
use tollmesh_tests::*;

async fn admin(daemon: &Daemon, words: &[&str]) -> String {
    let ended = run(&mut admin_command(daemon, words)).await;
    assert!(ended.status.success(), "{ended:?}");
    ended.stdout
}

async fn export(daemon: &Daemon, more: &[&str]) -> Vec<Value> {
    let lines = admin(daemon, &[&["ledger", "export", "--format", "json"], more].concat()).await;
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn micros(usd: &Value) -> i64 {
    (usd.as_f64().unwrap() * 1e6).round() as i64
}

async fn buy_key(gateway: &Client, payer: &Payer) -> String {
    let bought = gateway.post("/balance?usd=1", "").buy_as(payer).await.assert_status(200).json();
    bought["key"].as_str().unwrap().to_owned()
}

async fn left(gateway: &Client, key: &str) -> i64 {
    micros(
        &gateway.get("/balance").header("x-tollmesh-key", key).await.assert_status(200).json()["balance_usd"],
    )
}

/// All of it, in pages of 7.
async fn statement(gateway: &Client, key: &str) -> Vec<Value> {
    let (mut entries, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(from) = cursor {
        let call = gateway.get(&format!("/balance/entries?limit=7&cursor={from}"));
        let page = call.header("x-tollmesh-key", key).await.assert_status(200).json();
        entries.extend(page["entries"].as_array().unwrap().iter().cloned());
        cursor = page["next"].as_str().map(str::to_owned);
    }
    entries
}

fn kinds(entries: &[Value]) -> Vec<&str> {
    entries.iter().map(|entry| entry["kind"].as_str().unwrap()).collect()
}

fn with_shop(config: Config, upstream: &Upstream) -> Config {
    let routes = json!([{"method": "POST", "path": "/status/:code", "price": 0.01}]);
    config.set("targets.shop.base_url", upstream.url("")).set_tables("targets.shop.routes", routes)
}

#[tokio::test]
async fn finished_writes_do_not_count_against_live_runs_and_are_all_remembered() {
    let (upstream, shop) = (Upstream::start().await, Upstream::start().await);
    let config = with_shop(Config::sandbox(), &shop).set("limits.live_runs", 200);
    let mut daemon = Daemon::run(Program::Node, config.set("limits.payment_window", "1s")).await;
    let key = daemon.post("/balance?usd=10", "").buy().await.json()["key"].as_str().unwrap().to_owned();
    for _ in 0..2 {
        for n in 1..=210 {
            let keyed =
                |call: Call| call.header("x-tollmesh-key", &key).header("idempotency-key", &n.to_string());
            assert_eq!(keyed(daemon.submit(&upstream.url("/order"), json!(n))).await.data()["call"], n);
            keyed(daemon.post("/t/shop/status/400", "")).await.assert_status(400);
        }
        assert_eq!((upstream.calls(), shop.calls(), left(&daemon, &key).await), (210, 210, 9_790_000));
        tokio::time::sleep(std::time::Duration::from_millis(1500)).await;
        daemon.crash_and_restart().await;
    }
}

#[tokio::test]
async fn each_debit_and_earning_is_an_entry_that_holds_nothing_of_the_request() {
    let (mesh, payer) = (Mesh::start(1).await, Payer::random());
    let key = buy_key(&mesh.gateway, &payer).await;
    for n in 0..3 {
        mesh.submit(&format!("/hidden?n={n}")).header("x-tollmesh-key", &key).await.assert_status(200);
    }
    let entries = statement(&mesh.gateway, &key).await;
    assert_eq!(kinds(&entries), ["charge", "charge", "charge", "deposit"]);
    assert_eq!((micros(&entries[0]["usd"]), &entries[0]["route"]), (-1000, &json!("POST /proxy")));

    let all = export(&mesh.gateway, &["--payer", &payer.address().to_lowercase()]).await;
    assert_eq!(kinds(&all).iter().filter(|kind| **kind == "earning").count(), 3);
    assert!(!json!(all).to_string().contains("hidden"));
    let story = admin(&mesh.gateway, &["ledger", "show", &entries[0]["run"].to_string()]).await;
    assert!([&*payer.address(), "answered", "earning"].iter().all(|word| story.contains(word)), "{story}");
}

#[tokio::test]
async fn a_payout_is_an_entry_with_its_transaction() {
    let nowhere = Upstream::closed();
    let config = Config::sandbox().set("limits.payment_window", "1s").set("payments.request_price", 5);
    let (daemon, payer) = (Daemon::run(Program::Coordinator, config).await, Payer::random());
    daemon.fetch(&nowhere.url("/")).buy_as(&payer).await.assert_status(502);
    eventually("it is credit", async || daemon.credit(&payer.address()).await > 0).await;
    admin(&daemon, &["payouts", "run"]).await;
    eventually("it is paid", async || kinds(&export(&daemon, &[]).await).contains(&"payout")).await;
    let entries = export(&daemon, &[]).await;
    assert_eq!(kinds(&entries), ["payment", "charge", "refund", "hold", "payout"]);
    assert!(entries[4]["transaction"].is_string() && entries[4]["to"] == "chain", "{entries:?}");
}

#[tokio::test]
async fn after_mixed_traffic_and_a_crash_statements_the_report_and_the_facilitator_agree() {
    let (upstream, shop, facilitator) =
        (Upstream::start().await, Upstream::start().await, Facilitator::start().await);
    let config = with_shop(Config::with_facilitator(&facilitator), &shop).set("limits.payment_window", "3s");
    let mut daemon = Daemon::run(Program::Coordinator, config).await;
    let (payers, nowhere) = ([Payer::random(), Payer::random()], Upstream::closed());
    let keys = join_all(payers.iter().map(|payer| buy_key(&daemon, payer))).await;
    for n in 0..20 {
        let by_key = |call: Call| {
            call.header("x-tollmesh-key", &keys[n % 2]).header("idempotency-key", &n.to_string())
        };
        by_key(daemon.submit(&upstream.url("/order"), json!(n))).await.assert_status(200);
        by_key(daemon.post(if n % 4 == 0 { "/t/shop/status/500" } else { "/t/shop/status/200" }, "")).await;
        by_key(daemon.fetch(&nowhere.url("/"))).await.assert_status(502);
        daemon.fetch(&upstream.url(&format!("/{n}"))).buy().await.assert_status(200);
    }
    upstream.hold();
    let _cut_off = daemon.submit(&upstream.url("/late"), json!(1)).header("x-tollmesh-key", &keys[0]).spawn();
    upstream.until_called(41).await;
    daemon.crash_and_restart().await;

    let month = async || {
        let report = admin(&daemon, &["ledger", "report", "--by", "month", "--format", "json"]).await;
        serde_json::from_str::<Vec<Value>>(&report).unwrap()
    };
    let revenue = async || month().await.iter().map(|row| micros(&row["revenue_usd"])).sum::<i64>();
    let in_balances = async || left(&daemon, &keys[0]).await + left(&daemon, &keys[1]).await;
    eventually("all runs are over", async || (revenue().await, in_balances().await) == (191_000, 1_829_000))
        .await;
    for key in &keys {
        let sum: i64 = statement(&daemon, key).await.iter().map(|entry| micros(&entry["usd"])).sum();
        assert_eq!(sum, left(&daemon, key).await);
    }
    let paid: u64 = facilitator.transfers().iter().map(|transfer| transfer.amount).sum();
    let owed = micros(&month().await.last().unwrap()["closing_liabilities_usd"]);
    assert_eq!((revenue().await + owed, owed), (paid as i64, in_balances().await));
    admin(&daemon, &["audit"]).await;
}

#[tokio::test]
async fn the_audit_fails_when_one_entry_is_changed_or_removed() {
    let cluster = Cluster::start(1).await;
    let gateway = &cluster.coordinators[0];
    gateway.submit(&cluster.upstream.url("/order"), json!(1)).buy().await.assert_status(200);
    cluster.database.query("CREATE TABLE sound AS SELECT * FROM tollmesh_entries").await;
    for tampering in [
        "UPDATE tollmesh_entries SET amount = 1",
        "UPDATE tollmesh_entries SET payer = 'other'",
        "DELETE FROM tollmesh_entries",
    ] {
        admin(gateway, &["audit"]).await;
        cluster.database.query(&format!("{tampering} WHERE kind = 'capture'")).await;
        run(&mut admin_command(gateway, &["audit"])).await.assert_failed_with(&["an entry was changed"]);
        cluster
            .database
            .query("TRUNCATE tollmesh_entries; INSERT INTO tollmesh_entries SELECT * FROM sound")
            .await;
    }
}

#[tokio::test]
async fn a_balance_whose_key_never_arrived_becomes_its_buyers_credit() {
    let (world, payer) = (World::start().await, Payer::random());
    let used = buy_key(&world.gateway, &payer).await;
    world.fetch("/a").header("x-tollmesh-key", &used).await.assert_status(200);
    let purchase = world.gateway.post("/balance?usd=1", "").signed_by(&payer).await;
    purchase.send().await.assert_status(200);
    assert!(purchase.await.assert_error(409, "already_issued").contains("/balance/recover"));

    let recover = world.gateway.post("/balance/recover", "");
    assert_eq!(recover.buy().await.assert_status(200).json()["credited_usd"], 0);
    for credited in [1, 0] {
        assert_eq!(recover.buy_as(&payer).await.assert_status(200).json()["credited_usd"], credited);
    }
    assert_eq!(
        (world.gateway.credit(&payer.address()).await, left(&world.gateway, &used).await),
        (1_000_000, 999_000)
    );
    assert_eq!(world.facilitator.transfers().len(), 2);
}

#[tokio::test]
async fn only_its_buyer_tops_a_balance_up_and_a_repeat_adds_nothing() {
    let (world, payer) = (World::start().await, Payer::random());
    let key = buy_key(&world.gateway, &payer).await;
    let top_up = world.gateway.post("/balance/top-up?usd=0.5", "").header("x-tollmesh-key", &key);
    top_up.buy().await.assert_error(403, "wrong_payer");
    let paid = top_up.signed_by(&payer).await;
    for _ in 0..2 {
        assert_eq!(paid.send().await.assert_status(200).json()["balance_usd"], 1.5);
    }
    assert_eq!(world.facilitator.settle_calls(), 2);
}

#[tokio::test]
async fn a_grant_is_only_spent_and_a_refund_is_given_once() {
    let mesh = Mesh::start(1).await;
    let granted = admin(&mesh.gateway, &["balances", "grant", "0.5"]).await;
    let key = granted.split_whitespace().find(|word| word.starts_with("tm_")).unwrap();
    mesh.submit("/order").header("x-tollmesh-key", key).await.assert_status(200);
    assert_eq!((left(&mesh.gateway, key).await, mesh.earned(&mesh.nodes[0]).await), (499_000, 0));

    let id = statement(&mesh.gateway, key).await[0]["run"].to_string();
    admin(&mesh.gateway, &["ledger", "refund", &id]).await;
    run(&mut admin_command(&mesh.gateway, &["ledger", "refund", &id]))
        .await
        .assert_failed_with(&["refunded already"]);
    assert_eq!(left(&mesh.gateway, key).await, 500_000);
    let closed = mesh.gateway.call(http::Method::DELETE, "/balance").header("x-tollmesh-key", key).await;
    assert_eq!(closed.assert_status(200).json()["credited_usd"], 0);
    admin(&mesh.gateway, &["audit"]).await;
}

#[tokio::test]
async fn a_bad_date_cursor_amount_or_run_is_named() {
    let daemon = Daemon::run(Program::Coordinator, Config::sandbox()).await;
    let key = buy_key(&daemon, &Payer::random()).await;
    for (query, name) in
        [("since=soon", "since"), ("until=2026-02-30", "until"), ("cursor=x", "cursor"), ("limit=0", "limit")]
    {
        let reply = daemon.get(&format!("/balance/entries?{query}")).header("x-tollmesh-key", &key).await;
        assert!(reply.assert_error(400, "invalid_request").contains(name));
    }
    for (words, name) in [
        (&["ledger", "export", "--since", "03/01/2026"][..], "03/01/2026"),
        (&["ledger", "show", "seven"], "seven"),
        (&["ledger", "refund", "987654"], "987654"),
        (&["balances", "grant", "lots"], "lots"),
    ] {
        run(&mut admin_command(&daemon, words)).await.assert_failed_with(&[name]);
    }
}
