//! What the budget counts when a gateway does not say what it took.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::{HeaderMap, StatusCode};
use tollmesh_payments::client::{Charge, Client, Error, Family, Request, Usd, Wallet};

use super::{PRICE, Settle, TempDir, Upstream, World, json, response};

#[tokio::test]
async fn a_deposit_that_was_refused_still_counts_since_its_holder_could_settle_it() {
    let (world, folder) = (World::start().await, TempDir::new().unwrap());
    let (gateway, budget) = (world.gateway.url().parse().unwrap(), Usd::micros(50_000));
    let client = Client::new(Wallet::generate(Family::Evm)).budget(budget);
    let client = client.keep_balance(&gateway, folder.path().join("balance.json"), budget);
    let request = Request::proxy(&gateway, &json!({"target_url": world.upstream.url("/a")}));
    world.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    assert!(matches!(client.send(&request).await, Err(Error::Refused(_))));

    // Past the pause that follows a failed deposit.
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(11)).await;
    tokio::time::resume();
    world.facilitator.on_settle(Settle::Land);
    assert_eq!(client.send(&request).await.unwrap().status, 200);
    assert_eq!(Vec::from_iter(world.facilitator.transfers().iter().map(|it| it.amount)), [PRICE]);
}

#[tokio::test]
async fn the_bytes_of_a_forwarded_reply_count_even_if_its_status_could_be_a_fronts() {
    let world = World::with(|config| config.set("sessions.data_megabyte_price", "0.01")).await;
    let (gateway, bearer) = (world.gateway.url().parse().unwrap(), world.gateway.bearer("1").await);
    let client = Client::new(Wallet::generate(Family::Evm)).budget(Usd::micros(25_000));
    let client = client.balance_key(&gateway, bearer["Bearer ".len()..].parse().unwrap());
    let mut meter = client.forward_meter(&gateway, false).await.unwrap();
    meter.authorization().await;
    assert!(!meter.answered(StatusCode::BAD_GATEWAY, &HeaderMap::new()).await.unwrap());

    // The request's price covers 60 MiB.
    meter.count(62 << 20).await.unwrap();
    assert_eq!(meter.charge(), Charge::NoReceipt(Usd::micros(21_000)));
    assert!(matches!(meter.count(1 << 20).await, Err(Error::OverBudget { .. })));
    assert_eq!(client.spent(), Usd::micros(31_000));
}

#[tokio::test]
async fn a_gateway_that_loses_every_key_is_given_three_payments_to_recover_them() {
    let (world, dishonest, folder) = (World::start().await, Upstream::start().await, TempDir::new().unwrap());
    let challenge = BASE64_STANDARD.encode(world.gateway.challenge().await.to_string());
    for path in ["/proxy", "/balance", "/balance/recover"] {
        let challenge = challenge.clone();
        dishonest.route(path, move |seen| match seen.header("payment-signature") {
            None => response(402, &[("payment-required", &challenge)], ""),
            Some(_) => {
                response(409, &[("x-tollmesh-error", "already_issued")], r#"{"code":"already_issued"}"#)
            }
        });
    }
    let gateway = dishonest.url("/").parse().unwrap();
    let client = Client::new(Wallet::generate(Family::Evm));
    let client = client.keep_balance(&gateway, folder.path().join("balance.json"), Usd::micros(10_000));
    for _ in 0..5 {
        let _ =
            client.send(&Request::proxy(&gateway, &json!({"target_url": world.upstream.url("/a")}))).await;
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(11)).await;
        tokio::time::resume();
    }
    let paid_to = |path: &str| {
        let log = dishonest.log();
        log.iter()
            .filter(|seen| seen.target.starts_with(path) && seen.header("payment-signature").is_some())
            .count()
    };
    assert_eq!((paid_to("/balance?"), paid_to("/balance/recover")), (5, 3));
}
