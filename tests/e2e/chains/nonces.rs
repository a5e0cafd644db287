//! Two payments that share a nonce: one that lands never speaks for the other.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::payment::{Payment, Settlement};
use tollmesh_core::shares::CallerId;
use tollmesh_payments::client::Family;
use tollmesh_settlement::{Assets, Charge, PaymentService, Schemes};
use tollmesh_store::Records;
use tollmesh_tests::{Config, Payer, eventually};

use super::chain::Chain;
use super::payouts::open_service;
use super::relay::Fault;

const CHEAP: u64 = 1000;
const DEAR: u64 = 5000;

/// A cheap payment and a dear one, both verified before either is settled.
async fn twins(
    service: &PaymentService,
    sign: impl AsyncFn(&Value) -> tollmesh_tests::Payment,
) -> [Payment; 2] {
    let verified = async |micros| {
        let price = Price::Usd(Usd::micros(micros));
        let charge = Charge {
            price,
            resource: "http://127.0.0.1/",
            description: "",
            extensions: None,
            assets: Assets::All,
            schemes: Schemes::Exact,
        };
        let header = service.challenge(&charge, None).await.unwrap().header;
        let challenge = serde_json::from_slice(&BASE64_STANDARD.decode(header).unwrap()).unwrap();
        let payload = service.decode(sign(&challenge).await.encoded().as_bytes()).unwrap();
        service.verify(&payload, &charge, CallerId::MANY).await.unwrap()
    };
    let twins = [verified(CHEAP).await, verified(DEAR).await];
    assert_eq!(twins[0].id, twins[1].id);
    twins
}

async fn evm_twins(service: &PaymentService, payer: &Payer) -> [Payment; 2] {
    let changes = json!({"nonce": format!("0x{}", "07".repeat(32))});
    twins(service, async |challenge| payer.sign_changed(challenge, changes.clone())).await
}

async fn outcome(service: &PaymentService, payment: &Payment) -> Settlement {
    let mut outcome = None;
    eventually("the outcome is known", async || {
        !matches!(outcome.insert(service.resolve(payment).await), Settlement::Unknown { .. })
    })
    .await;
    outcome.unwrap()
}

async fn assert_only_the_first_lands(service: &PaymentService, [first, second]: &[Payment; 2]) {
    let landed = outcome(service, first).await;
    assert!(matches!(landed, Settlement::Landed { .. }), "{landed:?}");
    let lost = outcome(service, second).await;
    assert!(matches!(lost, Settlement::Refused { .. }), "{lost:?}");
    assert_eq!(outcome(service, first).await, landed);
}

#[tokio::test]
async fn in_the_sandbox_only_one_lands() {
    let service = open_service(&Config::sandbox(), &Records::in_memory()).await;
    assert_only_the_first_lands(&service, &evm_twins(&service, &Payer::random()).await).await;
}

#[tokio::test]
async fn on_evm_only_one_lands() {
    let chain = Chain::start(Family::Evm).await;
    let service = open_service(&chain.config(), &Records::in_memory()).await;
    let payer = chain.funded_payer(CHEAP + DEAR).await;
    assert_only_the_first_lands(&service, &evm_twins(&service, &payer).await).await;
    assert_eq!(chain.received().await, CHEAP);
}

#[tokio::test]
async fn on_icp_only_one_lands_even_while_its_outcome_is_unknown() {
    let chain = Chain::start(Family::Icp).await;
    chain.command("approve", json!({"payer": 0, "amount": 10_000_000})).await;
    let service = open_service(&chain.config(), &Records::in_memory()).await;
    let sign = async |challenge: &Value| chain.sign(challenge, json!({"changes": {"nonce": 7}})).await;
    let twins = twins(&service, sign).await;
    chain.relay.set(Fault::HoldSends);
    let sends = chain.relay.sends();
    tokio::select! {
        early = service.settle(&twins[0]) => panic!("{early:?}"),
        () = chain.relay.until_sends(sends + 1) => {}
    }
    chain.relay.set(Fault::None);
    assert!(matches!(outcome(&service, &twins[1]).await, Settlement::Refused { .. }));
    assert_only_the_first_lands(&service, &twins).await;
    assert_eq!(chain.received().await, chain.price());
}
