//! Keys that spend a balance only up to a limit.

use std::process::Command;

use futures_util::future::join_all;
use http::Method;
use serde_json::{Value, json};
use tollmesh_tests::*;

const AUTHORIZATION: &str = "authorization";

fn create(gateway: &Client, owner: &str, terms: &Value) -> Call {
    gateway.post("/balance/keys", terms.to_string()).header(AUTHORIZATION, owner)
}

/// Its id, and the `Authorization` value that spends it.
async fn new_key(gateway: &Client, owner: &str, terms: Value) -> (u64, String) {
    let made = create(gateway, owner, &terms).await.assert_status(200).json();
    (made["id"].as_u64().unwrap(), format!("Bearer {}", made["key"].as_str().unwrap()))
}

async fn read(gateway: &Client, path: &str, key: &str) -> Value {
    gateway.get(path).header(AUTHORIZATION, key).persist().await.assert_status(200).json()
}

async fn spent(gateway: &Client, owner: &str) -> Value {
    read(gateway, "/balance/keys", owner).await["keys"][0]["spent_usd"].take()
}

fn revoke(gateway: &Client, owner: &str, id: u64) -> Call {
    gateway.call(Method::DELETE, &format!("/balance/keys/{id}")).header(AUTHORIZATION, owner)
}

fn served_and_refused(replies: &[Reply]) -> [usize; 2] {
    [200, 402].map(|status| replies.iter().filter(|reply| reply.status == status).count())
}

async fn assert_audited(daemon: &Daemon) {
    let audit = run(&mut admin_command(daemon, &["audit"])).await;
    assert!(audit.status.success(), "{}{}", audit.stdout, audit.stderr);
}

#[tokio::test]
async fn a_limit_that_covers_50_serves_exactly_50_of_200_at_once() {
    let world = World::start().await;
    let (gateway, owner) = (&world.gateway, world.gateway.bearer("1").await);
    let (_, key) = new_key(gateway, &owner, json!({"name": "agent", "limit_usd": 0.05})).await;
    let call = |n| world.fetch(&format!("/{n}")).header(AUTHORIZATION, &key).into_future();
    assert_eq!(served_and_refused(&join_all((0..200).map(call)).await), [50, 150]);
    world.assert_calls_and_charges(50, 1);

    assert!(call(200).await.challenge()["error"].as_str().unwrap().contains("this key's limit"));
    assert_eq!(read(gateway, "/balance", &key).await, json!({"balance_usd": 0}));
    assert_eq!(read(gateway, "/balance", &owner).await, json!({"balance_usd": 0.95}));
    assert_eq!(spent(gateway, &owner).await, 0.05);
    world.fetch("/own").header(AUTHORIZATION, &owner).await.assert_status(200);

    // A limit is no promise of money.
    let poor = gateway.bearer("0.01").await;
    let (_, key) = new_key(gateway, &poor, json!({"name": "agent", "limit_usd": 5})).await;
    let call = |n| world.fetch(&format!("/poor/{n}")).header(AUTHORIZATION, &key).into_future();
    assert_eq!(served_and_refused(&join_all((0..20).map(call)).await), [10, 10]);
    assert!(call(20).await.challenge()["error"].as_str().unwrap().contains("balance is too low"));
    assert_audited(gateway).await;
}

#[tokio::test]
async fn a_limit_holds_through_kill_9() {
    let mut world = World::start().await;
    let owner = world.gateway.bearer("1").await;
    let (_, key) = new_key(&world.gateway, &owner, json!({"name": "agent", "limit_usd": 0.05})).await;
    let order = |world: &World, n| world.submit("/order", json!(n)).header(AUTHORIZATION, &key);
    world.upstream.hold();
    (0..30).for_each(|n| drop(order(&world, n).spawn()));
    world.upstream.until_called(30).await;
    world.gateway.crash_and_restart().await;
    world.upstream.release();

    let replies = join_all((30..230).map(|n| order(&world, n).into_future())).await;
    assert_eq!(served_and_refused(&replies), [20, 180]);
    world.gateway.crash_and_restart().await;
    order(&world, 230).await.assert_status(402);
    world.assert_calls_and_charges(50, 1);
    assert_audited(&world.gateway).await;
}

#[tokio::test]
async fn a_limit_and_a_revocation_hold_across_three_coordinators() {
    let mut cluster = Cluster::start(3).await;
    let owner = cluster.coordinators[0].bearer("1").await;
    let terms = json!({"name": "agent", "limit_usd": 0.05});
    let (id, key) = new_key(&cluster.coordinators[1], &owner, terms).await;
    let fetch = |(n, gateway): (usize, &Daemon)| {
        gateway.fetch(&cluster.upstream.url(&format!("/{n}"))).header(AUTHORIZATION, &key).into_future()
    };
    let replies = join_all(cluster.coordinators.iter().cycle().take(200).enumerate().map(fetch)).await;
    assert_eq!(served_and_refused(&replies), [50, 150]);
    cluster.coordinators[0].kill();
    fetch((200, &cluster.coordinators[1])).await.assert_status(402);
    assert_eq!(spent(&cluster.coordinators[2], &owner).await, 0.05);
    assert_eq!(read(&cluster.coordinators[2], "/balance/entries", &key).await["entries"][49]["key"], id);

    revoke(&cluster.coordinators[2], &owner, id).await.assert_status(200);
    fetch((201, &cluster.coordinators[1])).await.assert_error(401, "unknown_key");
    cluster.assert_calls_and_charges(50, 1);
    assert_audited(&cluster.coordinators[1]).await;
}

fn with_shop(config: Config, upstream: &Upstream) -> Config {
    let routes =
        ["/status/:code", "/item/:name"].map(|path| json!({"method": "GET", "path": path, "price": "0.001"}));
    config.set("targets.shop.base_url", upstream.url("")).set_tables("targets.shop.routes", routes)
}

#[tokio::test]
async fn a_key_pays_only_for_its_routes_and_a_refund_gives_room_back() {
    let shop = Upstream::start().await;
    let world = World::with(|config| with_shop(config, &shop)).await;
    let (gateway, owner) = (&world.gateway, world.gateway.bearer("1").await);
    let terms = json!({"name": "shopper", "limit_usd": "0.001", "routes": ["get /t/shop/*"]});
    let (_, key) = new_key(gateway, &owner, terms).await;
    for call in [world.fetch("/a"), gateway.get("/ws?minutes=1")] {
        assert!(
            call.header(AUTHORIZATION, &key).await.assert_error(403, "key_not_allowed").contains("route")
        );
    }
    for status in [500, 404, 503] {
        gateway
            .get(&format!("/t/shop/status/{status}"))
            .header(AUTHORIZATION, &key)
            .await
            .assert_status(status);
        eventually("its price is back", async || spent(gateway, &owner).await == 0).await;
    }
    gateway.get("/t/shop/item/a").header(AUTHORIZATION, &key).await.assert_status(200);
    gateway.get("/t/shop/item/b").header(AUTHORIZATION, &key).await.assert_status(402);
    assert_eq!((shop.calls(), world.upstream.calls()), (4, 0));
}

#[tokio::test]
async fn a_daily_limit_starts_afresh_and_a_late_refund_does_not_raise_it() {
    let (upstream, nowhere) = (Upstream::start().await, Upstream::closed());
    let mut gateway = Daemon::new(Program::Node, Config::sandbox()).with_shifting_clock();
    gateway.start().await;
    // From noon, so that the day does not end by itself.
    let noon = 86_400 + 43_200 - (tollmesh_core::time::Timestamp::now().seconds() % 86_400) as i64;
    let owner = gateway.bearer("1").await;
    gateway.shift_clock(noon);
    let (_, daily) = new_key(&gateway, &owner, json!({"name": "a", "limit_usd": 0.002, "per": "day"})).await;
    let (_, once) = new_key(&gateway, &owner, json!({"name": "b", "limit_usd": 0.001})).await;
    let status = async |key: &str, n: u32| {
        gateway.submit(&upstream.url("/order"), json!(n)).header(AUTHORIZATION, key).await.status
    };
    let unsent = gateway.submit(&nowhere.url("/order"), json!(0)).header(AUTHORIZATION, &daily);
    unsent.await.assert_error(502, "upstream_unreachable");
    assert_eq!([status(&daily, 1).await, status(&daily, 2).await, status(&once, 3).await], [200, 402, 200]);

    gateway.shift_clock(noon + 86_400);
    let is_refunded = async || read(&gateway, "/balance", &owner).await["balance_usd"] == 0.998;
    eventually("yesterday's unsent order is refunded", is_refunded).await;
    let today = [status(&daily, 4).await, status(&daily, 5).await, status(&daily, 6).await];
    assert_eq!((today, status(&once, 7).await), ([200, 200, 402], 402));
    assert_audited(&gateway).await;
}

#[tokio::test]
async fn a_key_is_a_payer_of_its_own_and_statements_say_which_spent_what() {
    let mut world = World::start().await;
    let (gateway, owner) = (&world.gateway, world.gateway.bearer("1").await);
    let (ann_id, ann) = new_key(gateway, &owner, json!({"name": "Ann", "limit_usd": 1})).await;
    let (_, bob) = new_key(gateway, &owner, json!({"name": "Bob", "limit_usd": 1})).await;
    for _repeat in 0..2 {
        for (key, call) in [(&ann, 1), (&bob, 2), (&owner, 3)] {
            assert_eq!(
                world.submit("/order", json!(1)).header(AUTHORIZATION, key).await.data()["call"],
                call
            );
        }
    }
    let names = async |key: &str| {
        let statement = read(gateway, "/balance/entries", key).await;
        statement["entries"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["key_name"].clone())
            .collect::<Value>()
    };
    assert_eq!(names(&ann).await, json!(["Ann"]));
    revoke(gateway, &owner, ann_id).await.assert_status(200);
    assert_eq!(names(&owner).await, json!([null, "Bob", "Ann", null]));

    let secret = bob.strip_prefix("Bearer tm_").unwrap();
    assert!(
        !world.gateway.stop().await.stderr.contains(secret) && !world.gateway.journal_text().contains(secret)
    );
}

#[tokio::test]
async fn only_the_balances_own_key_manages_it_and_closing_it_ends_every_key() {
    let mut world = World::start().await;
    let (gateway, terms) = (&world.gateway, json!({"name": "agent", "limit_usd": 1}));
    let (owner, stranger) = (gateway.bearer("1").await, gateway.bearer("1").await);
    let (id, key) = new_key(gateway, &owner, terms.clone()).await;
    let close = gateway.call(Method::DELETE, "/balance");
    for call in [
        create(gateway, &key, &terms),
        revoke(gateway, &key, id),
        gateway.get("/balance/keys").header(AUTHORIZATION, &key),
        gateway.post("/balance/top-up?usd=1", "").header(AUTHORIZATION, &key),
        close.header(AUTHORIZATION, &key),
    ] {
        call.await.assert_error(403, "key_not_allowed");
    }
    revoke(gateway, &stranger, id).await.assert_error(404, "not_found");
    world.fetch("/a").header(AUTHORIZATION, &key).await.assert_status(200);

    let racing = join_all((0..20).map(|_| create(gateway, &owner, &terms).into_future()));
    let (made, closed) = tokio::join!(racing, close.header(AUTHORIZATION, &owner).into_future());
    assert_eq!(closed.assert_status(200).json()["credited_usd"], 0.999);
    let mut keys: Vec<_> =
        made.iter().filter_map(|made| Some(format!("Bearer {}", made.json()["key"].as_str()?))).collect();
    keys.push(key);
    for _life in 0..2 {
        for key in &keys {
            world.gateway.get("/balance").header(AUTHORIZATION, key).await.assert_error(401, "unknown_key");
        }
        world.gateway.crash_and_restart().await;
    }
}

#[tokio::test]
async fn bad_terms_are_named_and_a_balance_has_at_most_100_keys() {
    let world = World::start().await;
    let (gateway, owner) = (&world.gateway, world.gateway.bearer("1").await);
    for (field, value) in [
        ("name", json!(" ")),
        ("name", json!("a\u{1b}[2J")),
        ("limit_usd", json!(0)),
        ("limit_usd", json!(-1)),
        ("limit_usd", json!("lots")),
        ("per", json!("week")),
        ("routes", json!([])),
        ("routes", json!(["proxy"])),
        ("route", json!(["/proxy"])),
    ] {
        let mut terms = json!({"name": "agent", "limit_usd": 1});
        terms[field] = value;
        assert!(create(gateway, &owner, &terms).await.assert_error(400, "invalid_request").contains(field));
    }
    let typed = "\u{feff}{\"Name\": \" é \", \"limit_usd\": \"$1.50\", \"per\": \"Month \"}\r\n";
    let made =
        gateway.post("/balance/keys", typed).header(AUTHORIZATION, &owner).await.assert_status(200).json();
    assert_eq!(json!([made["name"], made["limit_usd"], made["per"]]), json!(["é", 1.5, "month"]));
    assert!(made["resets_at"].as_str().unwrap().ends_with("-01T00:00:00.000Z"));

    let another = create(gateway, &owner, &json!({"name": "agent", "limit_usd": 1}));
    assert_eq!(served_and_refused(&join_all((0..104).map(|_| another.send())).await), [99, 0]);
    another.send().await.assert_error(409, "too_many_keys");
    revoke(gateway, &owner, made["id"].as_u64().unwrap()).await.assert_status(200);
    another.await.assert_status(200);
}

#[tokio::test]
async fn the_commands_make_list_and_revoke_a_key() {
    let world = World::start().await;
    let owner = world.gateway.bearer("1").await;
    let balance = async |words: &[&str]| {
        let mut command = Command::new(binary("tollmesh"));
        command.env("HOME", world.gateway.folder()).env("TOLLMESH_GATEWAY", world.gateway.url());
        run(command.env("TOLLMESH_BALANCE_KEY", &owner["Bearer ".len()..]).arg("balance").args(words)).await
    };
    let made =
        balance(&["keys", "create", "scraper", "--limit", "0.25", "--per", "month", "--route", "/proxy"])
            .await;
    let key = format!("Bearer {}", made.stdout.trim());
    world.fetch("/a").header(AUTHORIZATION, &key).await.assert_status(200);

    let listed = balance(&["keys", "list", "--json"]).await.json();
    assert_eq!(listed, read(&world.gateway, "/balance/keys", &owner).await["keys"][0]);
    let (table, id) = (balance(&["keys", "list"]).await.stdout, listed["id"].to_string());
    let row: Vec<_> = table.lines().nth(1).expect(&table).split_whitespace().collect();
    assert_eq!(row[..4], [&id, "scraper", "0.25", "month"]);
    assert!(balance(&["statement"]).await.stdout.contains("scraper"));

    assert!(balance(&["keys", "revoke", &id]).await.status.success());
    balance(&["keys", "revoke", &id]).await.assert_failed_with(&["no key with this id"]);
    world.fetch("/b").header(AUTHORIZATION, &key).await.assert_error(401, "unknown_key");
}
