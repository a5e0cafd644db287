//! Debates that a wallet buys through the gateway.

use std::process::Command;

use futures_util::future::join_all;

use super::*;

const DEBATE_PRICE: u64 = 50_000;

fn via_gateway(fixture: &DebateFixture, route: &str, body: &Value) -> Call {
    let (method, path) = route.split_once(' ').unwrap();
    let body = if body.is_null() { String::new() } else { body.to_string() };
    fixture.dev.post(&format!("/t/debate{path}"), body).method(method.parse().unwrap())
}

async fn paid(call: &Call, payer: &Payer) -> Call {
    call.paying(&payer.sign(&call.send().await.challenge()))
}

#[tokio::test]
async fn x402_fetch_buys_a_debate_in_each_dialect_and_sees_it_begin_before_any_model_answers() {
    let (fixture, payer) = (DebateFixture::start().await, Payer::random());
    for (route, body) in streamed().into_iter().chain([("POST /api/v1/requests", json!({"query": "Q"}))]) {
        let mut buyer = node_script("tests/clients/debates/buy.js");
        buyer.arg(format!("{}/t/debate{}", fixture.dev.url(), route.split_once(' ').unwrap().1));
        buyer.args(body.is_object().then(|| body.to_string())).env("PRIVATE_KEY", payer.private_key());
        fixture.provider.hold();
        let mut buyer = Process::spawn(&mut buyer);
        assert!(buyer.first_line().await.is_some(), "{route}: {}", buyer.stderr());
        fixture.provider.release();
        let finished = buyer.finish().await;
        assert!(finished.status.success() && finished.stdout.contains(VERDICT), "{route}: {finished:?}");
    }
    assert_eq!(fixture.facilitator.paid_by(&payer.address()), 5 * DEBATE_PRICE);
}

#[tokio::test]
async fn thirteen_callers_some_of_them_late_share_one_settlement_and_one_debate() {
    let (fixture, payer) = (DebateFixture::start().await, Payer::random());
    for (number, (route, body)) in (1..).zip(streamed()) {
        let call = via_gateway(&fixture, route, &body);
        let challenge = call.send().await.challenge();
        let calls: Vec<_> = (0..13).map(|_| call.paying(&payer.sign(&challenge))).collect();
        fixture.provider.hold();
        let mut open = join_all(calls[..6].iter().map(Call::open)).await;
        open.extend(join_all(calls[6..10].iter().map(Call::open)).await);
        fixture.provider.release();
        let mut bodies = join_all(open.into_iter().map(Open::rest)).await;
        for call in &calls[10..] {
            bodies.push(call.open().await.rest().await);
        }
        assert!(bodies[0].0.contains(VERDICT) && bodies[0].1 && bodies.iter().all(|body| *body == bodies[0]));
        let verdicts =
            ["synthesis", "result", "verdict"].map(|task| fixture.provider.requests_for(task).len());
        assert_eq!((verdicts.iter().sum::<usize>(), fixture.facilitator.transfers().len()), (number, number));
    }
}

#[tokio::test]
async fn a_failed_or_invalid_debate_is_credited() {
    let fixture = DebateFixture::start().await;
    fixture.provider.script(|_| ModelReply::failure());
    for (route, body) in streamed() {
        let payer = Payer::random();
        let (text, is_whole) =
            paid(&via_gateway(&fixture, route, &body), &payer).await.open().await.rest().await;
        assert!(!is_whole && Events::parse(&text).all("error").len() == 1, "{text}");
        assert_eq!(fixture.dev.credit(&payer.address()).await, DEBATE_PRICE);
    }
    let payer = Payer::random();
    let refusal = paid(&via_gateway(&fixture, "POST /debate", &json!({})), &payer).await.await;
    assert_eq!(refusal.assert_status(400).json()["error"]["code"], "validation_error");
    assert_eq!(fixture.dev.credit(&payer.address()).await, DEBATE_PRICE);
}

#[tokio::test]
async fn a_sold_debate_costs_less_than_its_price_whatever_its_models_write() {
    let fixture = DebateFixture::start().await;
    fixture.provider.script(|request| {
        // Report the most expensive usage that the request allows.
        let usage =
            json!({"prompt_tokens": request.prompt.len() / 3, "completion_tokens": request.body["max_tokens"]});
        ModelReply::Raw(
            200,
            "application/json",
            json!({"choices": [{"message": {"content": "No."}}], "usage": usage}).to_string(),
        )
    });
    let events = via_gateway(&fixture, "POST /debate", &json!({"question": "Is it so?", "rounds": 10}))
        .buy()
        .await
        .events();
    let micros = |request: &ModelRequest| {
        request.prompt.len() as u64 / 3 + 2 * request.body["max_tokens"].as_u64().unwrap()
    };
    let spent: u64 = fixture.provider.requests().iter().map(micros).sum();
    assert!((DEBATE_PRICE / 2..DEBATE_PRICE).contains(&spent), "{spent}");
    assert_eq!(events.last("final")["data"]["stop_reason"], "max_cost");
}

#[tokio::test]
async fn sold_debates_are_private_and_only_listed_routes_are_sold() {
    let fixture = DebateFixture::start().await;
    let [.., (synthesise, body), (stream, _)] = streamed();
    let saved = via_gateway(&fixture, synthesise, &body).buy().await.events().last("result_saved").clone();
    via_gateway(&fixture, stream, &Value::Null).buy().await.events();
    let id = saved["id"].as_str().unwrap();
    assert_eq!(saved["isPrivate"], true);
    for path in [format!("/api/public/results/{id}"), format!("/api/results/{id}")] {
        fixture.dev_client().call(&format!("GET {path}"), Value::Null).await.assert_status(404);
        fixture.dev.get(&format!("/t/debate{path}")).await.assert_error(404, "not_found");
    }
    assert_eq!(fixture.dev_client().get("/api/metrics").await["recentTopics"], json!([]));
    for query in ["My name is Zed", "Who am I?"] {
        let accepted =
            via_gateway(&fixture, "POST /api/v1/requests", &json!({"query": query, "sessionId": "s"}))
                .buy()
                .await
                .json();
        fixture
            .dev
            .get(&format!("/t/debate/api/v1/requests/{}/stream", accepted["requestId"].as_str().unwrap()))
            .await
            .events();
    }
    assert!(!fixture.provider.requests_for("answer").pop().unwrap().prompt.contains("Zed"));

    for route in ["GET /v1/user/profile", "GET /api/keys", "GET /api/metrics", "POST /v1/models/recommend"] {
        via_gateway(&fixture, route, &Value::Null).await.assert_error(404, "not_found");
    }
    fixture.dev.fetch(&format!("{}/api/keys", fixture.server.url())).await.assert_error(404, "not_found");
    for (route, body) in [
        ("GET /api/models", Value::Null),
        ("GET /api/providers", Value::Null),
        ("POST /api/debate/validate", json!({"topic": "Why"})),
    ] {
        via_gateway(&fixture, route, &body).await.assert_status(200);
    }
    let card =
        via_gateway(&fixture, "POST /api/card", &json!({"topic": "Why", "verdict": "So."})).buy().await;
    assert_eq!(
        (card.header("content-type"), fixture.facilitator.transfers().pop().unwrap().amount),
        (Some("image/png"), 1_000)
    );
}

#[tokio::test]
async fn an_accepted_request_is_credited_if_it_fails_twice_or_meets_a_crash() {
    let (mut fixture, payer) = (DebateFixture::start().await, Payer::random());
    let submit = async |fixture: &DebateFixture, payer: &Payer| {
        let accepted =
            via_gateway(fixture, "POST /api/v1/requests", &json!({"query": "Q"})).buy_as(payer).await;
        format!(
            "/t/debate/api/v1/requests/{}/stream",
            accepted.assert_status(202).json()["requestId"].as_str().unwrap()
        )
    };
    let served = Payer::random();
    assert_eq!(
        fixture.dev.get(&submit(&fixture, &served).await).await.events().last("message")["data"],
        VERDICT
    );

    fixture.provider.script(|_| ModelReply::failure());
    fixture.provider.hold();
    let stream = submit(&fixture, &payer).await;
    fixture.provider.release();
    let events = fixture.dev.get(&stream).await.events();
    assert_eq!((events.all("error").len(), fixture.provider.calls()), (1, 5 + 6));
    eventually("the failure is credited", async || {
        fixture.dev.credit(&payer.address()).await == DEBATE_PRICE
    })
    .await;

    fixture.provider.script(|_| ModelReply::Silent);
    let payer = Payer::random();
    let stream = submit(&fixture, &payer).await;
    fixture.crash_and_restart().await;
    fixture.dev.get(&stream).await.events().last("error");
    eventually("the crash is credited", async || fixture.dev.credit(&payer.address()).await == DEBATE_PRICE)
        .await;
    assert_eq!(fixture.dev.credit(&served.address()).await, 0);
}

#[tokio::test]
async fn a_resold_session_id_is_its_payers_own() {
    let fixture = DebateFixture::start().await;
    let example = std::fs::read_to_string(repository().join("config/targets/ai-council.toml")).unwrap();
    let target = example.replace("http://localhost:3000", fixture.server.url()).replace(
        "credential_env = \"COUNCIL_API_KEY\"",
        &format!("credential = \"{}\"", fixture.dev_client().token),
    );
    let reseller =
        Daemon::run(Program::Node, format!("{}\n{target}", Config::with_facilitator(&fixture.facilitator)))
            .await;
    let (first, second) = (Payer::random(), Payer::random());
    for (payer, query, field, knows_name) in [
        (&first, "I am Zed", "sessionId", true),
        (&second, "Who?", "session_id", false),
        (&first, "Who am I?", "sessionId", true),
    ] {
        let accepted = reseller
            .post("/t/council/requests", json!({"query": query, field: "s"}).to_string())
            .buy_as(payer)
            .await;
        let id = accepted.assert_status(202).json()["requestId"].take();
        reseller.get(&format!("/t/council/requests/{}/stream", id.as_str().unwrap())).await.events();
        assert_eq!(
            fixture.provider.requests_for("answer").pop().unwrap().prompt.contains("Zed"),
            knows_name,
            "{query}"
        );
    }
    reseller.post("/t/council/requests", "query=Who&sessionId=s").await.assert_status(400);
}

#[tokio::test]
async fn only_anonymous_topics_are_listed() {
    let fixture = DebateFixture::start().await;
    for (client, topic) in [(fixture.dev_client(), "Private"), (fixture.client(""), "Public")] {
        client.call(&format!("GET /api/debate/stream?topic={topic}"), Value::Null).await.events();
    }
    assert_eq!(fixture.client("").get("/api/metrics").await["recentTopics"], json!(["Public"]));
}

#[tokio::test]
async fn the_command_shows_the_rounds_the_verdict_and_the_price() {
    let fixture = DebateFixture::start().await;
    let command = |question: &str| {
        let mut command = Command::new(binary("tollmesh"));
        command.env_clear().env("HOME", fixture.dev.folder()).args([
            "debate",
            "--gateway",
            fixture.dev.url(),
            question,
        ]);
        command
    };
    fixture.provider.on("synthesis", ModelReply::Silent);
    let mut watching = Process::spawn(&mut command("Slowly?"));
    eventually("a round is shown before the verdict", async || {
        watching.stdout().contains("Agreement: 90 of 100")
    })
    .await;
    assert!(!watching.has_ended());

    fixture
        .provider
        .on("answer", ModelReply::json(json!({"answer": "Red \u{1b}[31m text", "confidence": 0.8})));
    let shown = run(&mut command("Is it so?")).await;
    assert!(shown.status.success() && shown.stderr.contains("paid $0.05"), "{shown:?}");
    assert!(
        shown.stdout.contains("Model B (80% sure): Red  [31m text") && shown.stdout.trim().ends_with(VERDICT),
        "{shown:?}"
    );

    fixture.provider.script(|_| ModelReply::failure());
    run(&mut command("Why not?")).await.assert_failed_with(&["Every model failed", "credited"]);
}
