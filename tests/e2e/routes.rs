//! The free routes, their counters, CORS, and logs.

use http::Method;
use serde_json::{Value, json};
use tollmesh_tests::*;

#[tokio::test]
async fn the_root_names_the_server_its_payee_and_its_facilitator() {
    let facilitator = Facilitator::start().await;
    for program in [Program::Node, Program::Coordinator] {
        let gateway = Daemon::run(program, Config::with_facilitator(&facilitator)).await;
        assert_eq!(gateway.ready["url"], gateway.url());
        let root = gateway.get("/").await.assert_status(200).json();
        assert!(root["name"].as_str().unwrap().contains("Tollmesh"), "{root}");
        assert_eq!(
            (&root["version"], &root["status"]),
            (&json!(env!("CARGO_PKG_VERSION")), &json!("running"))
        );
        assert_eq!(root["payment_networks"]["evm"]["chain"], "Base Sepolia");
        assert_eq!(root["payment_networks"]["evm"]["address"], PAY_TO);
        assert_eq!(root["facilitator"].as_str().unwrap().trim_end_matches('/'), facilitator.url());
        assert_eq!(gateway.get("/config").await.assert_status(200).json(), json!({"free_mode": false}));
    }
}

#[tokio::test]
async fn a_new_gateways_health_and_stats_have_every_field() {
    let start = unix_time();
    let gateway = Daemon::run(Program::Coordinator, Config::sandbox()).await;
    let health = gateway.get("/health").await.assert_status(200).json();
    assert_eq!(health["status"], "healthy");
    assert!((start..=unix_time()).contains(&seconds_of(&health["timestamp"])));
    assert_eq!(health["proxy"], json!({"cache_size": 0, "total_requests": 0, "cache_hits": 0}));
    assert_eq!(health["websocket"], json!({"active_sessions": 0, "pending_tokens": 0}));
    assert_eq!(health["nodes"], json!({"total_nodes": 0, "current_join_price": 100}));

    outlast(1).await;
    let stats = gateway.stats().await;
    for counter in
        ["cache_size", "pending_requests", "paid_keys", "total_requests", "cache_hits", "cache_misses"]
    {
        assert_eq!(stats[counter], 0, "{counter}");
    }
    assert_eq!(stats["cache_hit_rate"], "0.00%");
    assert!((1.0..(unix_time() - start + 1) as f64).contains(&stats["uptime"].as_f64().unwrap()), "{stats}");
    assert!(stats["router_stats"].is_object());
}

#[tokio::test]
async fn the_counters_follow_what_happened() {
    let world = World::start().await;
    let (challenge, payer) = (World::start().await.gateway.challenge().await, Payer::random());
    world.upstream.hold();
    let running = world.fetch("/a").paying(&payer.sign(&challenge)).spawn();
    world.upstream.until_called(1).await;
    let counters =
        |stats: Value, names: &[&str]| names.iter().map(|name| stats[name].clone()).collect::<Value>();
    assert_eq!(counters(world.gateway.stats().await, &["pending_requests", "paid_keys"]), json!([1, 1]));
    world.upstream.release();
    running.await.unwrap().unwrap().assert_status(200);

    world.fetch("/b").paying(&payer.sign(&challenge)).await.assert_status(200);
    for _ in 0..4 {
        world.fetch("/a").await.assert_status(200);
    }
    let names =
        ["cache_size", "pending_requests", "paid_keys", "total_requests", "cache_hits", "cache_misses"];
    let stats = world.gateway.stats().await;
    assert_eq!(stats["cache_hit_rate"], "66.67%");
    assert_eq!(counters(stats, &names), json!([2, 0, 0, 6, 4, 2]));
    let health = world.gateway.get("/health").await.json();
    assert_eq!(health["proxy"], json!({"cache_size": 2, "total_requests": 6, "cache_hits": 4}));
}

#[tokio::test]
async fn an_unknown_route_or_method_gets_a_json_error() {
    let world = World::start().await;
    world.gateway.get("/nowhere").await.assert_error(404, "not_found");
    for (method, path, allowed) in [(Method::GET, "/proxy", "POST"), (Method::POST, "/stats", "GET")] {
        let reply = world.gateway.call(method, path).await;
        reply.assert_error(405, "method_not_allowed");
        assert!(reply.header("allow").is_some_and(|methods| methods.contains(allowed)), "{reply:?}");
    }
}

#[tokio::test]
async fn a_preflight_is_free_and_allows_all_that_a_paying_page_sends() {
    let world = World::start().await;
    let wanted = "access-control-expose-headers,authorization,content-type,idempotency-key,payment-signature,x-payment";
    let preflight = world.gateway.call(Method::OPTIONS, "/proxy").header("origin", "https://shop.test");
    let preflight = preflight.header("access-control-request-method", "POST");
    let reply = preflight.header("access-control-request-headers", wanted).await;

    assert!(matches!(reply.status, 200 | 204), "{reply:?}");
    assert_eq!(reply.header("access-control-allow-origin"), Some("*"));
    assert!(reply.header("access-control-allow-methods").unwrap().contains("POST"));
    let allowed = reply.header("access-control-allow-headers").unwrap().to_lowercase();
    for name in wanted.split(',') {
        // Browsers do not let a wildcard stand for `authorization`.
        assert!(allowed.contains(name) || (allowed.contains('*') && name != "authorization"), "{name}");
    }
    assert_eq!(world.gateway.stats().await["total_requests"], 0);
}

#[tokio::test]
async fn a_page_can_read_every_kind_of_answer_and_its_payment_headers() {
    let world = World::start().await;
    let from_page = |call: Call| call.header("origin", "https://shop.test");
    let replies = [
        from_page(world.fetch("/a")).await,
        from_page(world.fetch("/a")).buy().await,
        from_page(world.fetch("/a")).await,
        from_page(world.gateway.post("/proxy", "{")).await,
        from_page(world.gateway.get("/config")).await,
        from_page(world.gateway.get("/nowhere")).await,
    ];
    for reply in replies {
        assert_eq!(reply.header("access-control-allow-origin"), Some("*"), "{reply:?}");
        let exposed = reply.header("access-control-expose-headers").unwrap_or_default().to_lowercase();
        for name in ["payment-required", "payment-response", "x-payment-response"] {
            assert!(reply.header(name).is_none() || exposed == "*" || exposed.contains(name), "{reply:?}");
        }
    }
}

#[tokio::test]
async fn payments_and_callers_secrets_never_reach_the_log() {
    let (mut world, nowhere) = (World::start().await, Upstream::closed());
    let mut signatures = Vec::new();
    let urls = [
        world.upstream.url("/a"),
        world.upstream.url("/hangup"),
        nowhere.url("/a"),
        world.upstream.url("/b"),
    ];
    for (url, settle) in urls.into_iter().zip([Settle::Land, Settle::Land, Settle::Land, Settle::Fail]) {
        world.facilitator.on_settle(settle);
        let payment = world.gateway.payment().await;
        let request = json!({
            "target_url": format!("{url}?token=hush"),
            "method": "POST",
            "headers": {"authorization": "Bearer hush"},
            "body": "hush",
        });
        assert_ne!(
            world.gateway.proxy(request).header("x-api-key", "hush").paying(&payment).await.status,
            402
        );
        signatures.extend([payment.signature()[2..].to_owned(), payment.encoded()]);
    }
    let log = world.gateway.stop().await.stderr;
    assert!(!log.is_empty() && !log.contains("hush"), "{log}");
    assert!(signatures.iter().all(|signature| !log.contains(signature)), "{log}");
}
