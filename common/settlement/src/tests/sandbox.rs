use rand::SeedableRng as _;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::{Account, Settlement};
use tollmesh_core::shares::CallerId;
use tollmesh_payments::error::VerifyError;

use super::*;
use crate::Assets;

#[tokio::test]
async fn a_payment_settles_once_and_is_remembered_through_a_restart() {
    let (records, mut rng) = (Records::in_memory(), StdRng::seed_from_u64(1));
    for &family in Family::ALL {
        let (wallet, first_life) = (Wallet::generate(family), service("", &records).await);
        let challenge = challenge(&first_life, &CHARGE).await;
        let [payload, interrupted] = [(); 2].map(|()| present(&pay(&wallet, &challenge, &mut rng)));
        let payment = first_life.verify(&payload, &CHARGE, CallerId::MANY).await.unwrap();
        let interrupted = first_life.verify(&interrupted, &CHARGE, CallerId::MANY).await.unwrap();
        assert_eq!((&*payment.payer.address, payment.usd), (wallet.address(), Usd::micros(1000)));
        let landed = first_life.settle(&payment).await;
        assert!(matches!(landed, Settlement::Landed { .. }), "{landed:?}");

        let second_life = service("", &records).await;
        assert_eq!(second_life.resolve(&payment).await, landed);
        assert!(matches!(second_life.settle(&payment).await, Settlement::Refused { .. }));
        assert!(matches!(
            second_life.verify(&payload, &CHARGE, CallerId::MANY).await,
            Err(VerifyError::Refused(_))
        ));
        let resumed = second_life.resolve(&interrupted).await;
        assert!(matches!(resumed, Settlement::Landed { .. }) && resumed != landed, "{resumed:?}");
    }
}

#[tokio::test]
async fn every_payer_has_ten_thousand_dollars_and_a_payout_adds_to_them_once() {
    let (service, mut rng) = (service("", &Records::in_memory()).await, StdRng::seed_from_u64(2));
    let charge = Charge { price: Price::Usd(Usd::dollars(5000)), ..CHARGE };
    let challenge = challenge(&service, &charge).await;
    for (index, family) in Family::ALL.iter().copied().enumerate() {
        let wallet = Wallet::generate(family);
        let mut spend_all = async || {
            let mut paid = 0;
            loop {
                match service
                    .verify(&present(&pay(&wallet, &challenge, &mut rng)), &charge, CallerId::MANY)
                    .await
                {
                    Ok(payment) => {
                        paid += u8::from(matches!(service.settle(&payment).await, Settlement::Landed { .. }))
                    }
                    Err(error) => break (paid, error.to_string().starts_with("insufficient funds")),
                }
            }
        };
        assert_eq!(spend_all().await, (2, true));

        let network = service.networks().remove(index);
        let to = Account { address: wallet.address().to_owned(), asset: network.asset };
        let (id, amount) = (Digest([index as u8; 32]), network.rate.amount(Usd::dollars(5000)).unwrap());
        assert_eq!(service.pay_out(id, &to, amount).await, service.pay_out(id, &to, amount).await);
        assert_eq!(spend_all().await, (1, true));
    }
}

#[tokio::test]
async fn icp_is_left_out_of_the_v1_body_and_of_what_it_cannot_pay_for() {
    let service = service("", &Records::in_memory()).await;
    let body: Value =
        serde_json::from_slice(&service.challenge(&CHARGE, Some("why")).await.unwrap().body).unwrap();
    let networks: Vec<_> =
        body["accepts"].as_array().unwrap().iter().map(|offer| &offer["network"]).collect();
    assert_eq!(
        json!([networks, body["error"], body["code"]]),
        json!([["base-sepolia", "solana-devnet"], "why", "payment_required"])
    );

    let join = Charge { assets: Assets::AllButIcp, ..CHARGE };
    assert_eq!(challenge(&service, &join).await["accepts"].as_array().unwrap().len(), 2);
    let payment = pay(
        &Wallet::generate(Family::Icp),
        &challenge(&service, &CHARGE).await,
        &mut StdRng::seed_from_u64(3),
    );
    assert!(matches!(
        service.verify(&present(&payment), &join, CallerId::MANY).await,
        Err(VerifyError::Refused(_))
    ));
}

#[tokio::test]
async fn a_challenge_header_stays_under_4_kib() {
    let name = "é".repeat(32);
    let service = service(
        &format!("[evm]\ntoken_name='{name}'\ntoken_version='{name}'\n[solana]\n[icp]"),
        &Records::in_memory(),
    )
    .await;
    for text in ["a", "币", "\"", "\u{1}", "😀"].map(|piece| piece.repeat(6000)) {
        let price = Price::Usd(Usd::dollars(1_000_000_000));
        let charge = Charge {
            price,
            resource: &text,
            description: &text,
            extensions: None,
            assets: Assets::All,
            schemes: Schemes::Exact,
        };
        let length = service.challenge(&charge, Some(&text)).await.unwrap().header.len();
        assert!(length < 4096, "{length}");
    }
}
