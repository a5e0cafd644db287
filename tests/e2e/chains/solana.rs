//! LiteSVM, with the SPL Token programs.

use std::time::Instant;
use tollmesh_core::shares::CallerId;

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_core::money::Price;
use tollmesh_core::payment::Settlement;
use tollmesh_payments::client::{Client, Family, Request, Wallet};
use tollmesh_settlement::{Assets, Charge, Schemes};
use tollmesh_store::Records;
use tollmesh_tests::{Daemon, Payment, Program, eventually};

use super::chain::{Chain, Shop};
use super::payouts::open_service;
use super::relay::Fault;

async fn compose(shop: &Shop, names: &[&str]) -> Payment {
    Payment(
        shop.chain
            .command("compose", json!({"challenge": shop.gateway.challenge().await, "names": names}))
            .await,
    )
}

#[tokio::test]
async fn a_wallets_guards_and_memo_around_the_transfer_are_accepted() {
    let shop = Shop::start(Family::Solana).await;
    let layouts: [&[&str]; 4] = [
        &["limit", "price", "guardOnFeePayer", "transfer", "memo", "guardOnFeePayer"],
        &["limit", "price", "transfer", "lighthouse", "lighthouse", "memo"],
        &["limit", "price", "lighthouse", "memo", "transfer", "lighthouse", "lighthouse"],
        &["transfer", "memo"],
    ];
    for (order, names) in layouts.into_iter().enumerate() {
        shop.order(order).paying(&compose(&shop, names).await).persist().await.assert_status(200);
    }
    shop.assert_sold(4).await;
}

#[tokio::test]
async fn nothing_that_costs_the_fee_payer_more_than_a_fee_is_co_signed() {
    let shop = Shop::start(Family::Solana).await;
    let gas = shop.chain.gas().await;
    let cases: [(&[&str], &str); 10] = [
        (&["limit", "price", "transfer", "rentFromFeePayer"], "fee payer"),
        (&["limit", "price", "transfer", "takeSol"], "fee payer"),
        (&["limit", "price", "feePayersTransfer"], "fee payer"),
        (&["limit", "price", "transfer", "memoByFeePayer"], "fee payer"),
        (&["limit", "price", "transfer", "memoByStranger"], "signers"),
        (&["limit", "absurdPrice", "transfer"], "compute unit price"),
        (&["limit", "highPrice", "transfer"], "priority fee"),
        (&["highPrice", "transfer"], "priority fee"),
        (&["limit", "price", "transfer", "transfer"], "repeats"),
        (&["limit", "price", "memo"], "no TransferChecked"),
    ];
    for (names, reason) in cases {
        shop.assert_refuses(&compose(&shop, names).await, reason).await;
    }
    let other = json!({"changes": {"extra": {"feePayer": shop.chain.text("/payers/1/address")}}});
    shop.assert_refuses(&shop.chain.sign(&shop.gateway.challenge().await, other).await, "fee payer is not")
        .await;
    assert_eq!((shop.chain.relay.sends(), shop.chain.gas().await), (0, gas));
    shop.assert_sold(0).await;
}

#[tokio::test]
async fn one_transaction_on_five_session_purchases_at_once_gives_one_token() {
    let shop = Shop::start(Family::Solana).await;
    let call = shop.gateway.get("/ws?model=time&minutes=1");
    let call = call.paying(&shop.chain.sign(&call.send().await.challenge(), json!({})).await);
    let keys = ["a", "b", "c", "d", "e"];
    let replies = join_all(keys.map(async |key| call.header("idempotency-key", key).persist().await)).await;
    let tokens = replies.iter().filter(|reply| reply.json()["token"].is_string()).count();
    assert_eq!((tokens, shop.chain.received().await), (1, 1000), "{replies:?}");
}

#[tokio::test]
async fn token_2022_is_paid_by_the_published_client_and_by_ours() {
    let shop = Shop::on(Chain::with(Family::Solana, json!({"token2022": true})).await, |config| config).await;
    shop.order(1).paying(&shop.payment().await).persist().await.assert_status(200);
    let client = Client::new(Wallet::load(&shop.chain.key_file("payer0")).unwrap());
    let client = client.rpc_url(shop.chain.text("/rpc_url").parse().unwrap());
    let request =
        Request::proxy(&shop.gateway.url().parse().unwrap(), &json!({"target_url": shop.upstream.url("/a")}));
    assert!(client.send(&request).await.unwrap().receipt.is_some());
    shop.assert_sold(2).await;
}

#[tokio::test]
async fn a_transaction_is_resent_until_its_blockhash_expires_and_then_refused() {
    let shop =
        Shop::on(Chain::start(Family::Solana).await, |config| config.set("payments.settle_timeout", "1s"))
            .await;
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::DropSends);
    call.send().await.assert_error(503, "settlement_pending");
    shop.chain.relay.until_sends(3).await;
    call.send().await.assert_error(503, "settlement_pending");
    shop.chain.rpc("test_expireBlockhash", json!([])).await;
    assert!(call.persist().await.assert_error(402, "payment_required").contains("blockhash"));
    shop.assert_sold(0).await;
}

#[tokio::test]
async fn however_many_payments_wait_the_node_is_polled_at_most_four_times_a_second() {
    let shop = Shop::start(Family::Solana).await;
    let (relay, mut calls) = (&shop.chain.relay, Vec::new());
    for order in 0..8 {
        calls.push(shop.order(order).paying(&shop.payment().await));
    }
    relay.set(Fault::DropSends);
    let start = Instant::now();
    let recover = async {
        eventually("the node is polled", async || relay.polls() >= 12).await;
        relay.set(Fault::None);
    };
    tokio::join!(join_all(calls.iter().map(|call| call.persist())), recover);
    assert!(relay.polls() as u128 <= 1 + start.elapsed().as_millis() / 250, "{} polls", relay.polls());
    shop.assert_sold(8).await;
}

#[tokio::test]
async fn a_payer_whose_transaction_failed_on_chain_is_refused_and_others_are_not() {
    let shop = Shop::start(Family::Solana).await;
    let set_tokens = |amount| shop.chain.set_solana_tokens(shop.chain.text("/payers/0/address"), amount);
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::DropSends);
    let empty = async {
        shop.chain.relay.until_sends(1).await;
        set_tokens(0).await;
        shop.chain.rpc("test_skipPreflight", json!([])).await;
        shop.chain.relay.set(Fault::None);
    };
    tokio::join!(call.persist(), empty).0.assert_status(402);
    set_tokens(1_000_000).await;
    shop.assert_refuses(&shop.payment().await, "for an hour").await;
    let other = shop.chain.sign(&shop.gateway.challenge().await, json!({"payer": 1})).await;
    shop.order(2).paying(&other).persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_blockhash_that_expires_between_verifying_and_settling_is_a_refusal_with_its_reason() {
    let chain = Chain::start(Family::Solana).await;
    let service = open_service(&chain.config(), &Records::in_memory()).await;
    let charge = Charge {
        price: Price::Request,
        resource: "http://127.0.0.1/",
        description: "",
        extensions: None,
        assets: Assets::AllButIcp,
        schemes: Schemes::Exact,
    };
    let header = service.challenge(&charge, None).await.unwrap().header;
    let challenge =
        serde_json::from_slice(&base64::Engine::decode(&base64::prelude::BASE64_STANDARD, header).unwrap());
    let payload =
        service.decode(chain.sign(&challenge.unwrap(), json!({})).await.encoded().as_bytes()).unwrap();
    let payment = service.verify(&payload, &charge, CallerId::MANY).await.unwrap();
    chain.rpc("test_expireBlockhash", json!([])).await;
    for outcome in [service.settle(&payment).await, service.resolve(&payment).await] {
        assert!(
            matches!(&outcome, Settlement::Refused { reason } if reason.message.contains("blockhash")),
            "{outcome:?}"
        );
    }
    assert_eq!((chain.relay.sends(), chain.received().await), (0, 0));
}

#[tokio::test]
async fn a_cluster_that_contradicts_the_config_stops_the_start() {
    let chain = Chain::start(Family::Solana).await;
    let newcomer = Wallet::generate(Family::Solana);
    let account = chain.command("accountOf", json!(newcomer.address())).await;
    let cases = [
        ("pay_to", newcomer.address().to_owned(), vec![account.as_str().unwrap(), "missing"]),
        ("network", "solana".to_owned(), vec!["solana:5eykt4", "rpc_url serves solana:EtWTRA"]),
        (
            "key_file",
            chain.key_file("payer0").display().to_string(),
            vec![chain.text("/payers/0/address"), "no SOL"],
        ),
    ];
    for (key, value, words) in cases {
        Daemon::new(Program::Node, chain.config().set(&chain.key(key), value))
            .refusal()
            .await
            .assert_failed_with(&words);
    }
}
