//! `tollmesh proxy` as a target's base URL, and `tollmesh exec`.

use futures_util::future::join_all;

use super::*;

async fn assert_serves_50_of_200(proxy: &LocalProxy, upstream: &Upstream) {
    let replies =
        join_all((0..200).map(async |number| proxy.client.get(&format!("/t/shop/{number}")).await)).await;
    let (served, refused): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 200);
    refused.iter().for_each(|reply| drop(reply.assert_error(402, "budget_spent")));
    assert_eq!((served.len(), upstream.calls()), (50, 50));
    let charges = proxy.charges(200).await;
    assert_eq!(charges.iter().filter(|line| line["charge"] == "paid" && line["usd"] == 0.001).count(), 50);
}

#[tokio::test]
async fn of_200_calls_at_once_a_budget_for_50_serves_50_from_a_balance_that_it_refills() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let proxy = user.proxy(&["--budget", "0.05", "--deposit", "0.02"]).await;
    assert_serves_50_of_200(&proxy, &world.upstream).await;
    let deposits = Vec::from_iter(world.facilitator.transfers().iter().map(|transfer| transfer.amount));
    assert_eq!(deposits, [20_000, 20_000, 10_000]);
    assert!(proxy.stop().await.contains("200 calls paid $0.05 of the budget of $0.05"));
}

#[tokio::test]
async fn of_200_calls_at_once_a_budget_for_50_serves_50_on_a_channel() {
    let upstream = Upstream::start().await;
    let config =
        selling(Config::sandbox(), &upstream).set("payments.evm.schemes", ["exact", "batch-settlement"]);
    let gateway = Daemon::run(Program::Node, config.set("payments.evm.minimum_deposit", 0.02)).await;
    let user = User::of(gateway.url());
    let mut proxy = user.proxy(&["--budget", "0.05", "--scheme", "channel", "--deposit", "0.02"]).await;
    assert_serves_50_of_200(&proxy, &upstream).await;
    proxy.process.kill();
    let refund = user.succeed(&["channel", "close"]).await.stdout;
    assert!(refund.starts_with("refunded $0.01 "), "{refund}");
}

#[tokio::test]
async fn a_call_passes_unchanged_and_its_redirect_leads_back_through_the_proxy() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let proxy = user.proxy(&[]).await;
    let body = Vec::from_iter(0..=255_u8);
    let call =
        proxy.client.post("/t/shop/echo?token=secret", body.clone()).header("authorization", "Bearer mine");
    assert_eq!(call.await.body, body);
    let seen = world.upstream.last();
    assert_eq!((&*seen.target, seen.header("authorization")), ("/echo?token=secret", Some("Bearer mine")));
    assert!(!format!("{seen:?}").contains("tm_"));

    let url = format!("{}/t/shop/hops/1", proxy.client.url());
    assert_eq!(run(Command::new("curl").args(["-sSfL", &url])).await.json()["target"], "/hops/0");
    proxy.client.get("/t/shop/status/404").await.assert_status(404);
    assert!(proxy.client.get("/t/shop/half").try_send().await.is_err());
    for path in ["/balance", "/balance/keys", "/ws"] {
        proxy.client.get(path).await.assert_error(404, "not_found");
    }
    let shown = format!("{:?}{}", proxy.charges(5).await, proxy.stop().await);
    assert!(!shown.contains("secret") && !shown.contains("tm_"), "{shown}");
}

#[tokio::test]
async fn a_programs_own_balance_key_is_never_spent_past_the_budget_or_passed_on() {
    let world = shop().await;
    let (user, bearer) = (User::of(world.gateway.url()), world.gateway.bearer("1").await);
    let seller = format!("other={}", world.upstream.url(""));
    let proxy = user.proxy(&["--budget", "0.002", "--seller", &seller]).await;
    for path in ["/t/other/a", "/t/shop/a", "/t/shop/b", "/t/shop/c"] {
        let call = proxy.client.get(path).header("authorization", &bearer);
        let reply = call.header("x-api-key", &bearer["Bearer ".len()..]).await;
        reply.assert_status(if path.ends_with('c') { 402 } else { 200 });
        assert!(!format!("{:?}", world.upstream.last()).contains("tm_"));
    }
    assert_eq!(world.gateway.get("/balance").header("authorization", &bearer).await.json()["balance_usd"], 1);
}

#[tokio::test]
async fn the_wallet_pays_for_an_empty_balance_but_never_past_a_keys_limit() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let (owner, small) = (world.gateway.bearer("1").await, world.gateway.bearer("0.01").await);
    let made = world.gateway.post("/balance/keys", json!({"name": "agent", "limit_usd": 0.001}).to_string());
    let made = made.header("authorization", &owner).await.json();
    let limited = made["key"].as_str().unwrap();
    let proxy = user.proxy(&["--balance-key", limited]).await;
    proxy.client.get("/t/shop/a").await.assert_status(200);
    proxy.client.get("/t/shop/a").await.assert_error(402, "cannot_pay");
    assert_eq!(world.facilitator.paid_by(&user.wallet.address()), 0);

    let proxy = user.proxy(&["--balance-key", &small["Bearer ".len()..]]).await;
    for _ in 0..11 {
        proxy.client.get("/t/shop/a").await.assert_status(200);
    }
    assert_eq!(world.facilitator.paid_by(&user.wallet.address()), PRICE);
    for (key, code) in [(limited, "key_limit_reached"), (&small, "insufficient_funds")] {
        let refused = world.gateway.get("/t/shop/a").header("x-tollmesh-key", key).await;
        assert_eq!(refused.assert_status(402).header("x-tollmesh-refusal"), Some(code));
    }
}

#[tokio::test]
async fn no_web_page_can_spend_through_it() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let proxy = user.proxy(&[]).await;
    let page = json!({"url": format!("{}/t/shop/a", proxy.client.url())}).to_string();
    let mut browser = node_script("tests/clients/chromium.js");
    assert_eq!(
        run(browser.arg(repository().join("tests/clients/proxied/spend.browser.js")).arg(page)).await.json(),
        6
    );
    for (name, value) in [("host", "rebound.example"), ("origin", "null"), ("sec-fetch-site", "none")] {
        proxy.client.get("/t/shop/a").header(name, value).await.assert_error(403, "forbidden_origin");
    }
    world.assert_calls_and_charges(0, 0);
    proxy.client.get("/t/shop/a").await.assert_status(200);
    user.run(&["proxy", "--listen", "0.0.0.0:0"]).await.assert_failed_with(&["loopback only"]);
}

#[tokio::test]
async fn the_openai_sdk_streams_with_the_proxy_as_its_base_url() {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config = Config::with_facilitator(&facilitator)
        .set("targets.llm.base_url", upstream.url("/v1"))
        .set("targets.llm.method", "POST")
        .set("targets.llm.path", "/*")
        .set("targets.llm.price", 0.01)
        .set("targets.llm.meter", "openai")
        .set_tables("targets.llm.models", json!({"small": {"input_price": 1, "output_price": 4}}));
    let gateway = Daemon::run(Program::Node, config).await;
    let user = User::of(gateway.url());
    let proxy = user.proxy(&[]).await;
    let tap = upstream.tap_with("/v1/chat/completions", &[("content-type", "text/event-stream")]);
    tap.write("data: {\"choices\":[{\"index\":0,\"delta\":{\"content\":\"Hel\"}}]}\n\n");
    let mut sdk = node_script("tests/clients/metering/stream.js");
    sdk.args(["chat", &format!("{}/t/llm", proxy.client.url()), "small", "finish"]).env("API_KEY", "unused");
    let mut sdk = Process::spawn(&mut sdk);
    assert_eq!(sdk.first_line().await.as_deref(), Some("\"Hel\""), "{}", sdk.stderr());
    tap.write("data: {\"choices\":[{\"index\":0,\"delta\":{\"content\":\"lo\"}}]}\n\n");
    tap.write("data: {\"choices\":[],\"usage\":{\"prompt_tokens\":100,\"completion_tokens\":50}}\n\ndata: [DONE]\n\n");
    drop(tap);
    assert!(sdk.finish().await.stdout.contains(r#""text":"Hello""#));
    assert_eq!(proxy.charges(1).await[0]["charge"], "paid");
    eventually("the run ends", async || gateway.stats().await["pending_requests"] == 0).await;
    assert!(proxy.stop().await.contains("$0.9997 stays in the balance"));
}

#[tokio::test]
async fn exec_gives_its_command_the_proxy_and_takes_its_exit_code() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let key = user.succeed(&["balance", "buy", "1"]).await.stdout;
    let script = r#"umask; echo "key=$TOLLMESH_BALANCE_KEY"; curl -sSf "$TOLLMESH_PROXY/t/shop/a"; exit 42"#;
    let mut command = user.command(&["exec", "--", "sh", "-c", script]);
    let ended = run(command.env("TOLLMESH_BALANCE_KEY", &key)).await;
    let umask = run(Command::new("sh").args(["-c", "umask"])).await.stdout;
    assert_eq!(ended.stdout, format!("{umask}key=\n{}", json!({"call": 1, "target": "/a"})));
    assert_eq!(ended.status.code(), Some(42));
    assert!(ended.stderr.contains("/t/shop/a 200: paid $0.001 from the balance"), "{ended:?}");
    world.assert_calls_and_charges(1, 1);

    assert_eq!(user.run(&["exec", "--", "./absent"]).await.status.code(), Some(127));
    let mut waiting =
        Process::spawn(&mut user.command(&["exec", "--", "sh", "-c", "echo up; exec sleep 100"]));
    waiting.first_line().await;
    waiting.signal("TERM");
    assert_eq!(waiting.finish().await.status.code(), Some(128 + 15));
}

#[tokio::test]
async fn openais_sdks_get_a_debate_behind_the_proxy() {
    let fixture = DebateFixture::start().await;
    let user = User::of(fixture.dev.url());
    let proxy = user.proxy(&[]).await;
    let base_url = format!("{}/t/debate/v1", proxy.client.url());
    for (mut sdk, question) in [
        (node_script("tests/clients/debates/chat.js"), "Node?"),
        (python_script("tests/clients/debates/chat.py"), "Python?"),
    ] {
        let report = run(sdk.args([&base_url, question]).env("API_KEY", "unused")).await.json();
        assert_eq!(report["verdicts"], json!([VERDICT, VERDICT]), "{report}");
    }
}

#[tokio::test]
async fn a_programs_own_limit_holds_for_the_wallet_too() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let proxy = user.proxy(&[]).await;
    proxy
        .client
        .get("/t/shop/1")
        .header("x-tollmesh-max-usd", "0.0005")
        .await
        .assert_error(402, "too_expensive");
    assert_eq!((world.upstream.calls(), world.facilitator.transfers().len()), (0, 0));
}
