//! Every model call is paid for, however its debate ends.

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;

/// A task of the models, and the number of calls that it makes at once.
type Stage = (&'static str, usize);

/// What the provider bills for a call that it read and never answered: its prompt, at four bytes a token.
fn prompt_micros(request: &ModelRequest) -> u64 {
    // The mock joins the two messages with a line break.
    (request.prompt.len() as u64 - 1).div_ceil(4)
}

#[tokio::test]
async fn debates_broken_off_at_every_stage_from_either_side_are_charged_as_the_provider_billed() {
    let fixture = DebateFixture::start().await;
    let (client, mut rng) = (fixture.funded("1").await, StdRng::seed_from_u64(25));
    let synthesis = json!({"question": "Is it so?", "debaterIds": MODELS, "chairId": MODELS[2]});
    let chat = |stream| json!({"model": "debate", "stream": stream, "messages": [{"role": "user", "content": "Is it so?"}]});
    let panel = [("answer", 3), ("consensus", 1), ("deliberation", 3), ("verdict", 1)];
    let dialects: [(&str, Value, &[Stage]); 5] = [
        (
            "POST /debate",
            json!({"question": "Is it so?"}),
            &[("classification", 1), panel[0], panel[1], panel[2], ("synthesis", 1)],
        ),
        ("POST /api/synthesise", synthesis, &[panel[0], ("analysis", 1), ("result", 1)]),
        ("GET /api/debate/stream?topic=Is+it+so", Value::Null, &[("prose", 3), panel[3]]),
        ("POST /v1/chat/completions", chat(true), &panel),
        ("POST /v1/chat/completions", chat(false), &panel),
    ];
    for (route, body, stages) in dialects {
        for (index, &(stage, width)) in stages.iter().enumerate() {
            let (is_verdict, agreement) = (index == stages.len() - 1, rng.random_range(0..17));
            let script = |broken: ModelReply| {
                fixture.provider.script(move |request| match request.task {
                    task if task == stage => broken.clone(),
                    "consensus" => ModelReply::scores([agreement; 4]),
                    _ => ModelReply::Default,
                });
            };
            let charged_since = async |calls_before: usize, unanswered: &dyn Fn(&ModelRequest) -> u64| {
                let newest = async || client.get("/v1/user/history?limit=1").await["debates"][0].take();
                let billed = |request: &ModelRequest| {
                    if request.task == stage { unanswered(request) } else { CALL_MICROS }
                };
                let debate = newest().await;
                (
                    debate["status"].clone(),
                    micros_of(&debate["cost_usd"]),
                    fixture.provider.requests()[calls_before..].iter().map(billed).sum::<u64>(),
                )
            };
            let ended = async || client.get("/v1/user/history?limit=1").await["pagination"]["total"].as_u64();

            // The caller hangs up. A verdict that has begun is finished all the same.
            let pause = std::time::Duration::from_millis(rng.random_range(100..200));
            script(if is_verdict {
                ModelReply::After(pause, Box::new(ModelReply::Default))
            } else {
                ModelReply::Silent
            });
            let (calls, debates, balance) =
                (fixture.provider.requests().len(), ended().await, client.settled_balance().await);
            let calling = client.call(route, body.clone()).spawn();
            let asked = || {
                fixture.provider.requests()[calls..].iter().filter(|request| request.task == stage).count()
            };
            eventually("the stage begins", async || asked() == width).await;
            calling.abort();
            eventually("the debate ends", async || ended().await > debates).await;
            let (status, charged, billed) = charged_since(calls, &|request| {
                if is_verdict { CALL_MICROS } else { prompt_micros(request) }
            })
            .await;
            assert_eq!(
                (status, charged),
                (json!(if is_verdict { "completed" } else { "aborted" }), billed),
                "{route} at {stage}"
            );
            // Consensable is paid from the month's credits.
            let debit = if route.contains("synthesise") { 0 } else { billed };
            assert_eq!(client.settled_balance().await, balance - debit, "{route} at {stage}");

            // The provider fails. A debate goes on without its judge, and is free if it cannot go on.
            script(ModelReply::failure());
            let (calls, fails) = (fixture.provider.requests().len(), width > 1 || is_verdict);
            client.call(route, body.clone()).await;
            let (status, charged, billed) = charged_since(calls, &|_| 0).await;
            assert_eq!(
                (status, charged),
                if fails { (json!("failed"), 0) } else { (json!("completed"), billed) },
                "{route} at {stage}"
            );

            let ((method, path), payer) = (route.split_once(' ').unwrap(), Payer::random());
            let sold = fixture.dev.post(
                &format!("/t/debate{path}"),
                if body.is_null() { String::new() } else { body.to_string() },
            );
            let reply = sold.method(method.parse().unwrap()).signed_by(&payer).await.try_send().await;
            assert_eq!(reply.is_ok_and(|reply| reply.status == 200), !fails, "{route} at {stage}");
            assert_eq!(
                fixture.dev.credit(&payer.address()).await,
                if fails { 50_000 } else { 0 },
                "{route} at {stage}"
            );
        }
    }
}

#[tokio::test]
async fn a_call_with_no_usage_is_charged_an_estimate() {
    let fixture = DebateFixture::start().await;
    let client = fixture.funded("1").await;
    let reply = json!({"choices": [{"delta": {"content": "word".repeat(10)}, "finish_reason": "stop"}]});
    fixture.provider.script(move |_| ModelReply::events(std::slice::from_ref(&reply)));
    client.debate("Is it so?").await.events().last("final");
    let estimate: u64 =
        fixture.provider.requests().iter().map(|request| prompt_micros(request) + 2 * 10).sum();
    assert_eq!(client.settled_balance().await, 1_000_000 - estimate);
}

#[tokio::test]
async fn a_caller_pays_for_answers_that_ran_past_their_limit_or_were_all_thinking() {
    let fixture = DebateFixture::start().await;
    for (text, ending) in
        [("A very long essay", "length"), ("<think>Hm", "length"), ("It is so.</think>", "stop")]
    {
        let client = fixture.funded("1").await;
        fixture.provider.script(move |_| ModelReply::ending(text, ending));
        client.chat(json!({})).await.assert_status(502);
        assert_eq!(client.settled_balance().await, 1_000_000 - 3 * CALL_MICROS, "{text}");
    }
}

#[tokio::test]
async fn a_caller_pays_for_thinking_that_is_in_a_field_of_its_own_or_hidden() {
    let fixture = DebateFixture::start().await;
    for (delta, tokens) in [(json!({"reasoning_content": "Hm"}), 1), (json!({}), 900)] {
        let client = fixture.funded("1").await;
        let reply = json!({
            "choices": [{"delta": delta, "finish_reason": "stop"}],
            "usage": {"prompt_tokens": 100, "completion_tokens": tokens},
        });
        fixture.provider.script(move |_| ModelReply::events(std::slice::from_ref(&reply)));
        client.chat(json!({})).await.assert_status(502);
        assert_eq!(client.settled_balance().await, 1_000_000 - 3 * (100 + 2 * tokens));
    }
}

#[tokio::test]
async fn recommendations_and_card_summaries_count_against_the_plan() {
    let mut fixture = DebateFixture::with(|config, _| config.set("plans.free.daily", 5)).await;
    let recommend =
        |client: &DebateClient| client.call("POST /v1/models/recommend", json!({"question": "Q"}));
    let card = |client: &DebateClient| {
        client.call("POST /api/card", json!({"topic": "Why", "verdict": "Long. ".repeat(200)}))
    };
    let free = fixture.account("free").await;
    for call in 0..100 {
        recommend(&free).await.assert_status(if call < 5 { 200 } else { 429 });
    }
    card(&free).await.assert_status(200);
    assert_eq!(fixture.provider.calls(), 5);
    free.debate("Is it so?").await.events().last("final");

    recommend(&fixture.account("pro").await).await.assert_status(402);
    let prepaid = fixture.funded("1").await;
    recommend(&prepaid).await.assert_status(200);
    card(&prepaid).await.assert_status(200);
    assert_eq!(prepaid.settled_balance().await, 1_000_000 - 2 * CALL_MICROS);

    fixture.provider.script(|_| ModelReply::Silent);
    let (calls, _crashing) = (fixture.provider.calls(), recommend(&prepaid).spawn());
    fixture.provider.until_called(calls + 1).await;
    fixture.crash_and_restart().await;
    assert_eq!(fixture.client(&prepaid.token).settled_balance().await, 1_000_000 - 2 * CALL_MICROS);
}
