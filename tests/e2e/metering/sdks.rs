//! OpenAI's and Anthropic's own SDKs, streaming through a metered route.

use serde_json::{Value, json};
use tollmesh_tests::*;

use super::*;

/// What a provider streams for "Hello": up to its first token, and then the rest.
struct Script {
    /// As `tests/clients/metering/stream.js` names it.
    api: &'static str,
    meter: &'static str,
    path: &'static str,
    opening: &'static str,
    closing: Vec<&'static str>,
    cost: u64,
}

fn start_client(world: &World, balance: &Balance, api: &str, model: &str, ending: &str) -> Process {
    let mut client = node_script("tests/clients/metering/stream.js");
    client.args([api, &format!("{}/t/api", world.gateway.url()), model, ending]);
    Process::spawn(client.env("API_KEY", &balance.bearer["Bearer ".len()..]))
}

async fn last_line(client: &mut Process) -> Value {
    let ended = client.finish().await;
    assert!(ended.status.success(), "{}", ended.stderr);
    serde_json::from_str(ended.stdout.lines().last().unwrap()).unwrap()
}

async fn streams_and_pays_for_its_usage(script: Script) {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    // Anthropic's SDK adds the `/v1` itself.
    let base_url = upstream.url(if script.meter == "anthropic" { "" } else { "/v1" });
    let config = metered(Config::with_facilitator(&facilitator), &base_url, script.meter)
        .set("targets.api.reuse", "none")
        .set("targets.api.credential", PROVIDER_KEY);
    let world = World { gateway: Daemon::run(Program::Node, config).await, upstream, facilitator };
    let balance = Balance::buy(&world.gateway).await;

    for (calls, ending, text) in [(1, "finish", "Hello"), (2, "hang-up", "Hel")] {
        let tap = stream_at(&world, script.path);
        tap.write(script.opening);
        let mut client = start_client(&world, &balance, script.api, "small-1.5", ending);
        // The provider writes no more until the SDK has shown the first token.
        assert_eq!(client.first_line().await.as_deref(), Some("\"Hel\""), "{}", client.stderr());
        assert_eq!(balance.spent().await, (calls - 1) * script.cost + CEILING);
        if ending == "hang-up" {
            client.finish().await;
        }
        script.closing.iter().for_each(|piece| tap.write(piece));
        drop(tap);
        assert_eq!(last_line(&mut client).await["text"], text);
        assert_eq!(balance.spent_once_idle().await, calls * script.cost, "{ending}");
    }

    let refusal = last_line(&mut start_client(&world, &balance, script.api, "large", "finish")).await;
    assert_eq!((&refusal["status"], &refusal["type"]), (&json!(400), &json!("invalid_request_error")));
    assert!(refusal["message"].as_str().unwrap().contains("is not sold"), "{refusal}");
    assert_eq!((world.upstream.calls(), balance.spent().await), (2, 2 * script.cost));
    assert!(!format!("{:?}", world.upstream.last()).contains("tm_"));
}

#[tokio::test]
async fn openais_sdk_streams_a_chat_completion() {
    let usage = json!({"choices": [], "usage": chat_usage()});
    streams_and_pays_for_its_usage(Script {
        api: "chat",
        meter: "openai",
        path: "/v1/chat/completions",
        opening: events(&[chat_chunk("Hel")]),
        closing: vec![events(&[chat_chunk("lo"), usage]), DONE],
        cost: CHAT_COST,
    })
    .await;
}

#[tokio::test]
async fn openais_sdk_streams_a_response() {
    let delta = |text| json!({"type": "response.output_text.delta", "delta": text});
    let usage = json!({
        "input_tokens": 100, "input_tokens_details": {"cached_tokens": 20},
        "output_tokens": 70, "output_tokens_details": {"reasoning_tokens": 64}, "total_tokens": 170,
    });
    streams_and_pays_for_its_usage(Script {
        api: "responses",
        meter: "openai",
        path: "/v1/responses",
        opening: events(&[json!({"type": "response.created", "response": {"usage": null}}), delta("Hel")]),
        closing: vec![events(&[
            delta("lo"),
            json!({"type": "response.completed", "response": {"usage": usage}}),
        ])],
        cost: 80 + 10 + 280,
    })
    .await;
}

#[tokio::test]
async fn anthropics_sdk_streams_a_message() {
    let delta = |text| json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": text}});
    let usage = json!({
        "input_tokens": 10, "cache_read_input_tokens": 200, "cache_creation_input_tokens": 40, "output_tokens": 1,
    });
    let message = json!({"id": "m", "type": "message", "role": "assistant", "content": [], "usage": usage});
    streams_and_pays_for_its_usage(Script {
        api: "messages",
        meter: "anthropic",
        path: "/v1/messages",
        opening: events(&[
            json!({"type": "message_start", "message": message}),
            json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
            delta("Hel"),
        ]),
        closing: vec![events(&[
            delta("lo"),
            json!({"type": "content_block_stop", "index": 0}),
            json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 50}}),
            json!({"type": "message_stop"}),
        ])],
        cost: 10 + 100 + 50 + 200,
    })
    .await;
}
