//! Each limit holds at its edge, and a refusal at a limit costs the caller nothing.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tollmesh_tests::*;

/// All that the gateway sends in answer to `request`, until it closes the connection.
async fn exchange(gateway: &Daemon, request: &str) -> String {
    let mut connection = TcpStream::connect(gateway.port().address()).await.unwrap();
    connection.write_all(request.as_bytes()).await.unwrap();
    let mut answer = Vec::new();
    // A reset is a way of closing too.
    let _ = timeout(TIMEOUT, connection.read_to_end(&mut answer)).await.expect("the gateway should hang up");
    String::from_utf8_lossy(&answer).into_owned()
}

#[tokio::test]
async fn a_request_may_be_10_mib_and_no_more() {
    let world = World::start().await;
    let request = json!({"target_url": world.upstream.url("/a")}).to_string();
    let padded = request.clone() + &" ".repeat((10 << 20) - request.len());
    world.gateway.post("/proxy", padded.clone()).await.assert_status(402);
    world.gateway.post("/proxy", padded + " ").await.assert_error(413, "request_too_large");
}

#[tokio::test]
async fn a_request_with_no_stated_length_meets_the_size_limit_too() {
    let world = World::with(|config| config.set("limits.request_size", "1KiB")).await;
    let head =
        "POST /proxy HTTP/1.1\r\nhost: test\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n";
    let answer = exchange(&world.gateway, &format!("{head}401\r\n{}\r\n0\r\n\r\n", " ".repeat(0x401))).await;
    assert!(answer.starts_with("HTTP/1.1 413"), "{answer}");
}

#[tokio::test]
async fn json_nested_too_deep_is_refused_in_a_request_and_harmless_in_a_reply() {
    let world = World::start().await;
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let request = |depth| {
        let url = world.upstream.url("/a");
        world.gateway.post("/proxy", format!(r#"{{"target_url":"{url}","body":{}}}"#, nested(depth)))
    };
    request(127).await.assert_status(402);
    for depth in [129, 200_000] {
        request(depth).await.assert_error(400, "invalid_request");
    }
    world.upstream.answer("/deep", 200, &[("content-type", "application/json")], nested(200_000));
    assert!(world.fetch("/deep").buy().await.assert_status(200).text().contains(&nested(200_000)));
}

#[tokio::test]
async fn a_reply_may_fill_its_limit_and_a_larger_one_is_not_fetched_again() {
    let world = World::with(|config| config.set("limits.reply_size", "1KiB")).await;
    assert_eq!(world.fetch("/bytes/1024").buy().await.data(), "x".repeat(1024));
    for call in [world.fetch("/bytes/1025"), world.submit("/bytes/1025", json!(1))] {
        let paid = call.paying(&world.gateway.payment().await);
        paid.send().await.assert_error(502, "reply_too_large");
        paid.await.assert_error(502, "reply_too_large");
    }
    world.assert_calls_and_charges(3, 3);
}

/// The first 429 that a flood of `call` meets.
async fn flood(call: Call) -> Reply {
    let mut refusal = None;
    eventually("the rate limit is met", async || {
        refusal = join_all((0..20).map(|_| call.send())).await.into_iter().find(|reply| reply.status == 429);
        refusal.is_some()
    })
    .await;
    refusal.unwrap()
}

#[tokio::test]
async fn a_flood_gets_429_for_a_while_and_only_a_trusted_proxy_can_name_another_caller() {
    let limited = |config: Config| config.set("limits.requests_per_second", 1);
    let from = |world: &World, n: u8| world.fetch("/a").header("x-forwarded-for", &format!("203.0.113.{n}"));

    let mut world = World::with(limited).await;
    let refusal = flood(world.fetch("/a")).await;
    refusal.assert_error(429, "rate_limited");
    assert!(refusal.header("retry-after").is_some());
    let disguised = join_all((0..100).map(|n| from(&world, n).into_future())).await;
    assert!(disguised.iter().any(|reply| reply.status == 429));
    eventually("the caller is let in again", async || world.fetch("/a").await.status == 402).await;

    world.restart_with(|config| limited(config).set("trusted_proxies", ["127.0.0.0/8"])).await;
    flood(from(&world, 200)).await;
    let others = join_all((0..100).map(|n| from(&world, n).into_future())).await;
    assert!(others.iter().all(|reply| reply.status == 402));
}

#[tokio::test]
async fn thirteen_replicas_behind_one_address_do_not_meet_the_default_rate_limit() {
    let world = World::with(|config| config.unset("limits.requests_per_second")).await;
    let call = world.fetch("/a");
    for _ in 0..20 {
        assert!(join_all((0..13).map(|_| call.send())).await.iter().all(|reply| reply.status == 402));
    }
}

#[tokio::test]
async fn a_caller_that_never_finishes_its_headers_is_cut_off() {
    let world = World::with(|config| config.set("limits.header_timeout", "1s")).await;
    for start in ["", "POST /proxy HTTP/1.1\r\nhost:"] {
        assert!(!exchange(&world.gateway, start).await.starts_with("HTTP/1.1 2"));
    }
}

#[track_caller]
fn assert_overloaded(reply: &Reply) {
    reply.assert_error(503, "overloaded");
    assert!(reply.header("retry-after").is_some(), "{reply:?}");
}

#[tokio::test]
async fn past_the_budget_for_bytes_in_flight_a_request_is_refused_before_any_charge() {
    let world = World::with(|config| {
        let config = config.set("limits.request_size", "1MiB").set("limits.reply_size", "1MiB");
        config.set("limits.in_flight_size", "4MiB")
    })
    .await;
    world.upstream.hold();
    let mut admitted = Vec::new();
    let (refused, refusal) = loop {
        assert!(admitted.len() < 6, "more bytes are in flight than the budget allows");
        let call = world.submit(&format!("/{}", admitted.len()), json!("x".repeat(900_000)));
        let call = call.paying(&world.gateway.payment().await);
        let caller = call.spawn();
        let decided = async || caller.is_finished() || world.upstream.calls() > admitted.len();
        eventually("the request is admitted or refused", decided).await;
        if caller.is_finished() {
            break (call, caller.await.unwrap().unwrap());
        }
        admitted.push(caller);
    };
    assert_overloaded(&refusal);
    let count = admitted.len();
    world.assert_calls_and_charges(count, count);

    world.upstream.release();
    for caller in admitted {
        caller.await.unwrap().unwrap().assert_status(200);
    }
    refused.persist().await.assert_status(200);
    world.assert_calls_and_charges(count + 1, count + 1);
}

#[tokio::test]
async fn past_the_limit_on_live_runs_a_request_is_refused_before_any_charge_until_one_ends() {
    let world =
        World::with(|config| config.set("limits.live_runs", 1).set("limits.payment_window", "2s")).await;
    let (first, second) = (world.gateway.payment().await, world.gateway.payment().await);
    world.upstream.hold();
    let running = world.fetch("/a").ttl(0).paying(&first).spawn();
    world.upstream.until_called(1).await;
    assert_overloaded(&world.fetch("/b").paying(&second).await);
    world.assert_calls_and_charges(1, 1);

    world.upstream.release();
    running.await.unwrap().unwrap().assert_status(200);
    world.fetch("/b").paying(&second).persist().await.assert_status(200);
}

#[tokio::test]
async fn past_the_limit_on_pending_payments_no_more_are_sent_to_be_settled() {
    let world = World::with(|config| config.set("limits.pending_payments", 1)).await;
    world.facilitator.on_settle(Settle::Fail);
    world.fetch("/a").buy().await.assert_error(503, "settlement_pending");
    let second = world.fetch("/b").paying(&world.gateway.payment().await);
    assert_overloaded(&second.send().await);

    world.facilitator.on_settle(Settle::Land);
    world.fetch("/a").persist().await.assert_status(200);
    world.assert_calls_and_charges(1, 1);
    second.await.assert_status(200);
}

#[tokio::test]
async fn a_connection_past_the_limit_is_closed_and_a_freed_place_is_used_again() {
    const REQUEST: &str = "GET /config HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n";
    let config = Config::sandbox().set("limits.connections", 1).set("limits.header_timeout", "1h");
    let gateway = Daemon::run(Program::Node, config).await;
    let occupant = TcpStream::connect(gateway.port().address()).await.unwrap();
    assert_eq!(exchange(&gateway, REQUEST).await, "");
    drop(occupant);
    eventually("the place is free", async || exchange(&gateway, REQUEST).await.starts_with("HTTP/1.1 200"))
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_distinct_keys_evict_old_replies_and_no_request_fails() {
    let keys = size("TOLLMESH_TEST_KEYS", 1000);
    let world =
        World::with(|config| config.set("cache.memory_size", "256KiB").set("cache.disk_size", "1MiB")).await;
    let challenge = world.gateway.challenge().await;
    let fetch = |key| world.fetch(&format!("/bytes/2000?{key}")).ttl(86_400);
    let balance = world.gateway.post("/balance?usd=1000", "").buy().await.json();
    let (payer, bearer) = (Payer::random(), format!("Bearer {}", balance["key"].as_str().unwrap()));
    stream::iter(0..keys)
        .for_each_concurrent(32, async |key| {
            // Signing is most of this test's time, so the balance pays for nine in ten.
            let call = match key % 10 {
                0 => fetch(key).paying(&payer.sign(&challenge)),
                _ => fetch(key).header("authorization", &bearer),
            };
            call.await.assert_status(200);
        })
        .await;
    world.assert_calls_and_charges(keys, 1 + keys.div_ceil(10));

    let fits = ((256 + 1024) << 10) / 2000;
    let within_budget = async || world.gateway.stats().await["cache_size"].as_u64().unwrap() <= fits;
    eventually("the cache is within its budgets", within_budget).await;
    // An evicted reply is challenged or, within its payment's window, fetched again.
    let mut challenged = 0;
    for key in 0..100 {
        challenged += usize::from(fetch(key).await.status == 402);
    }
    assert!(challenged + world.upstream.calls() > keys, "none of the oldest replies was evicted");
}

#[tokio::test]
async fn a_head_may_be_64_kib_and_no_more() {
    let gateway = Daemon::run(Program::Node, Config::sandbox()).await;
    for (size, status) in [(65_000, "200"), (70_000, "431")] {
        let head = format!(
            "GET /config HTTP/1.1\r\nhost: a\r\nconnection: close\r\nx-a: {}\r\n\r\n",
            "a".repeat(size)
        );
        assert_eq!(&exchange(&gateway, &head).await[9..12], status);
    }
}

#[tokio::test]
async fn a_refusal_reaches_nodes_fetch_while_it_is_still_uploading() {
    let gateway = Daemon::run(Program::Node, Config::sandbox()).await;
    let script = "const [body, statuses] = [Buffer.alloc(25 << 20), []];
        while (statuses.length < 5) statuses.push((await fetch(process.argv[1], { method: 'POST', body })).status);
        console.log(JSON.stringify(statuses));";
    let mut node = std::process::Command::new("node");
    node.args(["--input-type=module", "--eval", script, &format!("{}/proxy", gateway.url())]);
    assert_eq!(run(&mut node).await.json(), json!([413, 413, 413, 413, 413]));
}

#[tokio::test]
async fn a_balance_key_is_checked_before_a_large_body_is_read() {
    let gateway = Daemon::run(Program::Node, Config::sandbox()).await;
    let key = "0".repeat(64);
    let head = format!(
        "POST /proxy HTTP/1.1\r\nhost: a\r\nauthorization: Bearer tm_{key}\r\ncontent-length: 9000000\r\n\r\n"
    );
    assert!(exchange(&gateway, &head).await.starts_with("HTTP/1.1 401"));
}
