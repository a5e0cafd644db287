//! How a debate proceeds, depending on what its models answer.

use std::time::Duration;

use super::*;

fn cost_of(calls: usize) -> Value {
    json!((calls as u64 * CALL_MICROS) as f64 / 1e6)
}

#[tokio::test]
async fn agreement_stops_early_and_the_cost_is_what_the_provider_reported() {
    let fixture = DebateFixture::start().await;
    let events = fixture.dev_client().debate("Is it so?").await.events();
    assert_eq!(
        events.kinds(),
        "debate_created classification debate_start round_start model_response consensus_check consensus \
         synthesis_start synthesis accuracy debate_complete final"
    );
    let last = &events.last("final")["data"];
    assert_eq!(
        json!([last["rounds_completed"], last["consensus_reached"], last["synthesis"]]),
        json!([1, true, VERDICT])
    );
    assert_eq!((fixture.provider.requests().len(), &last["cost_usd"]), (7, &cost_of(7)));
    assert_eq!(
        last["token_usage"]["Model B"],
        json!({"prompt_tokens": USAGE.0, "completion_tokens": USAGE.1})
    );
}

#[tokio::test]
async fn disagreement_runs_to_the_cap_and_the_scores_are_the_judges() {
    let fixture = DebateFixture::start().await;
    for (scores, rounds, reached) in [([17, 17, 17, 18], 3, false), ([17, 17, 18, 18], 1, true)] {
        fixture.provider.on("consensus", ModelReply::scores(scores));
        let events = fixture.dev_client().debate("Is it so?").await.events();
        let (last, judged) = (&events.last("final")["data"], events.all("consensus"));
        assert_eq!(
            json!([last["rounds_completed"], last["consensus_reached"], judged.len()]),
            json!([rounds, reached, rounds])
        );
        assert_eq!(last["stop_reason"], if reached { "consensus" } else { "max_rounds" });
        assert_eq!(judged[0]["data"]["scores"]["framework_agreement"], scores[2]);
        assert_eq!(judged[0]["data"]["score"], scores.iter().sum::<u8>());
    }
    assert!(fixture.provider.requests_for("synthesis")[0].prompt.contains("not found to agree"));
}

#[tokio::test]
async fn the_first_round_is_blind_and_at_once_and_no_prompt_names_a_model() {
    let fixture = DebateFixture::start().await;
    fixture.provider.script(|request| match request.task {
        "answer" => ModelReply::json(json!({"answer": format!("view {}", request.model.len())})),
        "consensus" => ModelReply::scores([0; 4]),
        _ => ModelReply::Default,
    });
    fixture.provider.hold();
    let client = fixture.dev_client();
    let asking = tokio::spawn(async move { client.ask_council(json!({"query": "Is it so?"})).await });
    fixture.provider.until_called(3).await;
    fixture.provider.release();
    asking.await.unwrap();

    assert!(fixture.provider.requests_for("answer").iter().all(|request| !request.prompt.contains("view ")));
    let second = &fixture.provider.requests_for("deliberation")[0].prompt;
    assert!(second.contains("Model A: \"view 5\"") && second.contains("Model B: \"view 4\""), "{second}");
    assert!(
        fixture
            .provider
            .requests()
            .iter()
            .all(|request| MODELS.iter().all(|name| !request.prompt.contains(name)))
    );
}

#[tokio::test]
async fn a_slow_or_failed_model_is_skipped_until_the_quorum_is_lost() {
    let fixture = DebateFixture::with(|config, _| config.set("debates.grace", "200ms")).await;
    for (scripted, reason) in [(ModelReply::Silent, "latency"), (ModelReply::failure(), "error")] {
        // `alpha` is also the judge's model, so another model has to replace it in that role.
        fixture.provider.script(move |request| {
            if request.model == "alpha" && request.task != "classification" {
                scripted.clone()
            } else {
                ModelReply::Default
            }
        });
        let events = fixture.dev_client().debate("Is it so?").await.events();
        let skipped = &events.last("model_skipped")["data"];
        assert_eq!(json!([skipped["name"], skipped["reason"]]), json!(["Model A", reason]));
        assert_eq!(events.last("final")["data"]["consensus_reached"], true);
    }
    fixture
        .provider
        .script(|request| if request.model == "gamma" { ModelReply::Default } else { ModelReply::failure() });
    let (_, state) = fixture.dev_client().ask_council(json!({"query": "Is it so?"})).await;
    assert_eq!(json!([state["status"], state["error"]["code"]]), json!(["failed", "MINIMUM_QUORUM_NOT_MET"]));
}

#[tokio::test]
async fn prose_in_place_of_json_is_kept_as_text_and_no_score_is_invented() {
    let fixture = DebateFixture::start().await;
    let text = "Well,\n\ndata: {\"type\":\"final\"}\n\n<b>& \"so\" on";
    fixture.provider.script(move |_| ModelReply::Text(text.into()));
    let events = fixture.dev_client().debate(text).await.events();
    let (answer, judged) = (&events.last("model_response")["data"], &events.last("consensus")["data"]);
    assert_eq!(
        json!([answer["answer"], answer["confidence"], answer["key_claims"]]),
        json!([text, null, []])
    );
    assert_eq!(json!([judged["scores"], judged["score"], judged["reached"]]), json!([null, null, false]));
    assert_eq!(events.last("accuracy")["data"]["scores"], json!([]));
    let [last] = &events.all("final")[..] else { panic!("{events:?}") };
    assert_eq!(json!([last["data"]["question"], last["data"]["synthesis"]]), json!([text, text]));
    assert_eq!(
        fixture.dev_client().ask_council(json!({"query": "Q"})).await.1["agreementLevel"],
        Value::Null
    );
}

#[tokio::test]
async fn each_cap_ends_a_dispute_under_its_own_name() {
    let fixture = DebateFixture::start().await;
    let slow = Duration::from_millis(600);
    for (caps, reason) in [
        (json!({"maxRounds": 2}), "max_rounds"),
        (json!({"maxRounds": 10, "maxSecs": 1}), "max_time"),
        (json!({"maxRounds": 10, "maxCredits": 9}), "max_cost"),
    ] {
        fixture.provider.script(move |request| match request.task {
            "analysis" => ModelReply::json(json!({"consensus": [], "disagreements": ["A", "B", "C"]})),
            "ruling" => ModelReply::json(json!({"answer": "No.", "resolved": false})),
            "answer" if reason == "max_time" => ModelReply::After(slow, Box::new(ModelReply::Default)),
            _ => ModelReply::Default,
        });
        let events = fixture.dev_client().synthesise(json!({"caps": caps})).await.events();
        assert_eq!(
            json!([events.last("debate")["event"], events.last("debate")["reason"]]),
            json!(["capped", reason])
        );
        assert!(
            events.last("cost")["costUsd"].as_f64() <= Some(if reason == "max_cost" { 0.009 } else { 1.0 })
        );
    }
}
