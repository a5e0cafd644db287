//! `tollmesh mcp`, driven by the official TypeScript client.

use futures_util::future::join_all;
use tempfile::TempDir;

use super::*;

struct Agent {
    home: TempDir,
    gateway: String,
}

impl Agent {
    fn of(gateway: &Client) -> Self {
        Self { home: TempDir::new().unwrap(), gateway: gateway.url().into() }
    }

    /// One life of the server.
    async fn session(&self, budget: &str, steps: Value) -> Value {
        let mut client = node_script("tests/clients/mcp.js");
        client.arg(steps.to_string()).arg(binary("tollmesh")).args([
            "mcp",
            "--gateway",
            &self.gateway,
            "--budget",
            budget,
        ]);
        run(client.env("XDG_CONFIG_HOME", self.home.path())).await.json()
    }
}

/// The texts of a result that must, or must not, be an error.
#[track_caller]
fn said(result: &Value, is_error: bool) -> String {
    assert_eq!(result["isError"], is_error, "{result}");
    Vec::from_iter(result["texts"].as_array().unwrap().iter().map(|text| text.as_str().unwrap())).join("\n")
}

#[tokio::test]
async fn an_agent_is_told_to_make_a_wallet_then_pays_and_is_stopped_at_the_budget_even_after_a_restart() {
    let world = World::start().await;
    let agent = Agent::of(&world.gateway);
    let fetch = |path| json!(["fetch", {"url": world.upstream.url(path)}]);
    let steps = json!([fetch("/1"), "wallet new", fetch("/1"), fetch("/1"), fetch("/2"), fetch("/3")]);
    let Value::Object(session) = agent.session("0.002", steps).await else { panic!() };
    let names = Vec::from_iter(session["tools"].as_array().unwrap().iter().map(|tool| &tool["name"]));
    assert_eq!(names, ["fetch", "debate", "spending"]);
    assert_eq!(session["tools"][0]["inputSchema"]["required"], json!(["url"]));

    let results = &session["results"];
    assert!(said(&results[0], true).contains("`tollmesh wallet new"));
    let paid = "HTTP 200 OK, application/json. Paid $0.001; $0.001 of the budget is left.";
    assert_eq!(said(&results[2], false), format!("{paid}\n{}", json!({"call": 1, "target": "/1"})));
    assert!(said(&results[3], false).contains("Nothing was paid"));
    assert!(said(&results[4], false).contains("$0 of the budget is left"));
    assert!(said(&results[5], true).contains("--budget"));

    let later =
        agent.session("0.002", json!([fetch("/3"), fetch("/1"), ["spending", {}]])).await["results"].take();
    assert!(said(&later[0], true).contains("--budget") && said(&later[1], false).contains("\"call\":1"));
    let report = json!({"address": results[1], "budget_usd": 0.002, "spent_usd": 0.002, "left_usd": 0, "max_price_usd": 0.1});
    assert_eq!(said(&later[2], false), report.to_string());
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn calls_at_once_from_several_servers_share_one_budget_and_a_damaged_record_stops_the_paying() {
    let world = World::start().await;
    let agent = Agent::of(&world.gateway);
    let address = agent.session("0", json!(["wallet new"])).await["results"][0].take();
    let fetch = |path: String| json!(["fetch", {"url": world.upstream.url(&path)}]);
    let burst = |server| json!([Value::from_iter((0..10).map(|call| fetch(format!("/{server}/{call}"))))]);
    join_all((0..3).map(|server| agent.session("0.007", burst(server)))).await;
    world.assert_calls_and_charges(7, 7);

    let record = agent.home.path().join(format!("tollmesh/spending/{}.json", address.as_str().unwrap()));
    std::fs::write(&record, "").unwrap();
    let refused = agent.session("1", json!([fetch("/more".into())])).await;
    assert!(said(&refused["results"][0], true).contains(record.to_str().unwrap()));
    world.assert_calls_and_charges(7, 7);
}

#[tokio::test]
async fn a_call_that_is_cancelled_before_its_challenge_pays_nothing() {
    let (world, seller) = (World::start().await, Upstream::start().await);
    let challenge = world.gateway.challenge().await.to_string();
    seller.route("/proxy", move |seen| match seen.header("payment-signature") {
        Some(_) => response(200, &[("content-type", "application/json")], r#"{"status":200,"data":1}"#),
        None => response(402, &[("content-type", "application/json")], challenge.clone()),
    });
    seller.hold();
    let agent = Agent { home: TempDir::new().unwrap(), gateway: seller.url("") };
    let steps = json!([
        "wallet new",
        ["fetch", {"url": world.upstream.url("/cancelled")}, "cancel"],
        ["fetch", {"url": world.upstream.url("/wanted")}],
        ["spending", {}],
    ]);
    let release = async {
        let is_wanted = |seen: &Seen| String::from_utf8_lossy(&seen.body).contains("/wanted");
        eventually("the next call arrives", async || seller.log().iter().any(is_wanted)).await;
        seller.release();
    };
    let (session, ()) = tokio::join!(agent.session("1", steps), release);
    assert_eq!(said(&session["results"][3], false).parse::<Value>().unwrap()["spent_usd"], 0.001);
    assert_eq!(seller.log().iter().filter(|seen| seen.header("payment-signature").is_some()).count(), 1);
}

#[tokio::test]
async fn a_wrong_argument_is_named_and_pays_nothing() {
    let world = World::start().await;
    let url = world.upstream.url("/a");
    let cases = [
        ("fetch", json!({}), "`url`"),
        ("fetch", json!({"url": 7}), "url: invalid type"),
        ("fetch", json!({"url": url, "mehtod": "POST"}), "`mehtod`"),
        ("fetch", json!({"url": url, "method": "a b"}), "method"),
        ("fetch", json!({"url": url, "headers": {"a": "b\nc"}}), "headers"),
        ("fetch", json!({"url": url, "select": ["a.b"]}), "slash"),
        ("fetch", json!({"url": url, "cache_ttl": 86_401}), "x-cache-ttl"),
        ("fetch", json!({"url": "file:///etc/passwd"}), "forbidden_target"),
        ("fetch", json!({"url": url, "offset": 5}), "offset"),
        ("fetch", json!({"url": "/ws"}), "begin with /t/"),
        ("fetch", json!({"url": "/t/.%2E/ws"}), "begin with /t/"),
        ("debate", json!({"question": " "}), "empty"),
        ("debate", json!({"question": "Q", "rounds": 11}), "rounds"),
        ("debate", json!({"question": "Q", "models": ["one"]}), "models"),
    ];
    let steps =
        [json!("wallet new")].into_iter().chain(cases.iter().map(|(tool, input, _)| json!([tool, input])));
    let session = Agent::of(&world.gateway).session("1", steps.collect()).await;
    for (result, (_, _, words)) in session["results"].as_array().unwrap()[1..].iter().zip(cases) {
        assert!(said(result, true).contains(words), "{result}");
    }
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn an_agent_posts_selects_reads_on_in_a_long_reply_and_buys_a_debate() {
    let (fixture, upstream) = (DebateFixture::start().await, Upstream::start().await);
    let stream = json!({"x-stream": "true"});
    let steps = json!([
        "wallet new",
        ["fetch", {"url": upstream.url("/echo"), "body": {"a": [1, 2], "b": 3}, "select": ["/a"]}],
        ["fetch", {"url": upstream.url("/bytes/40003"), "body": "a", "cache_ttl": 0, "headers": stream}],
        ["fetch", {"url": upstream.url("/bytes/40003"), "body": "a", "cache_ttl": 0, "headers": stream, "offset": 40_000}],
        ["fetch", {"url": "/t/debate/api/models"}],
        ["debate", {"question": "Is it so?"}],
    ]);
    let session = Agent::of(&fixture.dev).session("1", steps).await;
    let [selected, start, rest, models, debate] =
        [1, 2, 3, 4, 5].map(|step| said(&session["results"][step], false));
    assert!(selected.ends_with("\n{\"a\":[1,2]}"), "{selected}");
    assert!(start.contains("offset 40000") && rest.ends_with("\nxxx") && rest.contains("Nothing was paid"));
    assert!(
        models.contains(MODELS[0]) && debate.contains(VERDICT) && debate.starts_with("Paid $0.05; $0.948"),
        "{debate}"
    );
    assert_ne!(session["results"][5]["progress"], 0);
    assert_eq!(upstream.calls(), 2);
}

#[tokio::test]
async fn an_agent_cannot_choose_how_a_call_is_paid() {
    let world = World::start().await;
    let names = ["X-Payment", "payment-signature", "x-tollmesh-key"];
    let steps =
        names.map(|name| json!(["fetch", {"url": "/t/shop/1", "headers": [format!("{name}: e30=")]}]));
    let session = Agent::of(&world.gateway).session("1", json!(steps)).await;
    for step in 0..names.len() {
        assert!(said(&session["results"][step], true).contains("does the paying"));
    }
}
