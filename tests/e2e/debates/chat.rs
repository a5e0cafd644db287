//! A debate as a model of OpenAI's chat API.

use super::*;

/// Three debaters, the judge and the synthesizer.
const CALLS: u64 = 5;

#[tokio::test]
async fn openais_sdks_get_a_debate_with_an_accounts_key_and_with_a_balance_key() {
    let fixture = DebateFixture::start().await;
    let account = fixture.funded("1").await;
    let new_key = account.call("POST /v1/user/api-keys", json!({"name": "Chat", "scopes": ["debate:run"]}));
    let account_key = new_key.await.assert_status(201).json()["key"].take();
    let balance_key = fixture.dev.post("/balance?usd=1", "").buy().await.json()["key"].take();
    let endpoints = [
        (format!("{}/v1", fixture.server.url()), &account_key),
        (format!("{}/t/debate/v1", fixture.dev.url()), &balance_key),
    ];
    for (base_url, key) in &endpoints {
        for (mut sdk, question) in [
            (node_script("tests/clients/debates/chat.js"), "Node?"),
            (python_script("tests/clients/debates/chat.py"), "Python?"),
        ] {
            let report =
                run(sdk.args([base_url, question]).env("API_KEY", key.as_str().unwrap())).await.json();
            let tokens = CALLS * (USAGE.0 + USAGE.1);
            assert_eq!(
                json!([report["models"], report["verdicts"], report["tokens"], report["refused"]]),
                json!([["debate"], [VERDICT, VERDICT], [tokens, tokens], "n"])
            );
            assert!(report["reasoning"].as_str().unwrap().contains("Model B: Yes, it is so."), "{report}");
        }
    }
    assert_eq!(account.settled_balance().await, 1_000_000 - 4 * CALLS * CALL_MICROS);
    let left = fixture
        .dev
        .get("/balance")
        .header("authorization", &format!("Bearer {}", balance_key.as_str().unwrap()))
        .await;
    assert_eq!(left.json()["balance_usd"], 0.8);
}

#[tokio::test]
async fn the_whole_conversation_reaches_the_models_and_routine_fields_are_accepted() {
    let fixture = DebateFixture::start().await;
    let messages = json!([
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": "I am Zed."},
        {"role": "assistant", "content": "Hello."},
        {"role": "user", "content": [{"type": "text", "text": "Who am I?"}]},
    ]);
    let tools = json!([{"type": "function", "function": {"name": "search", "parameters": {}}}]);
    let request = json!({"messages": messages, "tools": tools, "tool_choice": "auto", "n": 1, "max_tokens": 4096, "stop": null, "response_format": {"type": "text"}, "user": "u"});
    let completion = fixture.dev_client().chat(request).await.assert_status(200).json();
    assert_eq!(completion["choices"][0]["message"]["content"], VERDICT);
    let prompt = fixture.provider.requests_for("answer").remove(0).prompt;
    assert!(
        ["Be brief.", "I am Zed.", "Hello.", "Question: Who am I?"].iter().all(|text| prompt.contains(text)),
        "{prompt}"
    );
    let listed = fixture.dev_client().get("/v1/user/history").await["debates"][0].take();
    assert_eq!(json!([listed["dialect"], listed["question"]]), json!(["chat", "Who am I?"]));
}

#[tokio::test]
async fn what_a_debate_cannot_honour_is_refused_by_name_before_any_model_is_called() {
    let fixture = DebateFixture::start().await;
    let only = |role: &str, content: Value| json!({"messages": [{"role": role, "content": content}]});
    for (fields, param) in [
        (only("user", json!([{"type": "image_url", "image_url": {"url": "data:,"}}])), "messages[0].content"),
        (only("tool", json!("42")), "messages[0].role"),
        (only("assistant", json!("Hello.")), "messages"),
        (only("user", json!("x".repeat(100_001))), "messages"),
        (json!({"messages": "Hello"}), "messages"),
        (json!({"tool_choice": "required"}), "tool_choice"),
        (json!({"response_format": {"type": "json_object"}}), "response_format"),
        (json!({"modalities": ["audio"]}), "modalities"),
    ] {
        let error = fixture.dev_client().chat(fields).await.assert_status(400).json()["error"].take();
        assert_eq!(json!([error["type"], error["param"]]), json!(["invalid_request_error", param]));
    }
    let unknown = fixture.dev_client().chat(json!({"model": "other"})).await;
    assert_eq!(unknown.assert_status(404).json()["error"]["code"], "model_not_found");
    assert_eq!(
        fixture.client("wrong").chat(json!({})).await.assert_status(401).json()["error"]["type"],
        "authentication_error"
    );
    assert_eq!(
        fixture.account("pro").await.chat(json!({})).await.assert_status(402).json()["error"]["type"],
        "insufficient_quota"
    );
    assert_eq!(fixture.provider.calls(), 0);
}

#[tokio::test]
async fn a_failed_debate_is_an_error_in_openais_shape_and_its_buyer_is_credited() {
    let fixture = DebateFixture::start().await;
    fixture.provider.script(|_| ModelReply::failure());
    let whole = fixture.dev_client().chat(json!({})).await;
    assert_eq!(
        (&whole.assert_status(502).json()["error"]["code"], whole.header("x-should-retry")),
        (&json!("debate_failed"), Some("false"))
    );
    let streamed = fixture.dev_client().chat(json!({"stream": true})).await.events().0.pop().unwrap();
    assert_eq!(streamed, whole.json());
    for stream in [false, true] {
        let (payer, body) = (
            Payer::random(),
            json!({"model": "debate", "stream": stream, "messages": [{"role": "user", "content": "Q"}]}),
        );
        let call =
            fixture.dev.post("/t/debate/v1/chat/completions", body.to_string()).signed_by(&payer).await;
        let text =
            if stream { call.open().await.rest().await.0 } else { call.await.assert_status(502).text() };
        assert!(text.contains("debate_failed"), "{text}");
        assert_eq!(fixture.dev.credit(&payer.address()).await, 50_000);
    }
}
