//! Models and providers as they really write and fail.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

const JSON: &str = "application/json";

async fn fixture_of(provider: &str) -> DebateFixture {
    DebateFixture::with(|config, mock| mock.configure(config, provider, &MODELS)).await
}

/// Returns the message of the error in which a debate ends when every model gives `reply`.
async fn failure(fixture: &DebateFixture, reply: ModelReply) -> String {
    fixture.provider.script(move |_| reply.clone());
    fixture.dev_client().chat(json!({})).await.assert_status(502).json()["error"]["message"].to_string()
}

#[tokio::test]
async fn thinking_is_in_no_answer_chunk_or_verdict() {
    for reply in ["<think>A secret plan.</think>\n\nIt is so.", "A secret plan. </think> It is so."] {
        let fixture = DebateFixture::start().await;
        fixture.provider.script(move |_| ModelReply::Text(reply.into()));
        let client = fixture.dev_client();
        let mut texts = vec![
            client.chat(json!({"stream": true})).await.text(),
            format!("{:?}", client.ask_council(json!({"query": "Q"})).await),
        ];
        for (route, body) in streamed() {
            texts.push(client.call(route, body).await.text());
        }
        texts.extend(fixture.provider.requests_for("verdict").into_iter().map(|request| request.prompt));
        for text in texts {
            assert!(text.contains("so.") && !text.contains("secret") && !text.contains("think>"), "{text}");
        }
    }
}

#[tokio::test]
async fn a_transient_error_inside_a_200_is_retried_and_its_text_discarded() {
    let fixture = fixture_of("anthropic").await;
    let overloaded = json!({"type": "error", "error": {"type": "overloaded_error", "message": "Overloaded"}});
    let fragment = json!({"type": "content_block_delta", "delta": {"text": "A fragment"}});
    let unenforced = json!({"type": "message_delta", "delta": {"stop_reason": "schema_enforcement_failed"}});
    for events in [vec![overloaded.clone()], vec![fragment.clone(), overloaded], vec![fragment, unenforced]] {
        let has_failed = AtomicBool::new(false);
        fixture.provider.script(move |request| {
            match request.task == "answer" && !has_failed.swap(true, Ordering::SeqCst) {
                true => ModelReply::events(&events),
                false => ModelReply::Default,
            }
        });
        let reply = fixture.dev_client().debate("Is it so?").await;
        assert_eq!(
            (reply.events().all("model_response").len(), reply.text().contains("fragment")),
            (3, false)
        );
    }
    assert_eq!(fixture.provider.requests_for("answer").len(), 12);
}

#[tokio::test]
async fn a_reply_that_was_cut_off_or_censored_is_never_an_answer() {
    let fixture = DebateFixture::start().await;
    for (text, reason, words) in [
        ("A fragment", "insufficient_system_resource", "overloaded"),
        ("A fragment", "content_filter: RECITATION", "declined"),
        ("A fragment", "length", "cut off at its limit of 1000 tokens, which `debates.answer_tokens` raises"),
        ("<think>Hm", "length", "1000 tokens on thinking; `debates.answer_tokens` raises"),
        ("", "length", "1000 tokens on thinking; `debates.answer_tokens` raises"),
    ] {
        let message = failure(&fixture, ModelReply::ending(text, reason)).await;
        assert!(message.contains(words), "{reason}: {message}");
    }
    assert_eq!(fixture.client("").get("/v1/public/model-status").await["models"][0]["status"], "offline");
}

#[tokio::test]
async fn a_refusal_is_named_and_logged_with_the_key_that_mends_it() {
    let mut fixture = DebateFixture::with(|config, provider| {
        config.set_tables(
            "search.brave",
            json!({"url": provider.url("/brave"), "key_file": "provider.key", "price": 0.005}),
        )
    })
    .await;
    fixture.provider.answer(
        "/brave",
        422,
        &[],
        json!({"error": {"code": "SUBSCRIPTION_TOKEN_INVALID"}}).to_string(),
    );
    fixture.dev_client().synthesise(json!({})).await.events().last("result");
    for (status, body, words) in [
        (403, json!({"error": {"message": "Project does not have access to model"}}), "model is not allowed"),
        (400, json!({"error": {"message": "'json_schema' is not supported"}}), "`structure`"),
        (400, json!([{"error": {"details": [{"reason": "API_KEY_INVALID"}]}}]), "did not accept the API key"),
    ] {
        let message = failure(&fixture, ModelReply::Raw(status, JSON, body.to_string())).await;
        assert!(message.contains(words), "{message}");
    }
    let log = fixture.dev.stop().await.stderr;
    for words in [
        "search failed: the provider did not accept the API key",
        "search.brave",
        "provider_id",
        "providers.deepseek.structure",
        "providers.deepseek.key_env",
    ] {
        assert!(log.contains(words), "{words}: {log}");
    }
}

#[tokio::test]
async fn openrouter_is_held_to_the_schema_and_the_price_and_its_own_cost_is_charged() {
    let fixture = DebateFixture::with(|config, provider| {
        let extra_body = json!({"reasoning": {"effort": "low"}, "provider": {"sort": "latency"}});
        let model = |id| json!({"id": id, "provider": "openrouter", "input_price": 0.15, "output_price": 2, "extra_body": extra_body});
        provider.configure(config, "openrouter", &MODELS).set_tables("models", MODELS.map(model))
    })
    .await;
    let usage = json!({"prompt_tokens": 100, "completion_tokens": 50, "cost": 0.00003});
    let answer = json!({"choices": [{"message": {"content": "Yes."}}], "usage": usage}).to_string();
    let was_refused = AtomicBool::new(false);
    fixture.provider.route("/v1/chat/completions", move |_| match was_refused.swap(true, Ordering::SeqCst) {
        false => response(402, &[("retry-after", "0")], "{}"),
        true => response(200, &[("content-type", JSON)], answer.clone()),
    });
    let events = fixture.dev_client().debate("Is it so?").await.events();
    let calls = fixture.provider.log();
    assert_eq!(calls[0].body, calls[1].body);
    assert_eq!(micros_of(&events.last("final")["data"]["cost_usd"]), 30 * (calls.len() as u64 - 1));
    let sent: Value = serde_json::from_slice(&calls[0].body).unwrap();
    let routing = json!({"require_parameters": true, "max_price": {"prompt": 0.15, "completion": 2}, "sort": "latency"});
    assert_eq!(json!([sent["provider"], sent["reasoning"]]), json!([routing, {"effort": "low"}]));
}

#[tokio::test]
async fn a_model_that_thinks_has_room_to_classify() {
    let fixture = DebateFixture::start().await;
    fixture.provider.script(|request| match request.body["max_tokens"].as_u64() {
        Some(500..) => ModelReply::Default,
        _ => ModelReply::ending("", "length"),
    });
    let recommended = fixture.dev_client().call("POST /v1/models/recommend", json!({"question": "Q"})).await;
    assert_eq!(recommended.json()["question_type"], "Normative");
}
