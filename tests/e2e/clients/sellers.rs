//! Paying sellers that are no gateway: `fetch --direct` and `proxy --seller`.

use base64::prelude::{BASE64_STANDARD, Engine as _};

use super::*;

/// `@x402/express`, whose calls cost $0.002.
struct Express {
    process: Process,
    url: String,
    facilitator: Facilitator,
    /// Where the user's gateway would be. Nothing listens.
    gateway: Port,
}

impl Express {
    async fn start() -> Self {
        let facilitator = Facilitator::start().await;
        let mut process = Process::spawn(node_script("tests/clients/express-seller.js").args([
            &facilitator.url(),
            NETWORK,
            PAY_TO,
        ]));
        let url = process.first_line().await.expect("the seller starts");
        Self { process, url, facilitator, gateway: Port::reserve() }
    }

    fn user(&self) -> User {
        User::of(&self.gateway.url())
    }

    async fn assert_served_and_paid(&self, served: usize, paid: usize) {
        let lines = || self.process.stdout().lines().count() - 1;
        eventually("the seller logs its calls", async || lines() >= served).await;
        assert_eq!((lines(), self.facilitator.transfers().len()), (served, paid));
    }
}

#[tokio::test]
async fn the_official_server_is_paid_and_only_once_when_its_answer_is_lost() {
    let seller = Express::start().await;
    let user = seller.user();
    let ended = user.run(&["fetch", "--direct", &format!("{}/weather?city=Oslo", seller.url)]).await;
    assert_eq!(ended.json(), json!({"city": "Oslo", "sky": "clear"}));
    assert!(
        ended.stderr.starts_with("paid $0.002")
            && ended.stderr.contains(&seller.facilitator.transfers()[0].transaction)
    );

    let front = Relay::to(&seller.url).await;
    let order = ["fetch", "--direct", "-d", "tea", &format!("{}/orders", front.url)];
    front.set(Fault::TimeOutOneAnswer);
    let lost = user.run(&order).await;
    lost.assert_failed_with(&["already_used", "no receipt"]);
    assert_eq!((lost.status.code(), front.sends()), (Some(5), 2));
    seller.assert_served_and_paid(2, 2).await;

    // Here it is the payment that is lost, so its repeat buys the call.
    front.set(Fault::DropSends);
    let recover = async {
        front.until_sends(3).await;
        front.set(Fault::None);
    };
    assert_eq!(tokio::join!(user.succeed(&order), recover).0.stdout, "tea");
    seller.assert_served_and_paid(3, 3).await;
}

#[tokio::test]
async fn its_402_is_a_refusal_only_if_no_money_can_have_moved() {
    let seller = Express::start().await;
    let (user, url) = (seller.user(), format!("{}/weather", seller.url));
    for (settle, code, words) in [
        (Settle::Refuse("insufficient_funds"), 4, "nothing was paid"),
        (Settle::Refuse("settlement_pending"), 5, "no receipt"),
        (Settle::LandThenFail, 5, "no receipt"),
    ] {
        seller.facilitator.on_settle(settle);
        let ended = user.run(&["fetch", "--direct", &url]).await;
        ended.assert_failed_with(&[words]);
        assert_eq!(ended.status.code(), Some(code), "{settle:?}");
    }
    seller.assert_served_and_paid(3, 1).await;
}

#[tokio::test]
async fn the_proxy_pays_it_within_the_budget() {
    let seller = Express::start().await;
    let user = seller.user();
    let proxy = user.proxy(&["--budget", "0.005", "--seller", &format!("express={}", seller.url)]).await;
    assert_eq!(proxy.client.get("/t/express/weather?city=Oslo").await.json()["city"], "Oslo");
    assert_eq!(
        proxy
            .client
            .post("/t/express/orders", "tea")
            .header("content-type", "text/plain")
            .await
            .assert_status(201)
            .text(),
        "tea"
    );
    assert!(
        proxy.client.get("/t/express/weather").await.assert_error(402, "budget_spent").contains("--budget")
    );
    let first = &proxy.charges(3).await[0];
    assert_eq!(
        (&first["call"], &first["usd"]),
        (&json!(format!("GET {}/weather", seller.url)), &json!(0.002))
    );
    seller.assert_served_and_paid(2, 2).await;
}

fn challenge(changes: Value) -> Value {
    let mut offer = json!({
        "scheme": "exact", "network": NETWORK, "amount": "1000", "payTo": PAY_TO,
        "asset": "0x036CbD53842c5426634e7929541eC2318f3dCF7e", "extra": {"name": "USDC", "version": "2"},
    });
    offer.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    json!({"x402Version": 2, "accepts": [offer]})
}

fn has_payment(seen: &Seen) -> bool {
    seen.header("payment-signature").or(seen.header("x-payment")).is_some()
}

#[tokio::test]
async fn a_bad_challenge_is_never_signed() {
    let (seller, gateway) = (Upstream::start().await, Port::reserve());
    let user = User::of(&gateway.url());
    let proxy = user.proxy(&["--seller", &format!("odd={}", seller.url(""))]).await;
    for (body, code) in [
        (json!("<h1>Pay up</h1>"), 4),
        (json!({"x402Version": 3, "accepts": challenge(json!({}))["accepts"]}), 4),
        (json!({"x402Version": 2, "accepts": []}), 4),
        (challenge(json!({"amount": "-1"})), 4),
        (challenge(json!({"amount": "1e3"})), 4),
        (challenge(json!({"payTo": "nobody"})), 4),
        (challenge(json!({"extra": {}})), 4),
        (challenge(json!({"asset": "0x2222222222222222222222222222222222222222"})), 4),
        (challenge(json!({"network": "eip155:999999"})), 4),
        (challenge(json!({"amount": "100001"})), 3),
        (challenge(json!({"amount": u128::MAX.to_string()})), 3),
    ] {
        seller.answer("/goods", 402, &[("content-type", "application/json")], body.to_string());
        let ended = user.run(&["fetch", "--direct", &seller.url("/goods")]).await;
        ended.assert_failed_with(&["nothing was paid"]);
        assert_eq!(ended.status.code(), Some(code), "{body}");
        assert_eq!(proxy.client.get("/t/odd/goods").await.assert_status(402).json()["charge"], "not_paid");
    }
    assert!(!seller.log().iter().any(has_payment));
}

#[tokio::test]
async fn no_key_reaches_a_seller_and_no_payment_crosses_a_redirect() {
    let (seller, elsewhere, gateway) = (Upstream::start().await, Upstream::start().await, Port::reserve());
    let (mut offer, location) = (challenge(json!({})), elsewhere.url("/a"));
    offer["extensions"] = json!({"payment-identifier": {"info": {"required": true}}});
    seller.route("/goods", move |seen| match has_payment(seen) {
        true => response(307, &[("location", &location)], ""),
        false => response(402, &[("payment-required", BASE64_STANDARD.encode(offer.to_string()))], ""),
    });
    let user = User::of(&gateway.url());
    let ended =
        user.succeed(&["fetch", "--direct", "-i", "--balance-key", "tm_secret", &seller.url("/goods")]).await;
    assert!(ended.stdout.starts_with("HTTP 307") && ended.stderr.starts_with("no receipt"), "{ended:?}");
    let payment = BASE64_STANDARD.decode(seller.last().header("payment-signature").unwrap()).unwrap();
    let payment: Value = serde_json::from_slice(&payment).unwrap();
    assert!(payment["extensions"]["payment-identifier"]["info"]["id"].as_str().unwrap().len() >= 16);
    assert_eq!(elsewhere.calls(), 0);

    let proxy =
        user.proxy(&["--balance-key", "tm_secret", "--seller", &format!("odd={}", seller.url(""))]).await;
    let followed =
        run(Command::new("curl").args(["-sSfL", &format!("{}/t/odd/goods", proxy.client.url())])).await;
    assert_eq!(followed.json()["target"], "/a");
    assert!(!has_payment(&elsewhere.last()));
    assert!(!format!("{:?}{:?}", seller.log(), elsewhere.log()).contains("tm_secret"));
}
