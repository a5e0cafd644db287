//! The payment service on its sandbox, paid with payments that are made here.

mod parsers;
mod proofs;
mod sandbox;

use std::time::Duration;

use alloy::primitives::{B256, Bytes, U256};
use rand::Rng;
use rand::rngs::StdRng;
use serde_json::{Value, json};
use solana_sdk::hash::Hash;
use tollmesh_core::money::{Amount, Price};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::network::Family;
use tollmesh_payments::payload::{PaymentPayload, SignedTransfer};
use tollmesh_payments::solana;
use tollmesh_payments::solana::programs::{self, Mint};
use tollmesh_payments::wallet::{Key, Wallet};
use tollmesh_payments::wire::{from_base64, to_base64};
use tollmesh_payments::{evm, icp};
use tollmesh_store::Records;

use crate::{Assets, Charge, PaymentService, PaymentsConfig, Schemes};

const CHARGE: Charge<'_> = Charge {
    price: Price::Request,
    resource: "http://127.0.0.1/proxy",
    description: "A request",
    extensions: None,
    assets: Assets::All,
    schemes: Schemes::Exact,
};

async fn service(config: &str, records: &Records) -> PaymentService {
    let mut config: PaymentsConfig = toml::from_str(config).unwrap();
    config.fill_for_dev(None);
    PaymentService::open(&config, records.clone()).await.unwrap()
}

async fn challenge(service: &PaymentService, charge: &Charge<'_>) -> Value {
    let header = service.challenge(charge, None).await.unwrap().header;
    serde_json::from_slice(&from_base64(header.as_bytes()).unwrap()).unwrap()
}

/// A v2 payment for the wallet's family, valid for an hour.
fn pay(wallet: &Wallet, challenge: &Value, rng: &mut StdRng) -> Value {
    let is_ours =
        |offer: &&Value| Family::of_network(offer["network"].as_str().unwrap()) == Some(wallet.family());
    let offer = challenge["accepts"].as_array().unwrap().iter().find(is_ours).unwrap();
    let text = |pointer| offer.pointer(pointer).unwrap().as_str().unwrap();
    let amount: u64 = text("/amount").parse().unwrap();
    let expires = Timestamp::now() + Duration::from_secs(3600);
    let signed = match &wallet.key {
        Key::Evm(secret) => {
            let domain = evm::Domain::new(
                text("/network"),
                text("/asset"),
                text("/extra/name"),
                text("/extra/version"),
            );
            let authorization = evm::Authorization {
                from: evm::address(wallet.address()).unwrap(),
                to: evm::address(text("/payTo")).unwrap(),
                value: U256::from(amount),
                valid_after: U256::ZERO,
                valid_before: U256::from(expires.seconds()),
                nonce: B256::new(rng.random()),
                signature: Bytes::new(),
            };
            SignedTransfer::Evm(authorization.signed(*secret, &domain.unwrap()))
        }
        Key::Solana(key) => {
            let [mint, from, to, fee_payer] =
                [text("/asset"), wallet.address(), text("/payTo"), text("/extra/feePayer")]
                    .map(|it| solana::address(it).unwrap());
            let [limit, price] = programs::compute_budget(20_000, 1);
            let transfer =
                Mint { address: mint, program: programs::TOKEN, decimals: 6 }.transfer(&from, &to, amount);
            let blockhash = Hash::new_from_array(rng.random());
            SignedTransfer::Solana(
                solana::Transfer::new(&fee_payer, &[limit, price, transfer], blockhash).signed(key),
            )
        }
        Key::Icp(identity) => {
            let (to, amount) = (icp::address(text("/payTo")).unwrap(), Amount::new(amount.into()));
            SignedTransfer::Icp(
                icp::Authorization::new(identity.as_ref(), to, amount, rng.random(), expires).unwrap(),
            )
        }
    };
    json!({"x402Version": 2, "accepted": offer, "payload": signed})
}

fn present(payment: &Value) -> PaymentPayload {
    PaymentPayload::decode(to_base64(payment.to_string()).as_bytes()).unwrap()
}
