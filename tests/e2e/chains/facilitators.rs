//! Using the published facilitators, and being one for the published seller.

use std::process::Command;

use serde_json::{Value, json};
use tollmesh_payments::client::{Family, Wallet};
use tollmesh_tests::{
    Client, Config, Daemon, Facilitator, PRICE, Payer, Program, Settle, Upstream, eventually, node_script,
    run,
};

use super::chain::{Chain, Shop};
use super::relay::{Fault, Relay};

on_each_chain!(express_sells_through_our_routes);

/// Above the $0.01 up to which a facilitator's "used" is taken on trust.
const DEAR: u64 = 50 * PRICE;

/// A shop that settles through the chain's published facilitator, and the relay in front of that.
async fn facilitated_shop(family: Family) -> (Shop, Relay) {
    let chain = Chain::start(family).await;
    let relay = Relay::to(chain.command("startFacilitator", json!({})).await.as_str().unwrap()).await;
    let (settle, key_file) = (chain.key("settle"), chain.key("key_file"));
    let shop = Shop::on(chain, |config| {
        let config =
            config.set(&settle, "facilitator").unset(&key_file).set("payments.facilitator_url", &relay.url);
        // The facilitator never names the transaction, so only an address of our own shows that it paid us.
        config.set("payments.request_price", "0.05").set(&format!("payments.{family}.exclusive_pay_to"), true)
    });
    (shop.await, relay)
}

async fn the_chain_tells_what_a_silent_facilitator_did(family: Family) {
    let (shop, facilitator) = facilitated_shop(family).await;
    shop.order(0).paying(&shop.payment().await).persist().await.assert_status(200);

    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::Down);
    facilitator.set(Fault::LoseOneAnswer);
    call.send().await.assert_error(503, "settlement_pending");
    facilitator.until_sends(3).await;
    call.send().await.assert_error(503, "settlement_pending");
    facilitator.set(Fault::Down);
    shop.chain.relay.set(Fault::None);
    assert_ne!(call.persist().await.assert_status(200).receipt().unwrap()["transaction"], "");

    facilitator.set(Fault::DropSends);
    let call = shop.order(2).paying(&shop.payment().await);
    call.send().await.assert_error(503, "settlement_pending");
    match family {
        Family::Solana => shop.chain.rpc("test_expireBlockhash", json!([])).await,
        _ => shop.chain.rpc("evm_increaseTime", json!([3600])).await,
    };
    call.persist().await.assert_status(402);
    assert_eq!((shop.upstream.calls(), shop.chain.received().await), (2, 2 * DEAR));
}

#[tokio::test]
async fn the_evm_chain_tells_what_a_silent_facilitator_did() {
    the_chain_tells_what_a_silent_facilitator_did(Family::Evm).await;
}

#[tokio::test]
async fn the_solana_chain_tells_what_a_silent_facilitator_did() {
    the_chain_tells_what_a_silent_facilitator_did(Family::Solana).await;
}

#[tokio::test]
async fn a_used_nonce_is_no_proof_of_payment_where_there_is_a_chain_to_ask() {
    let (shop, facilitator) = facilitated_shop(Family::Evm).await;
    let (payer, challenge) = (shop.chain.funded_payer(2 * DEAR).await, shop.gateway.challenge().await);
    let payment = payer.sign(&challenge);
    facilitator.set(Fault::DropSends);
    shop.order(1).paying(&payment).await.assert_error(503, "settlement_pending");
    let changes = json!({"nonce": payment.0["payload"]["authorization"]["nonce"], "to": payer.address()});
    shop.chain.command("redeem", payer.sign_changed(&challenge, changes).0).await;
    facilitator.set(Fault::None);
    shop.order(1).paying(&payment).persist().await.assert_status(402);
    shop.assert_sold(0).await;
}

#[tokio::test]
async fn a_first_refusal_is_checked_against_the_chain() {
    let facilitator = Facilitator::start().await;
    let shop = Shop::on(Chain::start(Family::Evm).await, |config| {
        let config = config.set("payments.evm.settle", "facilitator").unset("payments.evm.key_file");
        config.set("payments.facilitator_url", facilitator.url())
    })
    .await;
    facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    shop.assert_refuses(&shop.payment().await, "insufficient_funds").await;

    facilitator.on_settle(Settle::Hold);
    let payment = shop.payment().await;
    let call = shop.order(1).paying(&payment);
    let overtake = async {
        eventually("it is being settled", async || facilitator.settle_calls() >= 2).await;
        shop.chain.command("redeem", payment.0.clone()).await;
        facilitator.on_settle(Settle::Refuse("invalid_exact_evm_nonce_already_used"));
    };
    tokio::join!(call.persist(), overtake).0.assert_status(200);

    // Our node may be behind the facilitator's.
    shop.order(2).paying(&shop.payment().await).await.assert_error(503, "settlement_pending");
    shop.assert_sold(1).await;
}

/// A gateway that settles for the chain's payee, and is itself paid elsewhere.
async fn facilitating_shop(family: Family) -> Shop {
    let chain = Chain::start(family).await;
    let (payee, key) = (chain.text("/payee").to_owned(), chain.key("pay_to"));
    let own = chain.text("/payers/1/address").to_owned();
    Shop::on(chain, |config| config.set("payments.facilitate_for", [payee]).set(&key, own)).await
}

async fn express_sells_through_our_routes(family: Family) {
    let Shop { gateway, chain, .. } = facilitating_shop(family).await;
    let price = if family == Family::Icp { chain.price().to_string() } else { "$0.001".to_owned() };
    let seller = chain.command("startSeller", json!({"url": gateway.url(), "price": price})).await;
    let seller = Client::new(seller.as_str().unwrap());
    let goods = seller.post("/goods", "{}");
    let payment = chain.sign(&goods.send().await.challenge(), json!({})).await;
    assert_eq!(goods.paying(&payment).await.assert_status(200).json(), "the goods");
    goods.paying(&payment).await.assert_status(402);

    let bought = chain.command("buy", json!({"url": format!("{}/goods", seller.url()), "body": {}})).await;
    assert_eq!((&bought["status"], &bought["receipt"]["success"]), (&json!(200), &json!(true)), "{bought}");
    assert_eq!(chain.received().await, 2 * chain.price());
}

#[tokio::test]
async fn our_routes_serve_only_listed_payees_and_report_each_payment_once() {
    let Shop { mut gateway, chain, .. } = facilitating_shop(Family::Evm).await;
    let request_for = async |pay_to: &str| {
        let mut challenge = gateway.challenge().await;
        challenge["accepts"][0]["payTo"] = pay_to.into();
        let payment = chain.sign(&challenge, json!({})).await.0;
        json!({"x402Version": 2, "paymentRequirements": payment["accepted"], "paymentPayload": payment})
            .to_string()
    };
    let (unlisted, listed) =
        (request_for(&Payer::random().address()).await, request_for(chain.text("/payee")).await);
    assert_eq!(
        gateway.post("/verify", unlisted.clone()).await.json()["invalidReason"],
        "invalid_payment_requirements"
    );
    assert_eq!(gateway.post("/settle", unlisted).await.json()["success"], false);
    assert_eq!(
        gateway.post("/settle", "{").await.assert_status(400).json()["errorReason"],
        "invalid_payload"
    );
    assert_eq!(chain.relay.sends(), 0);

    chain.relay.set(Fault::VanishAfterSend);
    let call = gateway.post("/settle", listed.clone());
    let seller =
        tokio::spawn(async move { call.try_send().await.is_ok_and(|reply| reply.json()["success"] == true) });
    chain.relay.until_sends(1).await;
    gateway.kill();
    assert!(!seller.await.unwrap());
    chain.relay.set(Fault::None);
    gateway.start().await;
    let settle = gateway.post("/settle", listed);
    eventually("the payment is reported", async || settle.send().await.json()["success"] == true).await;
    assert_eq!(settle.send().await.json()["errorReason"], "invalid_exact_evm_nonce_already_used");
    assert_eq!(chain.received().await, PRICE);
}

#[tokio::test]
async fn our_routes_are_off_by_default() {
    let gateway = Daemon::run(Program::Node, Config::sandbox()).await;
    gateway.get("/supported").await.assert_status(404);
    gateway.post("/settle", "{}").await.assert_status(404);
}

#[tokio::test]
async fn one_gateway_takes_its_offers_from_another_and_settles_through_it() {
    let (mut facilitator, mut seller) = (Config::loopback(), Config::loopback());
    let networks = [
        (Family::Evm, "base-sepolia"),
        (Family::Solana, "solana-devnet"),
        (Family::Icp, "icp:1:xafvr-biaaa-aaaai-aql5q-cai"),
    ];
    let address = |family| Wallet::generate(family).address().to_owned();
    let payees = networks.map(|(family, _)| address(family));
    for ((family, network), payee) in networks.into_iter().zip(&payees) {
        let key = |name| format!("payments.{family}.{name}");
        facilitator = facilitator.set(&key("network"), network).set(&key("pay_to"), address(family));
        facilitator = facilitator.set(&key("settle"), "sandbox");
        seller = seller.set(&key("network"), network).set(&key("pay_to"), payee);
    }
    let facilitator = Daemon::run(Program::Node, facilitator.set("payments.facilitate_for", &payees)).await;
    let seller = Daemon::run(Program::Node, seller.set("payments.facilitator_url", facilitator.url())).await;
    let challenge = seller.challenge().await;
    assert_eq!(challenge["accepts"].as_array().unwrap().len(), 3);
    let upstream = Upstream::start().await;
    seller
        .fetch(&upstream.url("/v1"))
        .paying(&Payer::random().sign(&challenge).as_v1())
        .await
        .assert_status(200);
}

/// `tests/chains/jwt.mjs`, which makes keys and checks tokens with the `jose` package.
fn jose(arguments: &[&str]) -> Command {
    let mut command = node_script("tests/chains/jwt.mjs");
    command.args(arguments);
    command
}

#[tokio::test]
async fn a_facilitator_gets_its_static_headers_and_a_token_for_each_route() {
    for algorithm in ["EdDSA", "ES256"] {
        let (facilitator, upstream) = (Facilitator::start().await, Upstream::start().await);
        let relay = Relay::to(&facilitator.url()).await;
        let config = Config::with_facilitator(&facilitator)
            .set("payments.facilitator_url", &relay.url)
            .set("payments.facilitator_headers.x-team", "tollmesh")
            .set("payments.facilitator_key_file", "cdp.json");
        let mut gateway = Daemon::new(Program::Node, config);
        let key = run(&mut jose(&["new", algorithm])).await.json();
        std::fs::write(gateway.folder().join("cdp.json"), key["file"].to_string()).unwrap();
        gateway.start().await;
        gateway.fetch(&upstream.url("/a")).buy().await.assert_status(200);

        for (method, path) in [("GET", "/supported"), ("POST", "/verify"), ("POST", "/settle")] {
            assert_eq!(relay.header(path, "x-team"), "tollmesh");
            let bearer = relay.header(path, "authorization");
            let token = bearer.strip_prefix("Bearer ").unwrap();
            let checked: Value = run(&mut jose(&["check", token, &key["public"].to_string()])).await.json();
            let (header, claims) = (&checked["protectedHeader"], &checked["payload"]);
            assert_eq!(
                (&header["alg"], &header["kid"], &claims["sub"]),
                (&json!(algorithm), &json!("a-key"), &json!("a-key"))
            );
            assert_eq!(claims["uris"], json!([format!("{method} {}{path}", &relay.url["http://".len()..])]));
            assert_eq!(claims["exp"].as_u64().unwrap() - claims["nbf"].as_u64().unwrap(), 120);
        }
    }
}

/// A seller's request for `/verify` or `/settle`, with a payment by the published client.
async fn sellers_request(Shop { gateway, chain, .. }: &Shop) -> Value {
    let mut challenge = gateway.challenge().await;
    challenge["accepts"][0]["payTo"] = chain.text("/payee").into();
    let payment = chain.sign(&challenge, json!({})).await.0;
    json!({"x402Version": 2, "paymentRequirements": payment["accepted"], "paymentPayload": payment})
}

#[tokio::test]
async fn our_pending_settlement_names_its_transaction_so_that_a_seller_asks_again() {
    let chain = Chain::start(Family::Evm).await;
    let payees = [chain.text("/payee").to_owned()];
    let shop = Shop::on(chain, |config| {
        let config = config
            .set("payments.facilitate_for", payees)
            .set("payments.evm.pay_to", Payer::random().address());
        config.set("payments.settle_timeout", "1s")
    })
    .await;
    let settle = shop.gateway.post("/settle", sellers_request(&shop).await.to_string());
    shop.chain.relay.set(Fault::DropSends);
    eventually("it is sent", async || {
        settle.send().await.json()["success"] == false && shop.chain.relay.sends() > 0
    })
    .await;
    let pending = settle.send().await.json();
    assert_eq!(pending["errorReason"], "settlement_pending");
    assert!(
        pending["transaction"].as_str().unwrap().starts_with("0x") && pending["payer"].is_string(),
        "{pending}"
    );
}

#[tokio::test]
async fn our_routes_name_a_fault_as_the_specification_does() {
    for (family, name, value, code) in [
        (Family::Evm, "amount", json!("2000"), "invalid_exact_evm_payload_authorization_value_mismatch"),
        (Family::Solana, "extra", json!({"memo": "invoice 7"}), "invalid_payload"),
    ] {
        let shop = facilitating_shop(family).await;
        let mut request = sellers_request(&shop).await;
        assert_eq!(shop.gateway.post("/verify", request.to_string()).await.json()["isValid"], true);
        request["paymentRequirements"][name] = value;
        assert_eq!(shop.gateway.post("/verify", request.to_string()).await.json()["invalidReason"], code);
    }
}
