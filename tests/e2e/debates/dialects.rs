//! The behaviour that is particular to one dialect.

use super::*;

#[tokio::test]
async fn a_small_node_program_runs_a_debate_in_each_dialect_with_a_key() {
    let fixture = DebateFixture::start().await;
    let client = fixture.funded("5").await;
    let request = json!({"name": "Program", "scopes": ["debate:run"]});
    for (dialect, keys) in [
        ("consensable", "/api/keys"),
        ("dissensus", "/api/keys"),
        ("council", "/v1/user/api-keys"),
        ("debatetalk", "/v1/user/api-keys"),
    ] {
        let key = client.call(&format!("POST {keys}"), request.clone()).await.assert_status(201).json();
        let mut program = node_script(&format!("tests/clients/debates/{dialect}.js"));
        program.args([fixture.server.url(), "Is it so?"]).env("API_KEY", key["key"].as_str().unwrap());
        assert_eq!(run(&mut program).await.json()["answer"], VERDICT);
    }
    assert_eq!(client.get("/v1/user/history").await["pagination"]["total"], 4);
}

#[tokio::test]
async fn dissensus_has_four_phases_and_its_chunks_are_the_models_own() {
    let fixture = DebateFixture::start().await;
    let events = fixture
        .client("")
        .call("GET /api/debate/stream?topic=Why&nova_model=beta", Value::Null)
        .await
        .events();
    let titles: Vec<_> = events.all("phase-start").iter().map(|event| &event["title"]).collect();
    assert_eq!(titles, ["Independent Analysis", "Opening Arguments", "Cross-Examination", "Final Verdict"]);
    let chunks =
        events.all("agent-chunk").into_iter().filter(|event| event["agent"] == "nova" && event["phase"] == 2);
    assert_eq!(chunks.map(|event| &event["chunk"]).collect::<Vec<_>>(), ["Here ", "is ", "my ", "view."]);
    assert!(events.kinds().ends_with("agent-done phase-done debate-done done [DONE]"));
    assert!(
        fixture
            .provider
            .requests()
            .iter()
            .all(|request| request.prompt.starts_with("You are NOVA") == (request.model == "beta"))
    );
}

#[tokio::test]
async fn a_callers_own_key_is_used_and_never_kept_and_without_one_an_anonymous_caller_is_refused() {
    const OWN: &str = "sk-the-callers-own-key";
    let mut fixture = DebateFixture::with(|config, _| config.set("accounts.allow_anonymous", false)).await;
    let stranger = fixture.client("");
    let refusal = stranger.call("GET /api/debate/stream?topic=Why", Value::Null).await;
    assert_eq!(
        refusal.assert_status(400).json()["error"],
        "API key required. Set DEEPSEEK_API_KEY in .env or enter your key."
    );
    stranger.debate("Why?").await.assert_status(401);
    assert_eq!(stranger.get("/api/config").await["serverKeys"]["deepseek"], false);
    stranger
        .call("POST /api/card", json!({"topic": "Why", "verdict": "word ".repeat(200)}))
        .await
        .assert_status(200);
    assert_eq!(fixture.provider.calls(), 0);

    stranger
        .call(&format!("GET /api/debate/stream?topic=Why&apiKey={OWN}"), Value::Null)
        .await
        .events()
        .last("done");
    assert!(fixture.provider.log().iter().all(|seen| seen.header("authorization").unwrap().ends_with(OWN)));
    assert!(!fixture.dev.stop().await.stderr.contains(OWN));
    let stored = std::fs::read(fixture.dev.data_dir().join("debate/debate.redb")).unwrap();
    assert!(!String::from_utf8_lossy(&stored).contains(OWN));
}

#[tokio::test]
async fn dissensus_counts_each_route_and_says_so_in_both_kinds_of_header() {
    let fixture =
        DebateFixture::with(|config, _| config.set("accounts.dissensus_per_minute.validate", 2)).await;
    let validate = fixture.client("").call("POST /api/debate/validate", json!({"topic": "Why"}));
    for (status, left) in [(200, "1"), (200, "0"), (429, "0")] {
        let reply = validate.send().await;
        let headers = ["x-ratelimit-limit", "x-ratelimit-remaining", "ratelimit-remaining"]
            .map(|name| reply.header(name));
        assert_eq!((reply.status, headers), (status, [Some("2"), Some(left), Some(left)]));
        assert!(reply.header("x-ratelimit-reset").unwrap().parse::<u64>().unwrap() >= unix_time());
    }
    assert!(fixture.server.get("/api/health").await.assert_status(200).header("x-ratelimit-limit").is_some());
}

#[tokio::test]
async fn the_debate_of_the_day_is_about_the_trending_coin_or_falls_back() {
    let trending = json!({"coins": [{"item": {"name": "Tést <b>Coin"}}]});
    for (status, words) in [(200, "Tést <b>Coin"), (500, "Is Bitcoin a good store of value?")] {
        let fixture = DebateFixture::start().await;
        fixture.provider.answer("/trending", status, &[], trending.to_string());
        for _ in 0..2 {
            assert!(
                fixture.client("").get("/api/debate-of-the-day").await["topic"]
                    .as_str()
                    .unwrap()
                    .contains(words)
            );
        }
        assert_eq!(fixture.provider.calls(), 1);
    }
}

#[tokio::test]
async fn a_card_is_a_png_of_its_own_text_and_a_long_verdict_is_summarised() {
    let fixture = DebateFixture::start().await;
    let card = async |verdict: &str| {
        fixture.client("").call("POST /api/card", json!({"topic": "Été <b>&", "verdict": verdict})).await
    };
    let (short, other, long) =
        (card("Here is my view.").await, card("No.").await, card(&"word ".repeat(101)).await);
    assert_eq!(
        ["content-type", "content-disposition", "cache-control"].map(|name| short.header(name).unwrap()),
        ["image/png", "attachment; filename=\"dissensus-debate-card.png\"", "no-store"]
    );
    assert_eq!((&short.body[1..4], &short.body[16..24]), (&b"PNG"[..], &[0, 0, 4, 176, 0, 0, 2, 118][..]));
    assert!(short.body != other.body && short.body == long.body);
    assert_eq!(fixture.provider.calls(), 1);
}

#[tokio::test]
async fn a_council_session_gives_context_to_its_own_account_alone() {
    let fixture = DebateFixture::start().await;
    let (client, other) = (fixture.dev_client(), fixture.account("team").await);
    client.ask_council(json!({"query": "My name is Zed", "sessionId": "chat 1"})).await;
    for (client, session, recalls) in
        [(&client, "chat 1", true), (&client, "chat 2", false), (&other, "chat 1", false)]
    {
        client.ask_council(json!({"query": "Who am I?", "sessionId": session})).await;
        let prompt = fixture.provider.requests_for("answer").pop().unwrap().prompt;
        assert_eq!(prompt.contains("My name is Zed") && prompt.contains(VERDICT), recalls);
    }
}

#[tokio::test]
async fn each_key_of_a_synthesis_strategy_has_its_effect() {
    let fixture = DebateFixture::start().await;
    let ask_council = async |kind: &str, config: Value| {
        let strategy = json!({"type": kind, "config": config});
        let (events, state) =
            fixture.dev_client().ask_council(json!({"query": "Q", "synthesisStrategy": strategy})).await;
        assert!(events.kinds().ends_with("chunk message done complete"));
        (state["rounds"].as_u64().unwrap(), fixture.provider.requests_for("verdict").pop().unwrap().prompt)
    };
    // The judge's total is 90.
    assert_eq!(ask_council("iterative-consensus", json!({"agreementThreshold": 0.9})).await.0, 1);
    assert_eq!(
        ask_council("iterative-consensus", json!({"earlyTerminationEnabled": false, "maxRounds": 4})).await.0,
        4
    );
    let strict =
        json!({"agreementThreshold": 0.91, "maxRounds": 2, "fallbackStrategy": "consensus-extraction"});
    assert!(
        matches!(ask_council("iterative-consensus", strict).await, (2, prompt) if prompt.contains("most of its answers share"))
    );
    let weighted = ask_council("weighted-fusion", json!({"weights": {"beta": 3}})).await;
    assert!(matches!(weighted, (1, prompt) if prompt.contains("Model A 1, Model B 3")));

    fixture.provider.on("deliberation", ModelReply::json(json!({"answer": "Second thoughts"})));
    ask_council(
        "iterative-consensus",
        json!({"negotiationMode": "sequential", "agreementThreshold": 1, "maxRounds": 2}),
    )
    .await;
    assert_eq!(
        fixture
            .provider
            .requests_for("deliberation")
            .pop()
            .unwrap()
            .prompt
            .matches("Second thoughts")
            .count(),
        2
    );
}

#[tokio::test]
async fn a_council_request_is_polled_replayed_and_made_once_under_an_idempotency_key() {
    let fixture = DebateFixture::start().await;
    let submit = |query| {
        fixture
            .dev_client()
            .call("POST /api/v1/requests", json!({"query": query}))
            .header("idempotency-key", "k")
    };
    fixture.provider.hold();
    let (first, second) = tokio::join!(submit("Q").into_future(), submit("Q").into_future());
    assert_eq!(first.assert_status(202).json(), second.assert_status(202).json());
    submit("Another").await.assert_status(409);
    let path = format!("/api/v1/requests/{}", first.json()["requestId"].as_str().unwrap());
    assert_eq!(fixture.dev_client().get(&path).await["status"], "processing");

    let stream = fixture.dev_client().call(&format!("GET {path}/stream"), Value::Null);
    let live = stream.open().await;
    fixture.provider.release();
    assert_eq!(live.rest().await, (stream.await.text(), true));
    assert_eq!(fixture.provider.requests_for("verdict").len(), 1);
}
