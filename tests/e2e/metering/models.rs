//! Selling a model by the token.

use async_compression::tokio::bufread::GzipEncoder;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tollmesh_tests::*;

use super::*;
use crate::wallet::tollmesh;

const CHAT: &str = "/v1/chat/completions";
const JSON: (&str, &str) = ("content-type", "application/json");

fn request(text: &str, stream: bool) -> Value {
    json!({"model": "small-1.5", "messages": [{"role": "user", "content": text}], "stream": stream})
}

fn chat(world: &World, body: &Value) -> Call {
    world.gateway.post("/t/api/chat/completions", body.to_string())
}

fn completion() -> String {
    json!({"choices": [{"message": {"content": "Hello"}}], "usage": chat_usage()}).to_string()
}

fn usage_chunk() -> &'static str {
    events(&[json!({"choices": [], "usage": chat_usage()})])
}

#[tokio::test]
async fn a_whole_reply_is_charged_its_usage_and_the_rest_returns_to_either_payer() {
    for reuse in REUSE_MODES {
        let (world, payer) = (selling("openai", reuse).await, Payer::random());
        world.upstream.answer(CHAT, 200, &[JSON], completion());
        let paid = chat(&world, &request("a", false)).signed_by(&payer).await;
        assert_eq!(paid.send().await.assert_status(200).text(), completion());
        assert_eq!(paid.send().await.assert_status(200).text(), completion());
        assert_eq!(world.gateway.credit(&payer.address()).await, CEILING - CHAT_COST, "{reuse}");
        world.assert_calls_and_charges(1, 1);

        let balance = Balance::buy(&world.gateway).await;
        let call = balance.paying(chat(&world, &request("b", false))).header("x-tollmesh-max-usd", "0.01");
        assert_eq!(call.await.assert_status(200).header("x-tollmesh-cost-usd"), Some("0.00028"));
        balance.paying(world.submit(CHAT, request("c", false))).await.assert_status(200);
        assert_eq!(balance.spent().await, 2 * CHAT_COST, "{reuse}");
        assert!(sent_body(&world)["max_completion_tokens"].as_u64().unwrap() < CEILING / 4);
    }
}

#[tokio::test]
async fn a_stream_is_charged_its_usage_which_only_a_caller_who_asked_is_shown() {
    for reuse in REUSE_MODES {
        let credential = "the-operators-key";
        let world = selling_with("openai", |config| {
            config.set("targets.api.reuse", reuse).set("targets.api.credential", credential)
        })
        .await;
        for asks in [false, true] {
            let (payer, tap) = (Payer::random(), stream_at(&world, CHAT));
            let mut body = request("a", true);
            body["stream_options"] = json!({"include_usage": asks});
            let first = events(&[chat_chunk("Hel")]);
            tap.write(first);
            let mut stream = chat(&world, &body).signed_by(&payer).await.open().await;
            assert_eq!(stream.piece().await, first);
            assert_eq!(sent_body(&world)["stream_options"], json!({"include_usage": true}));

            let (start, end) = usage_chunk().split_at(30);
            for piece in [events(&[chat_chunk(credential)]), start, end, DONE] {
                tap.write(piece);
            }
            drop(tap);
            let masked = events(&[chat_chunk(&"*".repeat(credential.len()))]);
            let expected = [masked, if asks { usage_chunk() } else { "" }, DONE].concat();
            assert_eq!(stream.rest().await, (expected, true), "{reuse}");
            assert_eq!(world.gateway.credit(&payer.address()).await, CEILING - CHAT_COST, "{reuse}");
        }
    }
}

#[tokio::test]
async fn a_reply_that_is_compressed_or_has_a_stated_length_is_read_too() {
    let stream = [events(&[chat_chunk("Hello")]), usage_chunk(), DONE].concat();
    let mut zipped = Vec::new();
    GzipEncoder::new(stream.as_bytes()).read_to_end(&mut zipped).await.unwrap();
    for reuse in ["none", "payer"] {
        let world = selling_with("openai", |config| {
            config.set("targets.api.reuse", reuse).set("targets.api.forward_headers", ["*"])
        })
        .await;
        let balance = Balance::buy(&world.gateway).await;
        for (coding, body) in [("gzip", zipped.clone()), ("identity", stream.clone().into_bytes())] {
            let headers = [("content-type", "text/event-stream"), ("content-encoding", coding)];
            world.upstream.answer(CHAT, 200, &headers, body);
            let reply =
                balance.paying(chat(&world, &request(coding, true))).header("accept-encoding", "gzip").await;
            assert_eq!(reply.text(), stream.replace(usage_chunk(), ""), "{reuse} {coding}");
            assert_eq!(world.upstream.last().header("accept-encoding"), Some("identity"));
        }
        assert_eq!(balance.spent().await, 2 * CHAT_COST, "{reuse}");
    }
}

#[tokio::test]
async fn long_embeddings_are_relayed_and_charged_by_the_usage_at_their_end() {
    let world = selling_with("openai", |config| {
        config
            .set("targets.api.reuse", "none")
            .set("targets.api.price", 0.9)
            .set("limits.reply_size", "64KiB")
    })
    .await;
    let numbers = "0.125,".repeat(300_000);
    let reply = format!(
        r#"{{"data":[{{"embedding":[{numbers}0]}}],"usage":{{"prompt_tokens":9,"total_tokens":9}}}}"#
    );
    world.upstream.answer("/v1/embeddings", 200, &[JSON], reply.clone());
    let balance = Balance::buy(&world.gateway).await;
    let embed = |bytes: usize| {
        let body = json!({"model": "small-1.5", "input": "x".repeat(bytes)});
        balance.paying(world.gateway.post("/t/api/embeddings", body.to_string()))
    };
    assert!(embed(10).await.assert_status(200).text() == reply);
    // Any other request of this size would be passed on unread.
    assert!(embed(2 << 20).await.assert_status(400).text().contains("cannot fit"));
    assert_eq!((balance.spent().await, world.upstream.calls()), (9, 1));
}

#[tokio::test]
async fn a_caller_that_hangs_up_pays_for_all_that_the_model_produced() {
    for reuse in ["none", "payer"] {
        let world = selling("openai", reuse).await;
        let (balance, tap) = (Balance::buy(&world.gateway).await, stream_at(&world, CHAT));
        tap.write(events(&[chat_chunk("Hel")]));
        let mut stream = balance.paying(chat(&world, &request("a", true))).open().await;
        stream.piece().await;
        drop(stream);
        outlast(0).await;
        for piece in [events(&[chat_chunk("lo")]), usage_chunk(), DONE] {
            tap.write(piece);
        }
        drop(tap);
        assert_eq!(balance.spent_once_idle().await, CHAT_COST, "{reuse}");
    }
}

#[tokio::test]
async fn a_caller_that_stops_reading_cannot_keep_the_usage_from_being_read() {
    let world = selling("openai", "none").await;
    let (balance, tap) = (Balance::buy(&world.gateway).await, stream_at(&world, CHAT));
    tap.write(events(&[chat_chunk("Hel")]));
    let _unread = balance.paying(chat(&world, &request("a", true))).open().await;
    // Comments fill every buffer on the way, and are no output.
    let comment: &str = format!(":{}\n\n", "x".repeat(60_000)).leak();
    for piece in [comment; 400].into_iter().chain([usage_chunk(), DONE]) {
        tap.write(piece);
    }
    drop(tap);
    assert_eq!(balance.spent_once_idle().await, CHAT_COST);
}

#[tokio::test]
async fn a_model_that_ignores_its_limit_is_read_for_nobody_only_up_to_the_ceiling() {
    let provider = Provider::start().await;
    provider.script(|_| ModelReply::Endless);
    let config = metered(Config::sandbox(), &provider.base_url(), "openai").set("targets.api.reuse", "none");
    let gateway = Daemon::run(Program::Node, config).await;
    let balance = Balance::buy(&gateway).await;
    drop(
        balance.paying(gateway.post("/t/api/chat/completions", request("a", true).to_string())).open().await,
    );
    assert_eq!(balance.spent_once_idle().await, CEILING);
    eventually("the upstream is hung up on", async || provider.open_connections() == 0).await;
}

#[tokio::test]
async fn a_stream_that_is_cut_short_or_reports_no_usage_is_charged_an_estimate() {
    for (reuse, times_out) in [("none", false), ("none", true), ("payer", true)] {
        let timeout = if times_out { "2s" } else { "1h" };
        let world = selling_with("openai", |config| {
            config.set("targets.api.reuse", reuse).set("targets.api.timeout", timeout)
        })
        .await;
        let (balance, tap) = (Balance::buy(&world.gateway).await, stream_at(&world, CHAT));
        tap.write(events(&[chat_chunk(&"x".repeat(400))]));
        let (body, _open) = (request("a", true), times_out.then_some(tap));
        assert_eq!(balance.paying(chat(&world, &body)).open().await.rest().await.1, !times_out);
        let input_tokens = body.to_string().len().div_ceil(4) as u64;
        assert_eq!(balance.spent_once_idle().await, input_tokens + 100 * 4, "{reuse}");
        eventually("it is logged", async || world.gateway.log().contains("reported no usage")).await;
    }
}

#[tokio::test]
async fn a_failure_costs_nothing_and_no_usage_costs_more_than_the_ceiling() {
    let world = selling("openai", "none").await;
    let balance = Balance::buy(&world.gateway).await;
    let call = balance.paying(chat(&world, &request("a", false)));
    world.upstream.answer(CHAT, 500, &[JSON], completion());
    assert_eq!(call.send().await.assert_status(500).text(), completion());
    world.upstream.answer(CHAT, 200, &[JSON], r#"{"error":{"message":"overloaded"}}"#);
    call.send().await.assert_status(200);
    assert_eq!(balance.spent().await, 0);
    world.upstream.answer(
        CHAT,
        200,
        &[JSON],
        r#"{"usage":{"prompt_tokens":4000000000,"completion_tokens":-7}}"#,
    );
    call.send().await.assert_status(200);
    assert_eq!(balance.spent().await, CEILING);
}

#[tokio::test]
async fn a_request_that_cannot_be_bounded_gets_400_in_its_apis_shape_before_any_challenge() {
    for (meter, path) in [("openai", "/t/api/chat/completions"), ("anthropic", "/t/api/messages")] {
        let (world, payer) = (selling(meter, "none").await, Payer::random());
        let call = |body: Value| world.gateway.post(path, body.to_string());
        let payment = payer.sign(&call(json!({})).await.challenge());
        assert_eq!(call(request("a", true)).await.assert_status(402).json()["x402Version"], 1);
        call(json!({})).paying(&payment).await.assert_status(400);
        for (body, words) in [
            (json!({"model": "large"}), "is not sold"),
            (request(&"x".repeat(10_000), false), "cannot fit"),
            (json!({"model": "small-1.5", "tools": [{"type": "web_search"}]}), "cannot bound"),
        ] {
            for reply in [call(body.clone()).await, call(body).paying(&payment).await] {
                let json = reply.assert_status(400).json();
                assert!(json["error"]["message"].as_str().unwrap().contains(words), "{json}");
                assert_eq!(json["error"]["type"], "invalid_request_error");
                assert_eq!(
                    (&json["code"], json["type"] == "error"),
                    (&json!("invalid_request"), meter != "openai")
                );
            }
        }
        assert!(
            world.gateway.get("/t/api/models").await.assert_status(404).json()["error"]["message"]
                .is_string()
        );
        world.assert_calls_and_charges(0, 0);
    }
}

#[tokio::test]
async fn our_own_client_pays_a_model_and_shows_the_gateways_errors() {
    let (home, upstream) = (tempfile::TempDir::new().unwrap(), Upstream::start().await);
    upstream.answer(CHAT, 200, &[JSON], completion());
    let gateway =
        Daemon::run(Program::Node, metered(Config::sandbox(), &upstream.url("/v1"), "openai")).await;
    let balance = Balance::buy(&gateway).await;
    let fetch = async |body: Value| {
        let words =
            ["fetch", "--gateway", gateway.url(), "/t/api/chat/completions", "--data", &body.to_string()];
        run(tollmesh(home.path(), &words).env("TOLLMESH_BALANCE_KEY", &balance.bearer["Bearer ".len()..]))
            .await
    };
    assert_eq!(fetch(request("a", false)).await.json()["usage"], chat_usage());
    fetch(json!({"model": "large"})).await.assert_failed_with(&["invalid_request", "is not sold"]);
    assert_eq!(balance.spent().await, CHAT_COST);
}

#[tokio::test]
async fn a_new_ceiling_repeats_no_call() {
    let mut world = selling("openai", "payer").await;
    world.upstream.answer(CHAT, 200, &[JSON], completion());
    let bearer = world.gateway.bearer("1").await;
    chat(&world, &request("a", false)).header("authorization", &bearer).await.assert_status(200);
    let url = world.upstream.url("/v1");
    world
        .restart_with(|config| {
            metered(config, &url, "openai").set("targets.api.reuse", "payer").set("targets.api.price", 0.005)
        })
        .await;
    chat(&world, &request("a", false)).header("authorization", &bearer).await.assert_status(200);
    assert_eq!(world.upstream.calls(), 1);
}

#[tokio::test]
async fn a_reply_that_is_too_large_is_still_charged_its_usage() {
    let world = selling_with("openai", |config| config.set("limits.reply_size", "64KiB")).await;
    let reply = json!({"choices": [{"logprobs": "x".repeat(100_000)}], "usage": chat_usage()});
    world.upstream.answer(CHAT, 200, &[JSON], reply.to_string());
    let balance = Balance::buy(&world.gateway).await;
    balance.paying(chat(&world, &request("a", false))).await.assert_status(502);
    assert_eq!(balance.spent_once_idle().await, CHAT_COST);
}
