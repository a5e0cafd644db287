//! Bad requests get their own dialect's error, before any model is called.

use super::*;

#[tokio::test]
async fn a_bad_request_gets_its_dialects_400_and_calls_no_model() {
    let fixture = DebateFixture::start().await;
    let (client, long) = (fixture.dev_client(), |length| "é".repeat(length));
    for (fields, name) in [
        (json!({"question": " "}), "question"),
        (json!({"question": long(20_001)}), "question"),
        (json!({"mode": "sing"}), "mode"),
        (json!({"debaterIds": ["alpha"]}), "debaterIds"),
        (json!({"debaterIds": ["alpha", "nobody"]}), "debaterIds"),
        (json!({"chairId": null}), "chairId"),
        (json!({"searchProvider": "brave"}), "searchProvider"),
        (json!({"isPrivate": 1}), "isPrivate"),
        (json!({"caps": {"maxRounds": 0}}), "caps.maxRounds"),
        (json!({"caps": {"maxCredits": 1}}), "too little"),
    ] {
        let error = client.synthesise(fields).await.assert_status(400).json();
        assert!(error["error"].as_str().unwrap().contains(name), "{error}");
    }
    for (fields, message) in [
        (json!({}), "Missing topic"),
        (json!({"topic": "ab"}), "Topic must be at least 3 characters"),
        (json!({"topic": long(501)}), "Topic must be 500 characters or less"),
        (json!({"topic": "Why", "provider": "x"}), "Unknown provider 'x'. Valid: deepseek"),
        (json!({"topic": "Why", "model": "x"}), "Invalid model 'x' for deepseek. Valid: alpha, beta, gamma"),
    ] {
        let pairs = fields
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, value)| format!("{name}={}&", value.as_str().unwrap()));
        let stream =
            client.call(&format!("GET /api/debate/stream?{}", pairs.collect::<String>()), Value::Null);
        for call in [stream, client.call("POST /api/debate/validate", fields)] {
            assert_eq!(call.await.assert_status(400).json(), json!({"error": message}));
        }
    }
    let strategy = |config| json!({"query": "Q", "synthesisStrategy": {"config": config}});
    for (route, fields, code, name) in [
        ("POST /api/v1/requests", json!({"query": 5}), "INVALID_REQUEST", "query"),
        ("POST /api/v1/requests", json!({"query": "Q", "sessionId": 5}), "INVALID_REQUEST", "sessionId"),
        (
            "POST /api/v1/requests",
            strategy(json!({"agreementThreshold": 2})),
            "INVALID_REQUEST",
            "synthesisStrategy.config.agreementThreshold",
        ),
        ("POST /debate", json!([]), "validation_error", "body"),
        ("POST /debate", json!({"question": long(100_001)}), "validation_error", "question"),
        (&format!("GET /debate?question={}", long(2_001)), Value::Null, "validation_error", "question"),
        ("POST /debate", json!({"question": "Q", "rounds": 1.5}), "validation_error", "rounds"),
        (
            "POST /v1/models/recommend",
            json!({"question": "Q", "num_debaters": 1}),
            "validation_error",
            "num_debaters",
        ),
    ] {
        let error = client.call(route, fields).await.assert_status(400).json()["error"].take();
        assert_eq!(json!([error["code"], error["details"]["field"]]), json!([code, name]));
    }
    for card in [json!({"topic": long(201), "verdict": "V"}), json!({"topic": "Why"})] {
        client.call("POST /api/card", card).await.assert_status(400);
    }
    client.call("HEAD /debate?question=Why", Value::Null).await.assert_status(405);
    client.debate(&"x".repeat(2 << 20)).await.assert_status(413);
    assert_eq!(fixture.provider.calls(), 0);
}

#[tokio::test]
async fn with_no_model_a_debate_gets_503_and_is_never_challenged() {
    let dev = Daemon::run(Program::Dev, "").await;
    let server = Client::new(dev.ready["debate"]["url"].as_str().unwrap());
    let bearer = format!("Bearer {}", dev.ready["debate"]["token"].as_str().unwrap());
    for (route, body) in streamed().into_iter().chain([("POST /api/v1/requests", json!({"query": "Q"}))]) {
        let (method, path) = route.split_once(' ').unwrap();
        let call =
            |client: &Client, path: &str| client.post(path, body.to_string()).method(method.parse().unwrap());
        call(&dev, &format!("/t/debate{path}")).await.assert_error(503, "target_unavailable");
        assert!(
            call(&server, path)
                .header("authorization", &bearer)
                .await
                .assert_status(503)
                .text()
                .contains("no model")
        );
    }
}

#[tokio::test]
async fn the_example_config_starts_and_a_wrong_one_is_refused_by_its_key() {
    let example = std::fs::read_to_string(repository().join("config/debate.toml")).unwrap();
    let server = Daemon::run(Program::Debate, &example).await;
    assert_eq!(server.get("/health").await.json(), json!({"status": "ok"}));
    let model = |provider| json!([{"id": "m", "provider": provider, "input_price": 0, "output_price": 0}]);
    for (config, key) in [
        (Config::default().set_tables("models", model("nobody")), "[providers.nobody]"),
        (Config::default().set("debates.judge", "m"), "debates.judge"),
        (Config::default().set("debates.rounds", 0), "debates.rounds"),
        (Config::default().set("providers.mine.key_file", "absent.key"), "providers.mine"),
        (Config::default().set("plans.gold.daily", -1), "plans.gold.daily"),
    ] {
        Daemon::new(Program::Debate, config).refusal().await.assert_failed_with(&["tollmesh.toml:1", key]);
    }
}
