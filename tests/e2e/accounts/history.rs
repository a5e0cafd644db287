//! History, usage and estimates, as an account sees them.

use super::*;

#[tokio::test]
async fn history_is_filtered_searched_paged_and_kept_through_a_crash() {
    let mut fixture = DebateFixture::start().await;
    let streamed = fixture.dev_client().debate("Are cats wise?").await.events();
    fixture.dev_client().debate("Are DOGS wiser than cats?").await.events();
    fixture.provider.script(|_| ModelReply::failure());
    fixture.dev_client().debate("Is the café open?").await.events();
    fixture.crash_and_restart().await;

    let client = fixture.dev_client();
    let middle = client.get("/v1/user/history").await["debates"][1]["created_at"].take();
    let (middle, day) = (text(&middle), &text(&middle)[..10]);
    for (query, initials) in [
        (String::new(), "Is|Are DOGS|Are cats"),
        ("limit=2&page=2".into(), "Are cats"),
        ("page=9".into(), ""),
        ("status=Failed".into(), "Is"),
        ("search=wise+cat".into(), "Are DOGS|Are cats"),
        ("search=CAF%C3%89".into(), "Is"),
        ("search=%25'--".into(), ""),
        (format!("from={middle}"), "Is|Are DOGS"),
        (format!("to={}%2B00:00", middle.trim_end_matches('Z')), "Are DOGS|Are cats"),
        (format!("from={middle}&to={day}&status=completed"), "Are DOGS"),
    ] {
        let page = client.get(&format!("/v1/user/history?{query}")).await;
        let (found, wanted) = (page["debates"].as_array().unwrap(), initials.split_terminator('|'));
        assert_eq!(found.len(), wanted.clone().count(), "{query}");
        assert!(
            found.iter().zip(wanted).all(|(debate, start)| text(&debate["question"]).starts_with(start)),
            "{query}"
        );
    }
    let refusal = client.call("GET /v1/user/history?from=yesterday", NO_BODY).await;
    assert_eq!(refusal.assert_status(400).json()["error"]["details"]["field"], "from");

    let id = text(&streamed.last("final")["data"]["debate_id"]);
    assert_eq!(client.get(&format!("/v1/user/history/{id}")).await["events"], json!(streamed.0));
    let usage = client.get("/v1/user/usage?period=all_time").await;
    assert_eq!(
        json!([
            usage["debates_run"],
            usage["total_tokens"],
            usage["total_cost_usd"],
            usage["avg_rounds"],
            usage["consensus_rate"]
        ]),
        json!([3, 14 * (USAGE.0 + USAGE.1), 0.0028, 1.0, 1.0])
    );
}

#[tokio::test]
async fn an_estimate_follows_the_configured_prices() {
    let fixture = DebateFixture::with(|config, _| {
        let model = |(id, price)| json!({"id": id, "provider": "deepseek", "input_price": price, "output_price": price});
        config.set_tables("models", [("alpha", 1), ("beta", 10), ("gamma", 0)].map(model))
    })
    .await;
    let estimate = async |model: &str, rounds: u32| {
        let panel = json!({"auto_mode": false, "debaters": [model, model], "adjudicator": model, "synthesizer": "gamma", "rounds": rounds});
        let estimate =
            fixture.dev_client().call("POST /v1/user/estimate-cost", panel).await.assert_status(200).json();
        assert_eq!(estimate["breakdown"]["synthesizer"], 0.0);
        (estimate["estimated_cost_usd"].as_f64().unwrap() * 1e6).round() as u64
    };
    let cheap = estimate("alpha", 2).await;
    assert!(cheap > 0 && estimate("alpha", 3).await > cheap);
    assert_eq!(estimate("beta", 2).await, 10 * cheap);
}

#[tokio::test]
async fn old_debates_are_pruned_by_a_setting_and_their_totals_stay() {
    let fixture = DebateFixture::with(|config, _| config.set("accounts.keep_history_for", "2s")).await;
    let (client, long) =
        (fixture.dev_client(), (0..100).map(|number| format!("cat{number} ")).collect::<String>());
    client.debate(&long).await.events();
    let old = client.debate("Are cats wise?").await.events().last("final")["data"]["debate_id"].clone();
    let total = async |query: &str| {
        client.get(&format!("/v1/user/history?{query}")).await["pagination"]["total"].take()
    };
    eventually("both debates are pruned", async || total("").await == 0).await;
    client.call(&format!("GET /v1/user/history/{}", text(&old)), NO_BODY).await.assert_status(404);
    client.debate("Are cats old?").await.events();
    assert_eq!([total("").await, total("search=cat").await], [1, 1]);
    assert_eq!(client.get("/v1/user/usage?period=all_time").await["debates_run"], 3);
}
