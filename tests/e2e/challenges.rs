//! x402 on the wire: challenges, the payments that answer them, and receipts.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;
use tollmesh_tests::*;

const USDC: &str = "0x036CbD53842c5426634e7929541eC2318f3dCF7e";

#[tokio::test]
async fn a_challenge_speaks_both_versions_and_is_the_same_for_every_caller() {
    let world = World::start().await;
    let reply = world.fetch("/a").await;
    reply.assert_error(402, "payment_required");
    assert_eq!(reply.header("cache-control"), Some("no-store"));

    let (v2, v1) = (reply.challenge(), reply.json());
    assert_eq!((&v2["x402Version"], &v1["x402Version"]), (&json!(2), &json!(1)));
    let resource = json!(format!("{}/proxy", world.gateway.url()));
    assert_eq!((&v2["resource"]["url"], &v1["accepts"][0]["resource"]), (&resource, &resource));
    for (offer, network, amount) in
        [(&v2["accepts"][0], NETWORK, "amount"), (&v1["accepts"][0], "base-sepolia", "maxAmountRequired")]
    {
        let terms =
            ["scheme", "network", amount, "asset", "payTo"].map(|field| offer[field].as_str().unwrap());
        assert_eq!(terms, ["exact", network, "1000", USDC, PAY_TO]);
        assert_eq!((&offer["extra"]["name"], &offer["extra"]["version"]), (&json!("USDC"), &json!("2")));
    }

    outlast(1).await;
    let another = Client::new(world.gateway.url()).fetch(&world.upstream.url("/a"));
    assert_eq!(another.header("user-agent", "another").await, reply);
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn all_three_networks_are_offered_upfront_and_the_v1_body_leaves_icp_out() {
    let dev = Daemon::run(Program::Dev, "").await;
    let reply = dev.proxy(json!({})).await;
    let offers = reply.challenge()["accepts"].as_array().unwrap().clone();
    let terms: Vec<_> = offers.iter().map(|offer| json!([offer["network"], offer["amount"]])).collect();
    let expected = json!([
        [NETWORK, "1000"],
        ["solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1", "1000"],
        ["icp:1:xafvr-biaaa-aaaai-aql5q-cai", "100000"],
        [NETWORK, "1000"],
    ]);
    assert_eq!((json!(terms), &offers[3]["scheme"]), (expected, &json!("batch-settlement")));
    assert!(offers[..3].iter().all(|offer| offer["extra"]["paymentFlow"] == "upfront"));
    assert!(
        offers[1]["extra"]["feePayer"].is_string() && offers[2]["extra"]["facilitatorPrincipal"].is_string()
    );

    let old = reply.json()["accepts"].as_array().unwrap().clone();
    assert_eq!(
        old.iter().map(|offer| &offer["network"]).collect::<Vec<_>>(),
        ["base-sepolia", "solana-devnet"]
    );
}

#[tokio::test]
async fn a_directorys_empty_probe_is_challenged_but_cannot_be_paid_for() {
    let world = World::start().await;
    for body in ["", "{}"] {
        let probe = world.gateway.post("/proxy", body);
        assert!(probe.buy().await.assert_error(400, "invalid_request").contains("target_url"));
    }
    assert_eq!(world.facilitator.settle_calls(), 0);
}

#[tokio::test]
async fn either_version_pays_and_gets_both_receipts() {
    let world = World::start().await;
    let payments = [world.gateway.payment().await, world.gateway.payment().await.as_v1()];
    for (place, payment) in payments.iter().enumerate() {
        let reply = world.fetch(&format!("/{place}")).paying(payment).await;
        let transfer = &world.facilitator.transfers()[place];
        for header in ["payment-response", "x-payment-response"] {
            let receipt = reply.assert_status(200).decoded(header).expect(header);
            let facts = json!([receipt["success"], receipt["payer"], receipt["transaction"]]);
            assert_eq!(facts, json!([true, payment.payer(), transfer.transaction]));
        }
        assert_eq!(reply.receipt().unwrap()["network"], [NETWORK, "base-sepolia"][place]);
    }
}

#[tokio::test]
async fn a_paid_request_that_fails_upstream_still_has_its_receipt() {
    let world = World::start().await;
    let reply = world.submit("/hangup", json!(1)).buy().await;
    let receipt = reply.assert_status(502).receipt().expect("a receipt");
    assert_eq!(receipt["transaction"], world.facilitator.transfers()[0].transaction);
}

#[tokio::test]
async fn a_payments_resource_and_the_extras_that_a_client_drops_are_not_compared() {
    let world = World::start().await;
    let mut payment = world.gateway.payment().await;
    payment.0["resource"] = json!({"url": "https://elsewhere.test/"});
    payment.0["accepted"]["extra"].as_object_mut().unwrap().remove("paymentFlow");
    payment.0["accepted"]["asset"] = json!(USDC.to_lowercase());
    world.fetch("/a").paying(&payment).await.assert_status(200);
}

#[tokio::test]
async fn a_payment_that_cannot_be_decoded_gets_400() {
    let world = World::start().await;
    let mut hollow = world.gateway.payment().await;
    hollow.0["payload"] = json!({"signature": 5});
    let whole = world.gateway.payment().await.encoded();
    let encoded =
        ["not json", "null", "[]", "{}", r#"{"x402Version":3}"#].map(|text| BASE64_STANDARD.encode(text));
    for value in encoded.into_iter().chain(["%%%".into(), whole[..whole.len() / 2].into(), hollow.encoded()])
    {
        for header in ["payment-signature", "x-payment"] {
            world.fetch("/a").header(header, &value).await.assert_error(400, "invalid_payment");
        }
    }
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn forged_short_misdirected_and_untimely_payments_buy_nothing() {
    let (world, payer) = (World::start().await, Payer::random());
    let sandbox = Daemon::run(Program::Node, Config::sandbox()).await;
    for gateway in [&world.gateway, &sandbox] {
        let call = gateway.fetch(&world.upstream.url("/a"));
        let challenge = call.send().await.challenge();
        let changes = [
            json!({"from": Payer::random().address()}),
            json!({"value": "999"}),
            json!({"value": "1001"}),
            json!({"to": payer.address()}),
            json!({"validBefore": (unix_time() - 1).to_string()}),
            json!({"validAfter": (unix_time() + 3600).to_string()}),
        ];
        let mut payments = changes.map(|change| payer.sign_changed(&challenge, change)).to_vec();
        // A payer may also rewrite the offer, and sign consistently for what it wrote.
        let offers =
            [("amount", "1"), ("payTo", &payer.address()), ("asset", PAY_TO), ("network", "eip155:1")];
        for (field, value) in offers {
            let mut rewritten = challenge.clone();
            rewritten["accepts"][0][field] = json!(value);
            payments.push(payer.sign(&rewritten));
        }
        for payment in payments {
            let refusal = call.paying(&payment).await;
            assert_eq!(refusal.status, 402, "{refusal:?} for {payment:?}");
            assert_eq!(refusal.challenge()["accepts"], challenge["accepts"]);
            assert_ne!(refusal.challenge()["error"], challenge["error"], "a refusal gives its reason");
        }
    }
    assert_eq!((world.upstream.calls(), world.facilitator.settle_calls()), (0, 0));
}

#[tokio::test]
async fn a_token_whose_name_is_not_ascii_can_be_paid_in() {
    let world = World::with(|config| config.set("payments.evm.token_name", "Tést₮币")).await;
    assert_eq!(world.gateway.challenge().await["accepts"][0]["extra"]["name"], "Tést₮币");

    let mut client = node_script("tests/clients/x402-v2.js");
    client.arg(format!("{}/proxy", world.gateway.url())).env("PRIVATE_KEY", Payer::random().private_key());
    let outcome = run(client.arg(json!({"target_url": world.upstream.url("/a")}).to_string())).await.json();
    assert_eq!(outcome["status"], 200, "{outcome}");
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_target_url_of_6000_characters_keeps_the_challenge_header_under_4_kib() {
    let (dev, upstream) = (Daemon::run(Program::Dev, "").await, Upstream::start().await);
    let target = format!("/a?q={}", "x".repeat(6000));
    let call = dev.fetch(&upstream.url(&target));
    assert!(call.send().await.header("payment-required").unwrap().len() < 4096);
    assert_eq!(call.buy().await.data()["target"], target);
}

#[tokio::test]
async fn the_resource_is_the_public_url_whatever_host_a_caller_claims() {
    let world = World::with(|config| {
        config.set("public_url", "https://pay.tollmesh.test").set("trusted_proxies", ["127.0.0.1"])
    })
    .await;
    let call = world.fetch("/a").header("x-forwarded-host", "evil.test").header("x-forwarded-proto", "http");
    let reply = call.header("host", "evil.test").header("forwarded", "host=evil.test").await;
    assert_eq!(reply.challenge()["resource"]["url"], "https://pay.tollmesh.test/proxy");
    assert_eq!(reply.json()["accepts"][0]["resource"], "https://pay.tollmesh.test/proxy");
}

#[tokio::test]
async fn a_price_is_settable_per_network_rounded_up_and_at_least_the_minimum() {
    for (key, usd, units) in [
        ("payments.request_price", "0.25", 250_000),
        ("payments.evm.request_price", "0.0000011", 2),
        ("payments.evm.minimum_charge", "0.01", 10_000),
    ] {
        let world = World::with(|config| config.set(key, usd)).await;
        world.fetch("/a").buy().await.assert_status(200);
        assert_eq!(world.facilitator.transfers()[0].amount, units, "{key}");
    }
}
