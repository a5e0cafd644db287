//! How a debate goes, by what its models say.

use std::time::Duration;

use super::*;

fn cost_of(calls: usize) -> Value {
    json!((calls as u64 * CALL_MICROS) as f64 / 1e6)
}

#[tokio::test]
async fn agreement_stops_early_and_the_cost_is_what_the_provider_reported() {
    let hall = Hall::start().await;
    let events = hall.guest().debate("Is it so?").await.events();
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
    assert_eq!((hall.provider.asks().len(), &last["cost_usd"]), (7, &cost_of(7)));
    assert_eq!(
        last["token_usage"]["Model B"],
        json!({"prompt_tokens": USAGE.0, "completion_tokens": USAGE.1})
    );
}

#[tokio::test]
async fn disagreement_runs_to_the_cap_and_the_scores_are_the_judges() {
    let hall = Hall::start().await;
    for (scores, rounds, reached) in [([17, 17, 17, 18], 3, false), ([17, 17, 18, 18], 1, true)] {
        hall.provider.on("consensus", Say::scores(scores));
        let events = hall.guest().debate("Is it so?").await.events();
        let (last, judged) = (&events.last("final")["data"], events.all("consensus"));
        assert_eq!(
            json!([last["rounds_completed"], last["consensus_reached"], judged.len()]),
            json!([rounds, reached, rounds])
        );
        assert_eq!(last["stop_reason"], if reached { "consensus" } else { "max_rounds" });
        assert_eq!(judged[0]["data"]["scores"]["framework_agreement"], scores[2]);
        assert_eq!(judged[0]["data"]["score"], scores.iter().sum::<u8>());
    }
    assert!(hall.provider.asks_for("synthesis")[0].prompt.contains("not found to agree"));
}

#[tokio::test]
async fn the_first_round_is_blind_and_at_once_and_no_prompt_names_a_model() {
    let hall = Hall::start().await;
    hall.provider.script(|ask| match ask.task {
        "answer" => Say::json(json!({"answer": format!("view {}", ask.model.len())})),
        "consensus" => Say::scores([0; 4]),
        _ => Say::Usual,
    });
    hall.provider.hold();
    let guest = hall.guest();
    let consulting = tokio::spawn(async move { guest.consult(json!({"query": "Is it so?"})).await });
    hall.provider.until_called(3).await;
    hall.provider.release();
    consulting.await.unwrap();

    assert!(hall.provider.asks_for("answer").iter().all(|ask| !ask.prompt.contains("view ")));
    let second = &hall.provider.asks_for("deliberation")[0].prompt;
    assert!(second.contains("Model A: \"view 5\"") && second.contains("Model B: \"view 4\""), "{second}");
    assert!(hall.provider.asks().iter().all(|ask| MODELS.iter().all(|name| !ask.prompt.contains(name))));
}

#[tokio::test]
async fn a_slow_or_failed_model_is_skipped_until_the_quorum_is_lost() {
    let hall = Hall::with(|config, _| config.set("debates.grace", "200ms")).await;
    for (say, reason) in [(Say::Silent, "latency"), (Say::failure(), "error")] {
        // The judge's own model, so that another must stand in for it.
        hall.provider.script(move |ask| {
            if ask.model == "alpha" && ask.task != "classification" { say.clone() } else { Say::Usual }
        });
        let events = hall.guest().debate("Is it so?").await.events();
        let skipped = &events.last("model_skipped")["data"];
        assert_eq!(json!([skipped["name"], skipped["reason"]]), json!(["Model A", reason]));
        assert_eq!(events.last("final")["data"]["consensus_reached"], true);
    }
    hall.provider.script(|ask| if ask.model == "gamma" { Say::Usual } else { Say::failure() });
    let (_, state) = hall.guest().consult(json!({"query": "Is it so?"})).await;
    assert_eq!(json!([state["status"], state["error"]["code"]]), json!(["failed", "MINIMUM_QUORUM_NOT_MET"]));
}

#[tokio::test]
async fn prose_in_place_of_json_is_kept_as_text_and_no_score_is_invented() {
    let hall = Hall::start().await;
    let text = "Well,\n\ndata: {\"type\":\"final\"}\n\n<b>& \"so\" on";
    hall.provider.script(move |_| Say::Text(text.into()));
    let events = hall.guest().debate(text).await.events();
    let (answer, judged) = (&events.last("model_response")["data"], &events.last("consensus")["data"]);
    assert_eq!(
        json!([answer["answer"], answer["confidence"], answer["key_claims"]]),
        json!([text, null, []])
    );
    assert_eq!(json!([judged["scores"], judged["score"], judged["reached"]]), json!([null, null, false]));
    assert_eq!(events.last("accuracy")["data"]["scores"], json!([]));
    let [last] = &events.all("final")[..] else { panic!("{events:?}") };
    assert_eq!(json!([last["data"]["question"], last["data"]["synthesis"]]), json!([text, text]));
    assert_eq!(hall.guest().consult(json!({"query": "Q"})).await.1["agreementLevel"], Value::Null);
}

#[tokio::test]
async fn each_cap_ends_a_dispute_under_its_own_name() {
    let hall = Hall::start().await;
    let slow = Duration::from_millis(600);
    for (caps, reason) in [
        (json!({"maxRounds": 2}), "max_rounds"),
        (json!({"maxRounds": 10, "maxSecs": 1}), "max_time"),
        (json!({"maxRounds": 10, "maxCredits": 9}), "max_cost"),
    ] {
        hall.provider.script(move |ask| match ask.task {
            "analysis" => Say::json(json!({"consensus": [], "disagreements": ["A", "B", "C"]})),
            "ruling" => Say::json(json!({"answer": "No.", "resolved": false})),
            "answer" if reason == "max_time" => Say::After(slow, Box::new(Say::Usual)),
            _ => Say::Usual,
        });
        let events = hall.guest().synthesise(json!({"caps": caps})).await.events();
        assert_eq!(
            json!([events.last("debate")["event"], events.last("debate")["reason"]]),
            json!(["capped", reason])
        );
        assert!(
            events.last("cost")["costUsd"].as_f64() <= Some(if reason == "max_cost" { 0.009 } else { 1.0 })
        );
    }
}
