//! No credit is lost, made or overdrawn.

use futures_util::future::join_all;

use super::*;

/// The cost of a debate in which the models agree at once, in millionths of a dollar.
const COST: i64 = 7 * CALL_MICROS as i64;

fn micros(dollars: &Value) -> i64 {
    (dollars.as_f64().unwrap() * 1e6).round() as i64
}

/// Waits until nothing is reserved, and checks that the transactions add up to the balance. Returns the
/// balance and the number of top-ups.
async fn audited_balance(client: &DebateClient) -> (i64, usize) {
    eventually("no debate is running", async || client.get("/v1/user/credits").await["reserved_usd"] == 0.0)
        .await;
    let entries = client.get("/v1/user/credits/transactions?limit=1000").await["transactions"].take();
    let (entries, mut sum) = (entries.as_array().unwrap(), 0);
    for entry in entries.iter().rev() {
        sum += micros(&entry["amount_usd"]);
        assert!(sum >= 0 && sum == micros(&entry["balance_after_usd"]), "{entry}");
    }
    assert_eq!(sum, micros(&client.get("/v1/user/credits").await["balance_usd"]));
    (sum, entries.iter().filter(|entry| entry["type"] == "topup").count())
}

async fn checkout(fixture: &DebateFixture, client: &DebateClient) -> Call {
    let checkout =
        client.call("POST /v1/user/credits/checkout", json!({"amount": 5})).await.assert_status(200).json();
    fixture.dev.post(text(&checkout["pay_url"]).strip_prefix(fixture.dev.url()).unwrap(), "")
}

#[tokio::test]
async fn fifty_debates_at_once_on_credit_for_ten_never_overdraw_it() {
    let fixture = DebateFixture::start().await;
    let broke = fixture.account("pro").await.debate("Q").await.assert_status(402).json()["error"].take();
    assert_eq!(broke["code"], "insufficient_credits");
    let reserve = micros(&broke["details"]["required_usd"]);
    let client = fixture.funded(&format!("{:.6}", reserve as f64 / 1e5)).await;

    fixture.provider.hold();
    let debates: Vec<_> = (0..50).map(|_| client.debate("Q").spawn()).collect();
    eventually("forty are refused", async || {
        debates.iter().filter(|debate| debate.is_finished()).count() == 40
    })
    .await;
    fixture.provider.release();
    let replies = join_all(debates).await.into_iter().map(|reply| reply.unwrap().unwrap());
    assert_eq!(
        replies
            .filter(|reply| reply.status != 402)
            .inspect(|reply| drop(reply.events().last("final").clone()))
            .count(),
        10
    );
    assert_eq!(audited_balance(&client).await.0, 10 * (reserve - COST));
}

#[tokio::test]
async fn a_failed_or_crashed_debate_is_free_but_one_left_during_its_verdict_is_not() {
    let mut fixture = DebateFixture::start().await;
    let client = fixture.funded("1").await;
    fixture.provider.on("synthesis", ModelReply::failure());
    client.debate("Fails").await.events().last("error");
    fixture.provider.on("consensus", ModelReply::Silent);
    assert_eq!(audited_balance(&client).await.0, 1_000_000);
    let asked = fixture.provider.requests_for("consensus").len();
    let _crashing = client.debate("Crashes").open().await;
    eventually("the judge is asked", async || fixture.provider.requests_for("consensus").len() > asked).await;
    fixture.crash_and_restart().await;

    let client = fixture.client(&client.token);
    assert_eq!(audited_balance(&client).await.0, 1_000_000);
    let history = client.get("/v1/user/history").await;
    assert_eq!([0, 1].map(|place| &history["debates"][place]["status"]), ["failed", "failed"]);

    fixture.provider.on(
        "accuracy",
        ModelReply::After(std::time::Duration::from_millis(500), Box::new(ModelReply::Default)),
    );
    let mut reading = client.debate("Is read").open().await;
    while !reading.piece().await.contains(VERDICT) {}
    drop(reading);
    assert_eq!(audited_balance(&client).await.0, 1_000_000 - COST);
}

#[tokio::test]
async fn a_checkout_is_credited_once_however_often_it_is_paid() {
    let (fixture, payer) = (DebateFixture::start().await, Payer::random());
    let client = fixture.account("pro").await;
    let pay = checkout(&fixture, &client).await;
    let challenge = pay.send().await.challenge();
    let replies = join_all((0..5).map(|_| pay.paying(&payer.sign(&challenge)).into_future())).await;
    assert!(replies.iter().all(|reply| reply.assert_status(200).json()["status"] == "completed"));
    assert_eq!(fixture.facilitator.paid_by(&payer.address()), 5_000_000);

    // A caller that refuses the stored reply pays a second time, and gets that payment back as credit.
    pay.ttl(0).paying(&payer.sign(&challenge)).await.assert_status(409);
    assert_eq!(fixture.dev.credit(&payer.address()).await, 5_000_000);
    assert_eq!(audited_balance(&client).await, (5_000_000, 1));

    let large = client.call("POST /v1/user/credits/checkout", json!({"amount": 500})).await.json();
    fixture
        .dev
        .post(&format!("/t/debate/v1/checkout/{}?usd=5", text(&large["transaction_id"])), "")
        .buy()
        .await
        .assert_status(400);
    for amount in [json!(4.99), json!(500.01), json!("five")] {
        client.call("POST /v1/user/credits/checkout", json!({"amount": amount})).await.assert_status(400);
    }
    assert_eq!(audited_balance(&client).await, (5_000_000, 1));
}

#[tokio::test]
async fn a_checkout_is_credited_once_whenever_the_gateway_or_the_debate_server_is_killed() {
    const KEY: &str = "the-service-key-of-this-test";
    let (facilitator, payer) = (Facilitator::start().await, Payer::random());
    // Without this, a settlement of this size that a crash interrupts would wait for the operator to resolve
    // it.
    facilitator.forgive_duplicates();
    let mut gateway = Daemon::new(Program::Node, "");
    let config = Config::default()
        .set("accounts.service_key_file", "key")
        .set("accounts.target_url", format!("{}/t/debate", gateway.url()));
    let mut server = Daemon::new(Program::Debate, config);
    std::fs::write(server.folder().join("key"), KEY).unwrap();
    let route = json!({"method": "POST", "path": "/v1/checkout/:id", "idempotent": true, "price_parameter": "usd", "price_min": 5, "price_max": 500});
    let target = json!({"base_url": server.url(), "credential": KEY, "routes": [route]});
    gateway.configure(Config::with_facilitator(&facilitator).set_tables("targets.debate", target));
    tokio::join!(gateway.start(), server.start());
    let mut create = std::process::Command::new(binary("tollmesh-debate"));
    create
        .args(["account", "create", "a@example.com", "--plan", "pro", "--json", "--data-dir"])
        .arg(server.data_dir());
    let account = run(&mut create).await.json();

    for round in 1..=12 {
        let client = DebateClient::new(server.url(), text(&account["token"]));
        let checkout = client.call("POST /v1/user/credits/checkout", json!({"amount": 5})).await.json();
        let path = text(&checkout["pay_url"]).strip_prefix(gateway.url()).unwrap();
        let payment = payer.sign(&gateway.post(path, "").await.challenge());
        let paying = gateway.post(path, "").paying(&payment).spawn();
        while facilitator.transfers().len() < round {
            tokio::task::yield_now().await;
        }
        tokio::time::sleep(std::time::Duration::from_millis([0, 2, 5, 10, 20, 50][round % 6])).await;
        if round <= 6 { &mut gateway } else { &mut server }.crash_and_restart().await;
        drop(paying.await);
        gateway.post(path, "").paying(&payment).persist().await.assert_status(200);
    }
    assert_eq!(
        audited_balance(&DebateClient::new(server.url(), text(&account["token"]))).await,
        (60_000_000, 12)
    );
    assert_eq!(
        (facilitator.paid_by(&payer.address()), gateway.credit(&payer.address()).await),
        (60_000_000, 0)
    );
}

#[tokio::test]
async fn auto_refill_draws_on_a_balance_once_for_each_crossing() {
    let mut fixture = DebateFixture::start().await;
    let client = fixture.funded("2").await;
    let key = fixture.dev.post("/balance?usd=12", "").buy().await.json()["key"].take();
    let settings = json!({"enabled": true, "amount": 5, "threshold": 2, "balance_key": key});
    let shown = client.call("PUT /v1/user/credits/auto-refill", settings).await;
    assert!(!shown.assert_status(200).text().contains(text(&key)));
    let topped_up = async |client: &DebateClient, times: usize| {
        let count =
            async || client.get("/v1/user/credits/transactions").await.to_string().matches("topup").count();
        eventually("the credit is refilled", async || count().await >= times).await;
    };

    join_all((0..4).map(|_| client.debate("Q").into_future())).await;
    topped_up(&client, 1).await;
    assert_eq!(audited_balance(&client).await, (7_000_000 - 4 * COST, 1));
    fixture.admin(&["credit", &client.id, "-6"]).await;
    fixture.crash_and_restart().await;
    let (id, client) = (client.id, fixture.client(&client.token));
    topped_up(&client, 2).await;
    fixture.admin(&["credit", &id, "-5"]).await;
    eventually("the refill is given up", async || {
        client.get("/v1/user/credits").await["auto_refill_error"].is_string()
    })
    .await;

    assert_eq!(audited_balance(&client).await, (1_000_000 - 4 * COST, 2));
    let left = fixture.dev.get("/balance").header("authorization", &format!("Bearer {}", text(&key))).await;
    assert_eq!(micros(&left.json()["balance_usd"]), 2_000_000);
}

#[tokio::test]
async fn a_balance_key_is_in_no_store_or_backup_and_is_erased_when_auto_refill_is_turned_off() {
    const KEY: &str = "tm_a_key_that_must_not_be_found";
    let fixture = DebateFixture::start().await;
    let (client, data_dir) = (fixture.funded("9").await, fixture.dev.data_dir().join("debate"));
    let set = |settings| client.call("PUT /v1/user/credits/auto-refill", settings);
    set(json!({"enabled": true, "amount": 5, "threshold": 2, "balance_key": KEY})).await.assert_status(200);
    set(json!({"enabled": true, "amount": 6, "threshold": 2})).await.assert_status(200);
    let (backup, mut command) =
        (fixture.dev.folder().join("backup"), std::process::Command::new(binary("tollmesh-debate")));
    assert!(run(command.arg("backup").arg(&backup).arg("--data-dir").arg(&data_dir)).await.status.success());
    for file in [backup, data_dir.join("debate.redb")] {
        let bytes = std::fs::read(file).unwrap();
        let text = String::from_utf8_lossy(&bytes);
        assert!(text.contains("sealed_key") && !text.contains(KEY));
    }
    set(json!({"enabled": false})).await.assert_status(200);
    let refusal = set(json!({"enabled": true, "amount": 5, "threshold": 2})).await;
    assert_eq!(refusal.assert_status(400).json()["error"]["details"]["field"], "balance_key");
}
