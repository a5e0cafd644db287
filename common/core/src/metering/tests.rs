use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use super::*;
use crate::guard::Guard;
use crate::json::tests::any_value;
use crate::outbound::{Outbound, Schemes, UpstreamUrl};

const CENT: Usd = Usd::micros(10_000);
const CHAT: &str = "/chat/completions";

/// A token costs 1 millionth of a dollar in, 4 out, and a half from the cache.
fn models() -> ModelList {
    serde_json::from_value(json!({
        "m": {"input_price": 1, "output_price": 4, "cached_price": 0.5, "image_tokens": 3000},
        "old": {"input_price": 1, "output_price": 4, "token_field": "max_tokens", "extra_fields": ["mirostat"]},
        "embedder": {"input_price": 1},
    }))
    .unwrap()
}

fn api_of(path: &str) -> ModelApi {
    if path == "/messages" { ModelApi::Anthropic } else { ModelApi::Openai }
}

/// The call, and the body that is sent.
fn prepare_text(path: &str, body: &str, ceiling: Usd) -> Result<(ModelCall, Value), String> {
    let url = format!("https://models.example/v1{path}");
    let (target, _) = UpstreamUrl::parse("url", &url, Schemes::Http, Guard::default()).unwrap();
    let mut outbound =
        Outbound { method: Method::POST, target, headers: Vec::new(), body: body.to_owned().into() };
    let call =
        ModelCall::prepare(&mut outbound, api_of(path), &models(), ceiling).map_err(|why| why.to_string())?;
    Ok((call, serde_json::from_slice(&outbound.body).unwrap()))
}

/// For the model `m`, unless `fields` names another.
fn prepare(path: &str, mut fields: Value) -> Result<(ModelCall, Value), String> {
    fields.as_object_mut().unwrap().entry("model").or_insert("m".into());
    prepare_text(path, &fields.to_string(), CENT)
}

fn events(all: &[Value]) -> String {
    all.iter().map(|event| format!("data: {event}\n\n")).collect()
}

/// In millionths of a dollar, with whether it is an estimate.
fn cost(path: &str, reply: &str) -> (u64, bool) {
    let call = prepare(path, json!({})).unwrap().0;
    let mut meter = UsageMeter::new(&Metering::Tokens(api_of(path), Arc::new(models())), Some(&call), CENT);
    meter.push(reply.to_owned().into());
    meter.finish();
    let cost = meter.cost(0);
    (cost.usd.whole_micros(), cost.is_estimate)
}

#[test]
fn each_kind_of_token_is_charged_once_at_its_own_rate() {
    let chat = json!({"usage": {
        "prompt_tokens": 100, "completion_tokens": 50, "total_tokens": 150,
        "prompt_tokens_details": {"cached_tokens": 40}, "completion_tokens_details": {"reasoning_tokens": 30},
    }});
    assert_eq!(cost(CHAT, &format!("\u{feff} {chat:#}")), (60 + 20 + 200, false));
    let thinking_only_in_total =
        json!({"usage": {"prompt_tokens": 100, "completion_tokens": 5, "total_tokens": 150}});
    assert_eq!(cost(CHAT, &events(&[thinking_only_in_total])), (300, false));

    let usage =
        json!({"input_tokens": 100, "input_tokens_details": {"cached_tokens": 100}, "output_tokens": 7});
    let stream = events(&[
        json!({"type": "response.created", "response": {"usage": null}}),
        json!({"type": "response.incomplete", "response": {"usage": usage}}),
    ]);
    assert_eq!(cost("/responses", &stream), (50 + 28, false));
    assert_eq!(cost("/responses", &json!({"usage": usage}).to_string()), (50 + 28, false));
    let embedded = json!({"data": [{"embedding": [0.1]}], "usage": {"prompt_tokens": 8, "total_tokens": 8}});
    assert_eq!(cost("/embeddings", &embedded.to_string()), (8, false));

    let opening = json!({
        "input_tokens": 10, "cache_read_input_tokens": 200, "cache_creation_input_tokens": 140, "output_tokens": 1,
        "cache_creation": {"ephemeral_5m_input_tokens": 40, "ephemeral_1h_input_tokens": 100},
    });
    let closing = json!({"input_tokens": 10, "cache_read_input_tokens": null, "output_tokens": 50});
    let stream = events(&[
        json!({"type": "message_start", "message": {"usage": opening}}),
        json!({"type": "message_delta", "usage": closing}),
    ]);
    assert_eq!(cost("/messages", &stream), (10 + 100 + 50 + 200 + 200, false));
}

#[test]
fn a_reply_without_usage_is_estimated_from_what_the_model_wrote() {
    // The request is `{"model":"m"}`, which is estimated at 4 tokens.
    let (text, expected) = ("x".repeat(400), (4 + 400, true));
    let delta = json!({"type": "response.output_text.delta", "delta": text});
    for (path, reply) in [
        (
            CHAT,
            json!({"id": text, "choices": [{"message": {"role": "assistant", "content": text}}]}).to_string(),
        ),
        (
            CHAT,
            events(&[json!({"choices": [{"delta": {"tool_calls": [{"function": {"arguments": text}}]}}]})]),
        ),
        (CHAT, events(&vec![json!({"choices": [{"delta": {"content": "a"}}]}); 100])),
        (CHAT, text.clone()),
        ("/responses", events(&[delta, json!({"type": "response.output_text.done", "text": text})])),
        ("/messages", events(&[json!({"delta": {"type": "thinking_delta", "thinking": text}})])),
    ] {
        assert_eq!(cost(path, &reply), expected, "{reply}");
    }
    assert_eq!(cost(CHAT, &events(&[json!({"error": {"message": "overloaded"}})])), (0, false));
}

#[test]
fn an_estimate_passes_the_output_limit_only_if_the_model_plainly_ignored_that() {
    let writing = |bytes| events(&[json!({"choices": [{"delta": {"content": "x".repeat(bytes)}}]})]);
    assert_eq!(cost(CHAT, &writing(6 * 2464)), (4 + 4 * 2464, true));
    assert_eq!(cost(CHAT, &writing(20 * 2464)), (10_000, true));
}

#[test]
fn words_of_the_caller_or_the_model_are_not_taken_for_usage() {
    let (real, fake) =
        (json!({"input_tokens": 100, "output_tokens": 50}), json!({"input_tokens": 1, "output_tokens": 1}));
    let quoted = json!(format!("\n\ndata: {}\n\n\\", json!({"usage": fake})));
    let reply = format!(
        r#"{{"usage":{real},"metadata":{{"usage":{fake}}},"content":[{{"input":{{"usage":{fake}}},"text":{quoted}}}]}}"#
    );
    assert_eq!(cost("/messages", &reply), (300, false));
    assert_eq!(cost("/responses", &format!("data: {{\"response\":{reply}}}\n\n")), (300, false));
}

#[test]
fn no_reported_usage_takes_more_than_the_ceiling() {
    let counts = ["4294967295", "18446744073709551615", "1e400", "-5", "1.5", "\"9\"", "null", "[]"];
    for (first, second) in counts.iter().flat_map(|first| counts.iter().map(move |second| (first, second))) {
        let reply = format!(
            r#"{{"usage":{{"input_tokens":{first},"output_tokens":{second},"total_tokens":{second},
            "input_tokens_details":{{"cached_tokens":{second},"cache_write_tokens":{first}}},
            "cache_creation_input_tokens":{first},"cache_creation":{{"ephemeral_1h_input_tokens":{second}}}}}}}"#
        );
        for path in ["/responses", "/messages"] {
            assert!((1..=10_000).contains(&cost(path, &reply).0), "{reply}");
        }
    }
}

#[test]
fn a_stated_cost_and_a_size_are_held_to_the_ceiling() {
    for (stated, micros) in [
        ("0.003", 3000),
        ("0", 0),
        ("1.2300000000000002e-05", 13),
        ("5", 10_000),
        ("-1", 10_000),
        ("NaN", 10_000),
        ("1e99", 10_000),
    ] {
        let mut meter = UsageMeter::new(&Metering::Header, None, CENT);
        let mut headers = HeaderMap::new();
        headers.insert("x-tollmesh-cost-usd", stated.parse().unwrap());
        meter.read_head(StatusCode::OK, &mut headers);
        assert_eq!(meter.cost(0).usd.whole_micros(), micros, "{stated}");
    }
    let meter = UsageMeter::new(&Metering::Bytes { price_per_mb: Usd::dollars(1_000_000_000) }, None, CENT);
    assert_eq!(meter.cost(u64::MAX).usd, CENT);
}

fn read(api: ModelApi, reply: &[u8], mut piece_size: impl FnMut() -> usize) -> (ReplyUsage, Vec<u8>) {
    let (mut reader, mut passed, mut rest) = (UsageReader::new(api, true), Vec::new(), reply);
    while !rest.is_empty() {
        let (piece, after) = rest.split_at(piece_size().min(rest.len()));
        passed.extend(reader.push(Bytes::copy_from_slice(piece)));
        rest = after;
    }
    passed.extend(reader.finish());
    (reader.usage(), passed)
}

#[test]
fn any_chunking_gives_the_same_usage_and_the_same_stream_without_its_usage_chunk() {
    for seed in 0..300 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (end, gap) = (["\n", "\r\n", "\r"][rng.random_range(0..3)], ["", " "][rng.random_range(0..2)]);
        let event = |data: Value| format!("data:{gap}{data}{end}{end}");
        let (prompt_tokens, completion_tokens) = (rng.random_range(1..9999), rng.random_range(1..9999));
        let mut before = format!(": comment{end}{end}");
        for _ in 0..rng.random_range(0..5) {
            let content = "é\"\\}\n".repeat(if rng.random_ratio(1, 40) { 3000 } else { 2 });
            let extra = any_value(&mut rng, 3);
            before +=
                &event(json!({"choices": [{"delta": {"content": content}}], "usage": null, "x": extra}));
        }
        let usage = TokenUsage { prompt_tokens, completion_tokens };
        let after = format!("data: [DONE]{end}{end}");
        let mut reply =
            format!("{before}{}{after}", event(json!({"choices": [], "usage": usage}))).into_bytes();

        let whole = read(ModelApi::Openai, &reply, || usize::MAX);
        assert_eq!(whole.0.reported.complete(), Some(usage), "seed {seed}");
        assert_eq!(String::from_utf8_lossy(&whole.1), before + &after, "seed {seed}");
        assert_eq!(read(ModelApi::Openai, &reply, || rng.random_range(0..9)), whole, "seed {seed}");

        for _ in 0..4 {
            let at = rng.random_range(0..reply.len());
            reply[at] = b"{}[]\":,\\\r\n\xff"[rng.random_range(0..11)];
        }
        let damaged = read(ModelApi::Anthropic, &reply, || usize::MAX);
        assert_eq!(read(ModelApi::Anthropic, &reply, || rng.random_range(0..9)), damaged, "seed {seed}");
    }
}

#[test]
fn an_event_is_passed_on_as_soon_as_it_ends_and_a_long_one_sooner() {
    let mut reader = UsageReader::new(ModelApi::Openai, true);
    let first = "data: {\"choices\":[{}]}\r\n\r\n";
    assert_eq!(reader.push(first.into()), first);
    let long = format!("data: {{\"usage\":{{\"a\":\"{}", "x".repeat(100_000));
    assert_eq!(reader.push(long.clone().into()), long);
}

#[test]
fn the_dearest_reply_to_any_accepted_request_fits_the_ceiling() {
    let (mut rng, mut accepted) = (StdRng::seed_from_u64(3), 0);
    for _ in 0..500 {
        let (ceiling, choices) = (rng.random_range(1..20_000), rng.random_range(1..9));
        let (text_bytes, asked) = (rng.random_range(0..5000), rng.random_range(1..3000));
        let messages = json!([{"role": "user", "content": "x".repeat(text_bytes)}]);
        let body = json!({"model": "m", "messages": messages, "n": choices, "max_tokens": asked});
        if let Ok((_, sent)) = prepare_text(CHAT, &body.to_string(), Usd::micros(ceiling)) {
            let limit = sent["max_tokens"].as_u64().unwrap();
            assert!(
                (1..=asked).contains(&limit) && text_bytes as u64 + 4 * choices * limit <= ceiling,
                "{sent}"
            );
            accepted += 1;
        }
    }
    assert!((300..500).contains(&accepted), "{accepted}");
}

#[test]
fn the_limit_is_sent_under_the_name_that_the_server_reads() {
    let sent = |path, fields| prepare(path, fields).unwrap().1;
    // 13 bytes and 128 tokens for the template leave 9,859 millionths.
    assert_eq!(sent(CHAT, json!({})), json!({"model": "m", "max_completion_tokens": 2464}));
    assert_eq!(sent("/responses", json!({})), json!({"model": "m", "max_output_tokens": 2464}));
    assert_eq!(sent("/messages", json!({})), json!({"model": "m", "max_tokens": 2464}));
    assert_eq!(sent("/embeddings", json!({"model": "embedder"})), json!({"model": "embedder"}));
    assert_eq!(
        sent(CHAT, json!({"max_tokens": 9999, "max_completion_tokens": 5, "n_predict": null})),
        json!({"model": "m", "max_completion_tokens": 5})
    );
    assert_eq!(
        sent(CHAT, json!({"model": "old", "max_completion_tokens": 5, "mirostat": 1})),
        json!({"model": "old", "max_tokens": 5, "mirostat": 1})
    );
    let rich = prepare_text(CHAT, r#"{"model":"m"}"#, Usd::dollars(50)).unwrap().1;
    assert_eq!(rich["max_completion_tokens"], 4096);

    let thinking = json!({"type": "enabled", "budget_tokens": 8000});
    let lowered = sent("/messages", json!({"max_tokens": 9000, "thinking": thinking}));
    let budget = lowered["thinking"]["budget_tokens"].as_u64().unwrap();
    assert!((1024..lowered["max_tokens"].as_u64().unwrap()).contains(&budget), "{lowered}");
}

#[test]
fn a_stream_is_asked_for_its_usage() {
    for (options, is_hidden) in [
        (json!(null), true),
        (json!({"include_usage": false}), true),
        (json!({"include_usage": true}), false),
    ] {
        let (call, sent) = prepare(CHAT, json!({"stream": true, "stream_options": options})).unwrap();
        assert_eq!(
            (&sent["stream_options"], call.hides_usage_chunk),
            (&json!({"include_usage": true}), is_hidden)
        );
    }
}

#[test]
fn images_tools_and_caching_are_counted_in_the_bound() {
    let limit = |fields| prepare("/messages", fields).unwrap().1["max_tokens"].as_u64().unwrap();
    let saying = |part| json!({"messages": [{"role": "user", "content": [part]}]});
    let image = json!({"type": "image", "source": {"type": "base64", "data": "A".repeat(100_000)}});
    assert!((1600..1750).contains(&limit(saying(image))));
    assert!((2100..2250).contains(&limit(json!({"tools": [{"name": "f", "input_schema": {}}]}))));
    let mut text = json!({"type": "text", "text": "x".repeat(4000)});
    assert!((1400..1500).contains(&limit(saying(text.clone()))));
    text["cache_control"] = json!({"type": "ephemeral", "ttl": "1h"});
    assert!((300..500).contains(&limit(saying(text))));
}

#[test]
fn a_request_whose_cost_cannot_be_bounded_is_refused() {
    let saying = |part| json!({"messages": [{"role": "user", "content": [part]}]});
    let linked = json!({"type": "image", "source": {"type": "url", "url": "https://a.example/a.png"}});
    for (path, fields, words) in [
        (CHAT, json!({"model": "other"}), "is not sold"),
        (CHAT, json!({"model": "embedder"}), "[m, old]"),
        ("/images/generations", json!({}), "method and path"),
        (CHAT, json!({"web_search_options": {}}), "web_search_options"),
        (CHAT, json!({"n_predict": -1}), "n_predict"),
        (CHAT, json!({"max_tokens": -1}), "whole number"),
        (CHAT, json!({"max_tokens": 0}), "at least 1"),
        (CHAT, json!({"n": 0}), "at least 1"),
        (CHAT, json!({"n": 5000}), "cannot fit"),
        (CHAT, json!({"stream": "yes"}), "true or false"),
        (CHAT, json!({"service_tier": "priority"}), "priority"),
        (CHAT, json!({"modalities": ["text", "audio"]}), "not text"),
        (CHAT, saying(json!({"type": "text", "text": "x".repeat(10_000)})), "cannot fit"),
        (
            CHAT,
            saying(json!({"type": "image_url", "image_url": {"url": "https://a.example"}})),
            "linked image",
        ),
        (CHAT, saying(json!({"image_url": "https://a.example"})), "input of type"),
        (CHAT, saying(json!({"type": "file", "file": {"file_id": "f"}})), "\"file\""),
        (CHAT, json!({"messages": [{"role": "user", "type": "text", "content": [linked]}]}), "must be"),
        (CHAT, json!({"messages": [{"role": "assistant", "audio": {"id": "a"}}]}), "audio"),
        ("/responses", json!({"tools": [{"type": "web_search"}]}), "web_search"),
        ("/responses", json!({"previous_response_id": "r"}), "previous_response_id"),
        ("/responses", json!({"background": true}), "background"),
        ("/responses", json!({"input": [{"id": "stored"}]}), "input of type"),
        ("/responses", json!({"input": [{"type": "reasoning", "id": "r"}]}), "stored reasoning"),
        ("/embeddings", json!({"input": [{"image": "https://a.example"}]}), "neither text"),
        ("/messages", json!({"tools": [{"type": "web_search_20250305", "name": "w"}]}), "web_search"),
        ("/messages", json!({"mcp_servers": []}), "mcp_servers"),
        ("/messages", saying(json!({"type": "tool_result", "content": [linked]})), "linked media"),
        ("/messages", saying(json!({"type": "document", "source": {"type": "base64", "data": ""}})), "PDF"),
    ] {
        let why = prepare(path, fields.clone()).unwrap_err();
        assert!(why.contains(words), "{fields:.200}: {why}");
    }
    for body in [
        r#"{"model":"m","mod\u0065l":"dear"}"#,
        r#"{"model":"m","MODEL":"dear"}"#,
        r#"{"model":"m","stream":false,"stream":true}"#,
        r#"{"model":"m","tools":[{"type":"function","Type":"web_search"}]}"#,
        r#"{"model":"m"} {"model":"dear"}"#,
        "[]",
    ] {
        assert!(prepare_text(CHAT, body, CENT).is_err(), "{body}");
    }
}
