//! Which credentials each route accepts, and what happens when a key is disabled, expires or is revoked.

use super::*;

#[tokio::test]
async fn every_account_route_is_closed_to_other_accounts_to_keys_and_to_strangers() {
    let fixture = DebateFixture::start().await;
    let (owner, other) = (fixture.funded("7").await, fixture.funded("1").await);
    let (cnsk, dt) = (new_key(&owner, "/api/keys").await, new_key(&owner, "/v1/user/api-keys").await);
    let webhook = new_webhook(&owner, &fixture.provider.url("/hook")).await;
    let result = owner
        .synthesise(json!({"question": "Mine", "isPrivate": true}))
        .await
        .events()
        .last("result_saved")
        .clone();
    let request = owner.ask_council(json!({"query": "Mine"})).await.1;
    let checkout = owner.call("POST /v1/user/credits/checkout", json!({"amount": 5})).await.json();
    let ids = [
        &cnsk["id"],
        &dt["id"],
        &webhook["id"],
        &result["id"],
        &request["requestId"],
        &checkout["transaction_id"],
    ]
    .map(text);
    let [cnsk_id, dt_id, webhook, result, request, checkout] = ids;
    let keys = [fixture.client(text(&cnsk["key"])), fixture.client(text(&dt["key"]))];
    let (others_key, strangers) = (
        fixture.client(text(&new_key(&other, "/api/keys").await["key"])),
        [fixture.client(""), fixture.client("wrong")],
    );

    // Each row is a route and three statuses: for another account, for the owner's `cnsk_` key, and for the
    // owner's `dt_live_` key. A 400 means that access was granted, and the empty body was refused.
    let table = format!(
        "GET /api/keys 200 200 403; POST /api/keys 400 400 403; DELETE /api/keys/{cnsk_id} 404 - 403;
         GET /api/webhooks 200 200 403; POST /api/webhooks 400 400 403; PATCH /api/webhooks/{webhook} 404 200 403;
         POST /api/webhooks/{webhook}/rotate-secret 404 200 403; GET /api/webhooks/{webhook}/deliveries 404 200 403;
         DELETE /api/webhooks/{webhook} 404 204 403; GET /api/results/{result} 404 200 403;
         GET /api/v1/requests/{request} 404 200 200; GET /api/v1/requests/{request}/stream 404 200 200;
         GET /v1/user/profile 200 403 403; PATCH /v1/user/profile 400 403 403; PUT /v1/user/profile 400 403 403;
         GET /v1/user/model-config 200 403 403; PUT /v1/user/model-config 400 403 403;
         POST /v1/user/estimate-cost 400 403 403; GET /v1/user/history 200 403 403;
         GET /v1/user/history/{request} 404 403 403; GET /v1/user/usage 200 403 403;
         GET /v1/user/usage/detailed 200 403 403; GET /v1/user/billing 200 403 403; GET /v1/user/credits 200 403 403;
         GET /v1/user/credits/transactions 200 403 403; POST /v1/user/credits/checkout 400 403 403;
         PUT /v1/user/credits/auto-refill 400 403 403; PATCH /v1/user/credits/auto-refill 400 403 403;
         POST /v1/user/credits/auto-refill 400 403 403; GET /v1/user/api-keys 200 403 403;
         POST /v1/user/api-keys 400 403 403; PATCH /v1/user/api-keys/{dt_id} 404 403 403;
         DELETE /v1/user/api-keys/{dt_id} 404 403 403; POST /v1/checkout/{checkout}?usd=5 403 403 403"
    );
    for row in table.split(';') {
        let [method, path, by_other, by_cnsk, by_dt] = row.split_whitespace().collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let call = |client: &DebateClient| {
            client
                .call(&format!("{method} {path}"), NO_BODY)
                .header("x-tollmesh-paid-usd", "5")
                .header("x-tollmesh-run", "r")
        };
        for stranger in &strangers {
            assert_eq!(call(stranger).await.status, 401, "{row}");
        }
        let reply = call(&other).await;
        assert_eq!(reply.status.to_string(), by_other, "{row}");
        assert!(
            ids.iter().chain([&&owner.id[..], &"Mine"]).all(|id| !reply.text().contains(id)),
            "{row}: {reply:?}"
        );
        assert!(by_other != "404" || [403, 404].contains(&call(&others_key).await.status), "{row}");
        for (key, status) in keys.iter().zip([by_cnsk, by_dt]).filter(|(_, status)| *status != "-") {
            assert_eq!(call(key).await.status.to_string(), status, "{row}");
        }
    }
    assert_eq!(owner.get("/v1/user/credits").await["balance_usd"], 6.999);
}

#[tokio::test]
async fn a_key_is_shown_once_and_works_until_it_is_disabled_expired_or_revoked() {
    let mut fixture = DebateFixture::start().await;
    let client = fixture.funded("5").await;
    let made = new_key(&client, "/v1/user/api-keys").await;
    let (secret, route) = (text(&made["key"]), format!("/v1/user/api-keys/{}", text(&made["id"])));
    assert!(secret.starts_with("dt_live_") && secret.starts_with(text(&made["prefix"])));
    assert!(!client.get("/v1/user/api-keys").await.to_string().contains(secret));
    let status = async || {
        fixture.client(secret).call("POST /v1/models/recommend", json!({"question": "Q"})).await.status
    };
    let soon = || {
        humantime::format_rfc3339_seconds(std::time::SystemTime::now() + std::time::Duration::from_secs(3))
            .to_string()
    };
    for (change, expected) in [(json!({"is_active": false}), 401), (json!({"is_active": true}), 200)] {
        client.call(&format!("PATCH {route}"), change).await.assert_status(200);
        assert_eq!(status().await, expected);
    }
    client.call(&format!("PATCH {route}"), json!({"expires_at": "2020-01-01"})).await.assert_status(400);
    client.call(&format!("PATCH {route}"), json!({"expires_at": soon()})).await.assert_status(200);
    eventually("the key expires", async || status().await == 401).await;
    client.call(&format!("PATCH {route}"), json!({"expires_at": null})).await.assert_status(200);
    assert_eq!(status().await, 200);
    client.call(&format!("DELETE {route}"), NO_BODY).await.assert_status(204);
    assert_eq!(status().await, 401);

    assert!(!fixture.dev.stop().await.stderr.contains(secret));
    let stored = std::fs::read(fixture.dev.data_dir().join("debate/debate.redb")).unwrap();
    assert!(!String::from_utf8_lossy(&stored).contains(secret));
}

#[tokio::test]
async fn revoking_a_key_ends_its_debate_which_is_charged_what_was_spent() {
    let fixture = DebateFixture::start().await;
    let client = fixture.funded("5").await;
    let key = new_key(&client, "/v1/user/api-keys").await;
    fixture.provider.on("consensus", ModelReply::Silent);
    let debate = fixture.client(text(&key["key"])).debate("Q").open().await;
    eventually("the judge is asked", async || !fixture.provider.requests_for("consensus").is_empty()).await;
    client.call(&format!("DELETE /v1/user/api-keys/{}", text(&key["id"])), NO_BODY).await.assert_status(204);

    assert_eq!(Events::parse(&debate.rest().await.0).last("error")["data"]["code"], "unauthorized");
    assert_eq!(client.get("/v1/user/history").await["debates"][0]["status"], "aborted");
    // Four calls were answered, and the judge's is charged an estimate of its prompt.
    let estimate = (fixture.provider.requests_for("consensus")[0].prompt.len() as u64 - 1).div_ceil(4);
    assert_eq!(client.settled_balance().await, 5_000_000 - 4 * CALL_MICROS - estimate);
}

#[tokio::test]
async fn revoking_a_key_once_the_verdict_has_begun_does_not_make_it_free() {
    let fixture = DebateFixture::start().await;
    let client = fixture.funded("5").await;
    let key = new_key(&client, "/v1/user/api-keys").await;
    fixture
        .provider
        .on("synthesis", ModelReply::After(std::time::Duration::from_secs(3), ModelReply::Default.into()));
    let debate = fixture.client(text(&key["key"])).debate("Q").open().await;
    eventually("the verdict is asked for", async || !fixture.provider.requests_for("synthesis").is_empty())
        .await;
    client.call(&format!("DELETE /v1/user/api-keys/{}", text(&key["id"])), NO_BODY).await.assert_status(204);

    assert!(debate.rest().await.0.contains(VERDICT));
    assert!(client.get("/v1/user/credits").await["balance_usd"].as_f64().unwrap() < 5.0);
}
