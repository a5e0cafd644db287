//! What holds on every chain.

use std::process::Command;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine as _};
use futures_util::future::join_all;
use serde_json::json;
use tollmesh_payments::client::{Family, Wallet};
use tollmesh_tests::{Daemon, Payment, Program, binary, run};

use super::chain::{Chain, STRANGER, Shop};
use super::relay::Fault;

on_each_chain!(
    the_published_client_pays_exactly_the_price,
    our_client_pays_and_its_wallet_shows_it,
    a_bad_payment_is_refused_with_its_reason_and_costs_no_gas,
    one_payment_buys_one_request_even_after_a_restart,
    a_crash_just_before_sending_ends_in_one_transfer,
    a_crash_just_after_sending_ends_in_one_transfer,
    a_transfer_that_lands_late_is_pending_and_then_served,
    a_chain_that_is_down_gives_503_until_it_is_back,
    a_key_of_another_family_is_named_as_wrong,
);

async fn the_published_client_pays_exactly_the_price(family: Family) {
    let shop = Shop::start(family).await;
    // On ICP the two payers have an Ed25519 and a secp256k1 key.
    for payer in 0..2 {
        let body = json!({"target_url": shop.upstream.url(&format!("/{payer}"))});
        let url = format!("{}/proxy", shop.gateway.url());
        let bought = shop.chain.command("buy", json!({"url": url, "body": body, "payer": payer})).await;
        assert_eq!(bought["status"], 200, "{bought}");
        assert_eq!(bought["receipt"]["payer"], shop.chain.info["payers"][payer]["address"]);
        assert_ne!(bought["receipt"]["transaction"], "");
        shop.assert_sold(payer + 1).await;
    }
}

async fn our_client_pays_and_its_wallet_shows_it(family: Family) {
    let shop = Shop::start(family).await;
    let chain = &shop.chain;
    let tollmesh = async |arguments: &[&str]| {
        let mut command = Command::new(binary("tollmesh"));
        command
            .args(arguments)
            .args(["--rpc-url", chain.text("/rpc_url"), "--key-file"])
            .arg(chain.key_file("payer1"));
        let ended = run(command.env("TOLLMESH_GATEWAY", shop.gateway.url())).await;
        assert!(ended.status.success(), "{ended:?}");
        ended
    };
    if family == Family::Icp {
        chain.command("approve", json!({"payer": 1, "amount": 0})).await;
    }
    let fetched = tollmesh(&["fetch", &shop.upstream.url("/a"), &shop.upstream.url("/b")]).await;
    assert_eq!(fetched.stderr.matches("paid $0.001").count(), 2, "{}", fetched.stderr);
    shop.assert_sold(2).await;

    // On ICP the payer also paid five fees of 0.0001: two for each payment, and one above.
    let left = if family == Family::Icp { "9999.9975 " } else { "9999.998 " };
    let balance = tollmesh(&["wallet", "balance"]).await.stdout;
    assert!(balance.starts_with(left), "{balance}");
}

/// Changes one bit of the payer's signature.
fn forge(family: Family, mut payment: Payment) -> Payment {
    let field = if family == Family::Solana { "transaction" } else { "signature" };
    let text = payment.0["payload"][field].as_str().unwrap();
    let flip = |mut bytes: Vec<u8>, at: usize| {
        bytes[at] ^= 1;
        bytes
    };
    payment.0["payload"][field] = match family {
        Family::Evm => format!("0x{}", hex::encode(flip(hex::decode(&text[2..]).unwrap(), 40))),
        Family::Solana => BASE64_STANDARD.encode(flip(BASE64_STANDARD.decode(text).unwrap(), 70)),
        Family::Icp => BASE64_URL_SAFE_NO_PAD.encode(flip(BASE64_URL_SAFE_NO_PAD.decode(text).unwrap(), 100)),
    }
    .into();
    payment
}

async fn a_bad_payment_is_refused_with_its_reason_and_costs_no_gas(family: Family) {
    let shop = Shop::start(family).await;
    let (chain, challenge) = (&shop.chain, shop.gateway.challenge().await);
    let gas = chain.gas().await;
    let price = chain.price();
    let cases = [
        (json!({"changes": {"amount": (price - 1).to_string()}}), "the price is exactly"),
        (json!({"changes": {"amount": (price + 1).to_string()}}), "the price is exactly"),
        (json!({"changes": {"payTo": chain.text("/payers/1/address")}}), "recipient"),
        (json!({"payer": STRANGER}), "insufficient funds"),
    ];
    for (order, reason) in cases {
        shop.assert_refuses(&chain.sign(&challenge, order).await, reason).await;
    }
    shop.assert_refuses(&forge(family, shop.payment().await), "signature").await;

    let mut relabelled = shop.payment().await;
    relabelled.0["accepted"]["network"] = "eip155:8453".into();
    shop.assert_refuses(&relabelled, "not accepted here").await;

    let expired = chain.sign(&challenge, json!({"changes": {"maxTimeoutSeconds": -1}})).await;
    if family == Family::Solana {
        chain.rpc("test_expireBlockhash", json!([])).await;
    }
    shop.assert_refuses(&expired, "expired").await;

    assert_eq!((chain.relay.sends(), chain.gas().await), (0, gas));
    shop.assert_sold(0).await;
}

async fn one_payment_buys_one_request_even_after_a_restart(family: Family) {
    let mut shop = Shop::start(family).await;
    let payment = shop.payment().await;
    let replies =
        join_all((0..5).map(async |order| shop.order(order).paying(&payment).persist().await.status)).await;
    let count = |status| replies.iter().filter(|&&other| other == status).count();
    assert_eq!((count(200), count(402)), (1, 4), "{replies:?}");
    shop.gateway.crash_and_restart().await;
    shop.order(5).paying(&payment).await.assert_status(402);

    // A gateway that has never seen the payment learns from the chain that it is spent.
    shop.gateway = Daemon::run(Program::Node, shop.chain.config()).await;
    if family == Family::Icp {
        // That ledger says so only when it is asked to transfer, and does not say which gateway was paid.
        shop.order(6).paying(&payment).await.assert_status(200);
        assert!(
            super::chain::admin(&shop.gateway, &["payments", "list", "--flagged"])
                .await
                .stdout
                .contains("another seller")
        );
        return assert_eq!(shop.chain.received().await, shop.chain.price());
    }
    shop.assert_refuses(&payment, "already used").await;
    shop.assert_sold(1).await;
}

async fn crash_during(family: Family, fault: Fault, transfers_at_crash: u64) {
    let mut shop = Shop::start(family).await;
    let payment = shop.payment().await;
    shop.chain.relay.set(fault);
    let call = shop.order(1).paying(&payment);
    let caller = tokio::spawn(async move { call.try_send().await.map(|reply| reply.status) });
    shop.chain.relay.until_sends(1).await;
    shop.gateway.kill();
    assert!(!matches!(caller.await.unwrap(), Ok(200 | 402)));
    let expected = transfers_at_crash * shop.chain.price();
    tollmesh_tests::eventually("the chain shows what was sent", async || {
        shop.chain.received().await == expected
    })
    .await;

    shop.chain.relay.set(Fault::None);
    shop.gateway.start().await;
    shop.order(1).paying(&payment).persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

async fn a_crash_just_before_sending_ends_in_one_transfer(family: Family) {
    crash_during(family, Fault::HoldSends, 0).await;
}

async fn a_crash_just_after_sending_ends_in_one_transfer(family: Family) {
    crash_during(family, Fault::VanishAfterSend, 1).await;
}

async fn a_transfer_that_lands_late_is_pending_and_then_served(family: Family) {
    let shop =
        Shop::on(Chain::start(family).await, |config| config.set("payments.settle_timeout", "1s")).await;
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::DropSends);
    call.send().await.assert_error(503, "settlement_pending");
    shop.assert_sold(0).await;
    shop.chain.relay.set(Fault::None);
    call.persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

async fn a_chain_that_is_down_gives_503_until_it_is_back(family: Family) {
    let chain = Chain::start(family).await;
    chain.relay.set(Fault::Down);
    let rpc_url = (chain.key("rpc_url"), format!("{}/?key=provider-secret", chain.relay.url));
    let shop = Shop::on(chain, |config| config.set(&rpc_url.0, rpc_url.1)).await;
    for order in 0..2 {
        let call = shop.order(order).paying(&shop.payment().await);
        shop.chain.relay.set(Fault::Down);
        let reason = call.send().await.assert_error(503, "payments_unavailable");
        assert!(!(reason + &shop.gateway.log()).contains("provider-secret"));
        shop.assert_sold(order).await;
        shop.chain.relay.set(Fault::None);
        call.persist().await.assert_status(200);
    }
    shop.assert_sold(2).await;
}

async fn a_key_of_another_family_is_named_as_wrong(family: Family) {
    let chain = Chain::start(family).await;
    let other = if family == Family::Evm { Family::Icp } else { Family::Evm };
    Wallet::generate(other).save(&chain.key_file("other")).unwrap();
    let config = chain.config().set(&chain.key("key_file"), chain.key_file("other"));
    Daemon::new(Program::Node, config)
        .refusal()
        .await
        .assert_failed_with(&["key_file", &format!("a key for {other}")]);
}

/// All from one payer, through one key.
async fn two_hundred_payments_at_once_each_land_once(family: Family) {
    let shop = Shop::start(family).await;
    let payments = shop.chain.sign_all(&shop.gateway.challenge().await, json!({"count": 200})).await;
    let calls = payments.iter().enumerate().map(async |(order, payment)| {
        let reply = shop.order(order).paying(payment).persist().await;
        reply.assert_status(200).receipt().unwrap()["transaction"].to_string()
    });
    let transactions: std::collections::HashSet<_> = join_all(calls).await.into_iter().collect();
    assert_eq!(transactions.len(), 200);
    shop.assert_sold(200).await;
}

#[tokio::test]
async fn two_hundred_evm_payments_at_once_each_land_once() {
    two_hundred_payments_at_once_each_land_once(Family::Evm).await;
}

#[tokio::test]
async fn two_hundred_solana_payments_at_once_each_land_once() {
    two_hundred_payments_at_once_each_land_once(Family::Solana).await;
}
