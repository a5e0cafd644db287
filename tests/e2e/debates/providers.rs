//! What is sent to model providers, and how their failures are handled.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

const SSE: &str = "text/event-stream";

#[tokio::test]
async fn each_provider_is_asked_in_its_own_way() {
    for (name, path, tokens, format) in [
        ("openai", "/v1/chat/completions", "max_completion_tokens", json!("json_schema")),
        ("deepseek", "/v1/chat/completions", "max_tokens", json!("json_object")),
        ("anthropic", "/v1/messages", "max_tokens", Value::Null),
    ] {
        let fixture = DebateFixture::with(|config, provider| provider.configure(config, name, &MODELS)).await;
        let last = fixture.dev_client().debate("Is it so?").await.events().last("final").clone();
        assert_eq!(last["data"]["cost_usd"], 0.0014, "{name}");
        let ModelRequest { body, seen, .. } = fixture.provider.requests_for("answer").remove(0);
        assert_eq!(
            (&seen.target[..], &body[tokens], &body["response_format"]["type"]),
            (path, &json!(1000), &format)
        );
        assert_eq!(seen.header("connection"), Some("close"));
        assert!(seen.header("authorization").or(seen.header("x-api-key")).unwrap().ends_with(PROVIDER_KEY));
    }
}

#[tokio::test]
async fn a_providers_failure_becomes_the_dialects_error_and_shows_no_key() {
    let mut fixture = DebateFixture::with(|config, _| config.set("debates.silence_timeout", "300ms")).await;
    let leak = json!({"error": {"message": format!("bad key {PROVIDER_KEY}")}}).to_string();
    let unfunded =
        json!({"error": {"type": "invalid_request_error", "message": "Your credit balance is too low"}});
    let filtered = json!({"choices": [{"delta": {"content": "Half an"}, "finish_reason": "content_filter"}]});
    for (scripted, words) in [
        (ModelReply::Raw(401, "application/json", leak.clone()), "did not accept the API key"),
        (ModelReply::Raw(402, "application/json", leak.clone()), "no credit left"),
        (ModelReply::Raw(200, SSE, format!("data: {leak}\n\n")), "reported an error"),
        (ModelReply::Raw(200, "text/html", "<html>".into()), "cannot be understood"),
        (
            ModelReply::Raw(200, SSE, "data: {\"choices\":[{\"delta\":{\"content\":\"a\"}}]}\n\n".into()),
            "broke off",
        ),
        (ModelReply::Raw(400, "application/json", unfunded.to_string()), "no credit left"),
        (ModelReply::Raw(200, SSE, format!("data: {filtered}\n\n")), "declined to answer"),
        (ModelReply::Text(" ".into()), "wrote nothing"),
        (ModelReply::Endless, "ran past its limit"),
        (ModelReply::Silent, "took too long"),
    ] {
        fixture.provider.script(move |_| scripted.clone());
        for (route, body) in streamed() {
            let reply = fixture.dev_client().call(route, body).await;
            let error = reply.events().last("error").to_string();
            assert!(error.contains(words) && !reply.text().contains(PROVIDER_KEY), "{route}: {error}");
        }
    }
    assert!(!fixture.dev.stop().await.stderr.contains(PROVIDER_KEY));
}

#[tokio::test]
async fn a_rate_limit_is_waited_out() {
    let (fixture, was_limited) = (DebateFixture::start().await, AtomicBool::new(false));
    fixture.provider.script(move |request| {
        match request.task == "answer" && !was_limited.swap(true, Ordering::SeqCst) {
            true => ModelReply::Raw(
                429,
                "application/json",
                json!([{"error": {"details": [{"retryDelay": "0.1s"}]}}]).to_string(),
            ),
            false => ModelReply::Default,
        }
    });
    assert_eq!(fixture.dev_client().debate("Is it so?").await.events().all("model_response").len(), 3);
    assert_eq!(fixture.provider.requests_for("answer").len(), 4);
}

#[tokio::test]
async fn search_results_reach_the_models_and_a_failed_search_costs_nothing() {
    let fixture = DebateFixture::with(|config, provider| {
        config.set_tables(
            "search.brave",
            json!({"url": provider.url("/brave"), "key_file": "provider.key", "price": 0.005}),
        )
    })
    .await;
    let found = json!({"web": {"results": [{"title": "T", "url": "https://example.com", "description": "A fresh fact"}]}});
    for (status, cost) in [(200, 0.005), (500, 0.0)] {
        fixture.provider.answer("/brave", status, &[], found.to_string());
        let events = fixture.dev_client().synthesise(json!({"question": "word ".repeat(500)})).await.events();
        assert_eq!(events.last("cost")["searchCostUsd"], cost);
        assert_eq!(events.last("search_context")["query"].as_str().unwrap().split(' ').count(), 50);
        assert_eq!(
            fixture.provider.requests_for("answer").pop().unwrap().prompt.contains("A fresh fact"),
            status == 200
        );
    }
    assert_eq!(fixture.provider.log()[0].header("x-subscription-token"), Some(PROVIDER_KEY));
}

#[tokio::test]
async fn model_status_comes_from_real_calls() {
    let fixture = DebateFixture::start().await;
    fixture
        .provider
        .script(|request| if request.model == "beta" { ModelReply::failure() } else { ModelReply::Default });
    for _ in 0..2 {
        let models = fixture.client("").get("/v1/public/model-status").await["models"].take();
        assert_eq!(
            json!([models[0]["status"], models[1]["status"], models[1]["uptime_24h"]]),
            json!(["online", "offline", 0.0])
        );
    }
    assert_eq!(fixture.provider.requests().len(), 3);
}

#[tokio::test]
async fn under_dev_every_providers_name_maps_to_the_model_list() {
    let provider = Provider::start().await;
    let arguments = ["--nodes", "0", "--model-url", &provider.base_url(), "--model", "one", "--model", "two"];
    let mut dev = Daemon::new(Program::Dev, "").with_arguments(&arguments);
    dev.start().await;
    let server = Client::new(dev.ready["debate"]["url"].as_str().unwrap());
    let bearer = format!("Bearer {}", dev.ready["debate"]["token"].as_str().unwrap());
    let hosted = json!({"question": "Q", "debaterIds": ["anthropic/claude-3-5-sonnet", "openai/gpt-4o"], "chairId": "google/gemini-pro-1.5"});
    server
        .post("/api/synthesise", hosted.to_string())
        .header("authorization", &bearer)
        .await
        .events()
        .last("result");
    server
        .get("/api/debate/stream?topic=Why&provider=openai&model=gpt-4o-mini")
        .await
        .events()
        .last("debate-done");
    assert!(provider.requests().iter().all(|request| ["one", "two"].contains(&&request.model[..])));
    let refusal = server.get("/api/debate/stream?topic=Why&provider=openai&model=gpt-5").await;
    assert_eq!(refusal.json(), json!({"error": "Invalid model 'gpt-5' for openai. Valid: one, two"}));
}
