//! `/openapi.json`, `/.well-known/x402` and `bazaar`, as the published tools read them.

use super::*;

fn selling(config: Config, upstream: &Upstream, price: f64) -> Config {
    let input = json!({"type": "object", "properties": {"q": {"type": "string"}}, "required": ["q"], "examples": [{"q": "a b"}]});
    let routes = json!([
        {"method": "GET", "path": "/search", "price": price, "description": "Finds things", "input": input},
        {"method": "GET", "path": "/items/:id", "price": 0.02},
        {"method": "POST", "path": "/top-up", "price_parameter": "usd", "price_min": 1, "price_max": 5},
        {"method": "GET", "path": "/me", "price": 0},
    ]);
    let config =
        config.set("targets.shop.base_url", upstream.url("")).set("targets.shop.credential", "sk-secret");
    config.set_tables("targets.shop.routes", routes)
}

async fn directory(task: &str, input: &Value) -> Value {
    run(node_script("tests/clients/directory.js").arg(task).arg(input.to_string())).await.json()
}

#[tokio::test]
async fn a_directorys_crawler_finds_each_route_with_its_price_and_follows_a_reload() {
    let upstream = Upstream::start().await;
    let mut gateway = Daemon::run(Program::Coordinator, selling(Config::sandbox(), &upstream, 0.01)).await;
    let found = directory("crawl", &json!(gateway.url())).await;
    for (route, mode, price) in [
        ("POST /proxy", "paid", "0.001 USD"),
        ("POST /balance", "paid", "0.01-1000 USD"),
        ("GET /ws", "paid", "0.001-1.744 USD"),
        ("POST /node/join", "paid", "100-1000 USD"),
        ("GET /t/shop/search", "paid", "0.01 USD"),
        ("GET /t/shop/items/{id}", "paid", "0.02 USD"),
        ("POST /t/shop/top-up", "paid", "1-5 USD"),
        ("GET /t/shop/me", "unprotected", ""),
    ] {
        assert_eq!(found[route], json!([mode, price]), "{route} in {found}");
    }
    let document = gateway.get("/openapi.json").await.text();
    assert!(
        document.contains("Finds things")
            && !document.contains("sk-secret")
            && !document.contains(&upstream.url(""))
    );

    gateway.configure(selling(Config::sandbox(), &upstream, 0.5).set("payments.request_price", "0.002"));
    gateway.signal("HUP");
    eventually("the new prices are published", async || {
        let paths = gateway.get("/openapi.json").await.json()["paths"].take();
        let amount = |operation: &Value| operation["x-payment-info"]["price"]["amount"].clone();
        [amount(&paths["/t/shop/search"]["get"]), amount(&paths["/proxy"]["post"])] == ["0.5", "0.002"]
    })
    .await;
}

#[tokio::test]
async fn each_listed_url_answers_a_probe_with_a_challenge_whose_extension_is_valid() {
    let fixture = DebateFixture::start().await;
    let listed = fixture.dev.get("/.well-known/x402").await.json();
    let (urls, mut challenges) = (listed["resources"].as_array().unwrap(), Vec::new());
    assert_eq!((&listed["version"], urls.len()), (&json!(1), 12), "{listed}");
    for url in urls {
        let path = url.as_str().unwrap().strip_prefix(fixture.dev.url()).unwrap();
        let posted = fixture.dev.post(path, "{}").await;
        let reply = if posted.status == 402 { posted } else { fixture.dev.get(path).await };
        challenges.push(reply.challenge());
    }
    assert_eq!(
        directory("validate", &json!(challenges)).await,
        json!(vec![json!({"valid": true}); urls.len()])
    );
    let proxy = fixture.dev.challenge().await["extensions"]["bazaar"].take();
    assert_eq!(
        proxy["schema"]["properties"]["input"]["properties"]["body"]["required"],
        json!(["target_url"])
    );
}

#[tokio::test]
async fn a_facilitator_gets_our_own_extension_with_a_payment_that_echoes_one() {
    let mut world = World::start().await;
    let shop = Upstream::start().await;
    world.restart_with(|config| selling(config, &shop, 0.01)).await;
    world.facilitator.refuse_listings("the URL is not public");
    let pay = async |world: &World, path: &str| {
        let call = world.gateway.get(path);
        let mut payment = Payer::random().sign(&call.send().await.challenge());
        payment.0["extensions"] = json!({"bazaar": {"info": "forged"}});
        call.paying(&payment).await.assert_status(200);
        world.facilitator.last_verified()
    };
    for path in ["/t/shop/items/1", "/t/shop/items/2"] {
        let listing = directory("extract", &pay(&world, path).await).await;
        assert_eq!(listing["resourceUrl"], format!("{}/t/shop/items/:id", world.gateway.url()));
    }
    assert_eq!(world.gateway.stop().await.stderr.matches("the URL is not public").count(), 1);

    world.gateway.configure(
        selling(Config::with_facilitator(&world.facilitator), &shop, 0.01).set("payments.bazaar", false),
    );
    world.gateway.start().await;
    assert_eq!(world.gateway.challenge().await.get("extensions"), None);
    assert_eq!(pay(&world, "/t/shop/items/3").await["paymentPayload"].get("extensions"), None);
}

#[tokio::test]
async fn an_input_that_is_no_schema_is_named_at_start() {
    let routes =
        json!([{"method": "GET", "path": "/a", "price": 1, "input": {"type": "object", "properties": 7}}]);
    let config = Config::sandbox()
        .set("targets.a.base_url", "https://a.example")
        .set_tables("targets.a.routes", routes);
    Daemon::new(Program::Node, config).refusal().await.assert_failed_with(&["input", "JSON Schema"]);
}

/// Without a balance each paid route ends in its challenge; with one it goes on to its reply.
async fn schemathesis(has_balance: bool) {
    let (upstream, shop) = (Upstream::start().await, Upstream::start().await);
    let config = selling(Config::default(), &shop, 0.01);
    let mut dev = Daemon::new(Program::Dev, config).with_arguments(&["--nodes", "1"]);
    dev.start().await;
    let mut command = python_script(".venv/bin/schemathesis");
    command.current_dir(dev.folder()).args(["run", &format!("{}/openapi.json", dev.url())]);
    command.args([
        "--generation-deterministic",
        "--suppress-health-check=all",
        "--request-timeout=120",
        "--no-color",
    ]);
    let examples = size("TOLLMESH_TEST_EXAMPLES", 10);
    command.args(["--phases=examples,coverage,fuzzing", &format!("--max-examples={examples}")]);
    command.arg(
        "--checks=not_a_server_error,status_code_conformance,content_type_conformance,\
         response_headers_conformance,response_schema_conformance",
    );
    command.env("SCHEMATHESIS_HOOKS", repository().join("tests/clients/schemathesis_hooks.py"));
    command
        .env("UPSTREAM", upstream.url("/a"))
        .env("NODE_ID", dev.ready["nodes"][0]["node_id"].as_str().unwrap());
    if has_balance {
        let key = dev.post("/balance?usd=1000", "").buy().await.json()["key"].take();
        command.arg(format!("--header=Authorization: Bearer {}", key.as_str().unwrap()));
        command.args(["--include-path-regex=^/(proxy|ws|balance|t/.*)$", "--exclude-method=DELETE"]);
    }
    let (mut process, time_limit) = (Process::spawn(&mut command), TIMEOUT * (2 + examples as u32 / 50));
    eventually_within(time_limit, "schemathesis ends", async || process.has_ended()).await;
    let finished = process.finish().await;
    assert!(finished.status.success(), "{}\n{}", finished.stdout, finished.stderr);
    assert_eq!(upstream.calls_to("/a") > 0, has_balance);
}

#[tokio::test]
async fn schemathesis_finds_no_5xx_and_nothing_outside_the_schema_unpaid() {
    schemathesis(false).await;
}

#[tokio::test]
async fn schemathesis_finds_no_5xx_and_nothing_outside_the_schema_with_a_balance() {
    schemathesis(true).await;
}
