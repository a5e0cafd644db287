//! Each plan's limits, and how each dialect reports them.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn consensable_names_the_limit_that_was_met() {
    let fixture = DebateFixture::with(|config, _| {
        let like_plus = |name: &str, limit: u64| json!({"like": "plus", "cooldown_seconds": 0, name: limit});
        let plans = json!({"hourly": like_plus("hourly", 1), "cool": like_plus("cooldown_seconds", 600), "poor": like_plus("monthly_credits", 20)});
        config.unset("plans.pro.cooldown_seconds").set_tables("plans", plans)
    })
    .await;
    for (plan, kind, limit) in [
        ("hourly", "hourly", 1),
        ("cool", "cooldown", 600),
        ("poor", "credits", 20),
        ("team", "seat_cap", 20),
    ] {
        let client = fixture.account(plan).await;
        if kind == "seat_cap" {
            fixture.admin(&["set", &client.id, "--seat-cap", "20"]).await;
        }
        let call = client.synthesise(json!({"caps": {"maxCredits": 20}}));
        call.send().await.events().last("result");
        let refusal = call.await;
        let body = refusal.assert_status(429).json();
        assert_eq!(json!([body["limitType"], body["limit"]]), json!([kind, limit]));
        assert!(
            body["error"].is_string() && body["used"].is_u64() && refusal.header("retry-after").is_some()
        );
        assert!(kind == "cooldown" || body["used"] == 1, "{body}");
    }
}

#[tokio::test]
async fn a_free_plan_has_fewer_modes_models_debaters_rounds_and_debates() {
    let fixture = DebateFixture::with(|config, _| {
        let model = |id| json!({"id": id, "provider": "deepseek", "input_price": 1, "output_price": 2, "premium": id == "gamma"});
        config.set_tables("models", MODELS.map(model))
    })
    .await;
    let (free, plus) = (fixture.account("free").await, fixture.account("plus").await);
    free.synthesise(json!({"mode": "write"})).await.assert_status(403);
    let events = free.synthesise(json!({"debaterIds": 5, "isPrivate": true})).await.events();
    assert_eq!(events.last("result_saved")["isPrivate"], false);
    plus.synthesise(json!({})).await.assert_status(403);
    plus.call("GET /api/models/search?q=a", NO_BODY).await.assert_status(403);
    for more in [
        json!({"rounds": 3}),
        json!({"models": ["alpha", "gamma"]}),
        json!({"models": ["alpha", "beta", "alpha", "beta"]}),
    ] {
        let body = json!({"question": "Q", "rounds": more["rounds"], "models": more["models"]});
        assert_eq!(
            free.call("POST /debate", body).await.assert_status(403).json()["error"]["code"],
            "tier_limit_exceeded"
        );
    }
    for _ in 0..5 {
        assert_eq!(free.debate("Q").await.events().last("final")["data"]["max_rounds"], 2);
    }
    assert_eq!(free.debate("Q").await.assert_status(429).json()["error"]["code"], "rate_limited");
    assert!(fixture.provider.requests().iter().all(|request| request.model != "gamma"));
}

#[tokio::test]
async fn keys_are_counted_by_plan_and_a_downgrade_ends_them() {
    let fixture = DebateFixture::start().await;
    for (plan, path, allowed, status) in
        [("free", "/api/keys", 0, 403), ("plus", "/api/keys", 3, 409), ("pro", "/v1/user/api-keys", 2, 403)]
    {
        let client = fixture.account(plan).await;
        let call = client.call(&format!("POST {path}"), json!({"name": "Key", "scopes": ["debate:run"]}));
        let mut replies = join_all((0..5).map(|_| call.send())).await;
        replies.retain(|reply| reply.status != status);
        assert_eq!(replies.len(), allowed);
        fixture.admin(&["set", &client.id, "--plan", "free"]).await;
        for reply in replies {
            fixture
                .client(text(&reply.assert_status(201).json()["key"]))
                .debate("Q")
                .await
                .assert_status(403);
        }
    }
}

#[tokio::test]
async fn council_counts_requests_by_the_minute_and_by_the_second() {
    let fixture = DebateFixture::with(|config, _| {
        config.set("plans.team.per_minute", 2).set("plans.max.per_second", 2)
    })
    .await;
    for (plan, kind) in [("team", "minute"), ("max", "burst")] {
        let poll = fixture.account(plan).await.call("GET /api/v1/requests/none", NO_BODY);
        let replies = join_all((0..20).map(|_| poll.send())).await;
        let refusal = replies.iter().find(|reply| reply.status == 429).expect("a refusal");
        let error = refusal.json()["error"].take();
        assert_eq!(
            json!([error["code"], error["retryable"], error["details"]["limitType"]]),
            json!(["RATE_LIMIT_EXCEEDED", true, kind])
        );
        assert_eq!(
            ["x-ratelimit-limit", "x-ratelimit-remaining"].map(|name| refusal.header(name)),
            [Some("2"), Some("0")]
        );
        assert!(refusal.header("retry-after").is_some() && refusal.header("x-ratelimit-reset").is_some());
    }
}

#[tokio::test]
async fn an_anonymous_caller_gets_three_debates_an_hour() {
    let fixture = DebateFixture::with(|config, _| config.set("plans.anonymous.hourly", 3)).await;
    for status in [200, 200, 200, 429] {
        fixture.client("").debate("Q").await.assert_status(status);
    }
}
