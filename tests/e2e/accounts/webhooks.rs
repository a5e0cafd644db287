//! Consensable's webhooks. Their schedule is tested beside their code, on a simulated clock.

use super::*;

async fn verifies(secret: &Value, delivery: &Seen) -> [Value; 2] {
    let arguments = [
        text(secret),
        delivery.header("x-consensable-signature").unwrap(),
        str::from_utf8(&delivery.body).unwrap(),
    ];
    let (mut node, mut python) =
        (node_script("tests/clients/debates/verify.js"), python_script("tests/clients/debates/verify.py"));
    [run(node.args(arguments)).await.json(), run(python.args(arguments)).await.json()]
}

async fn delivered(client: &DebateClient, webhook: &Value, count: usize) -> Value {
    let path = format!("/api/webhooks/{}/deliveries", text(&webhook["id"]));
    let is_done = |log: Value| {
        log["deliveries"].as_array().unwrap().len() == count
            && log["deliveries"][0]["deliveredAt"].is_string()
    };
    eventually("it is delivered", async || is_done(client.get(&path).await)).await;
    client.get(&path).await["deliveries"][0].take()
}

#[tokio::test]
async fn a_delivery_verifies_in_node_and_python_with_the_current_secret_alone() {
    let (fixture, receiver) = (DebateFixture::start().await, Upstream::start().await);
    let client = fixture.dev_client();
    let webhook = new_webhook(&client, &receiver.url("/hook")).await;
    let route = format!("/api/webhooks/{}", text(&webhook["id"]));
    let events = client.synthesise(json!({"question": "é".repeat(600), "mode": "factcheck"})).await.events();
    let logged = delivered(&client, &webhook, 1).await;

    let (first, secret) = (receiver.last(), &webhook["secret"]);
    assert_eq!(
        (verifies(secret, &first).await, first.header("x-consensable-event")),
        ([json!(true), json!(true)], Some("synthesis.completed"))
    );
    let body: Value = serde_json::from_slice(&first.body).unwrap();
    let data = json!({
        "id": logged["id"], "resultId": events.last("result_saved")["id"], "question": "é".repeat(500), "mode": "factcheck",
        "verdict": "Yes", "isPrivate": false, "createdAt": text(&body["data"]["createdAt"]),
    });
    assert_eq!(
        body,
        json!({"id": logged["id"], "event": "synthesis.completed", "createdAt": logged["createdAt"], "data": data})
    );

    let rotated = client.call(&format!("POST {route}/rotate-secret"), NO_BODY).await.json();
    for is_active in [false, true] {
        client.call(&format!("PATCH {route}"), json!({"isActive": is_active})).await.assert_status(200);
        client.synthesise(json!({})).await.events();
    }
    delivered(&client, &webhook, 2).await;
    assert_eq!(verifies(&rotated["secret"], &receiver.last()).await, [true, true]);
    assert_eq!(verifies(secret, &receiver.last()).await, [false, false]);
    assert!(!client.get("/api/webhooks").await.to_string().contains(text(&rotated["secret"])));
    assert_eq!(receiver.calls(), 2);
}

#[tokio::test]
async fn a_delivery_that_is_due_during_a_crash_is_still_made() {
    let (mut fixture, receiver) = (DebateFixture::start().await, Upstream::start().await);
    let webhook = new_webhook(&fixture.dev_client(), &receiver.url("/hook")).await;
    receiver.hold();
    fixture.dev_client().synthesise(json!({})).await.events();
    eventually("the first attempt arrives", async || {
        receiver.calls() == 1 && !receiver.last().body.is_empty()
    })
    .await;
    fixture.crash_and_restart().await;
    receiver.release();
    assert_eq!(delivered(&fixture.dev_client(), &webhook, 1).await["lastHttpStatus"], 200);
    assert_eq!(receiver.log()[0].body, receiver.log()[1].body);
}

#[tokio::test]
async fn without_allow_loopback_a_webhook_must_be_https_and_public() {
    let (fixture, receiver) = (
        DebateFixture::with(|config, _| config.set("upstream.allow_loopback", false)).await,
        Upstream::start().await,
    );
    let own = receiver.url("/hook");
    for url in [
        own.clone(),
        own.replace("http:", "https:"),
        own.replace("http://127.0.0.1", "https://localhost"),
        "hook".into(),
    ] {
        let webhook = json!({"url": url, "name": "Hook", "events": ["synthesis.completed"]});
        assert_eq!(
            fixture.dev_client().call("POST /api/webhooks", webhook).await.assert_status(400).json()["field"],
            "url"
        );
    }
}
