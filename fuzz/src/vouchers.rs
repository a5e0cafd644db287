//! The JSON of a channel's voucher or of an `upto` permit, for a sandbox to check.
//!
//! A fuzzer cannot forge a signature, so each is checked twice: as it came, and signed afresh by a key of ours.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::shares::CallerId;
use tollmesh_payments::evm::channel::{self, ChannelPayload, Config, Kind, VoucherFields};
use tollmesh_payments::evm::upto::UptoPayload;
use tollmesh_payments::schemes::{Enveloped, SchemePayload};

use crate::fixtures::{SANDBOX, charge};

const CHAIN_ID: u64 = 84_532;
/// The private key 1, and its address.
const SECRET: [u8; 32] = {
    let mut secret = [0; 32];
    secret[31] = 1;
    secret
};
const SIGNER: &str = "0x7E5F4552091A69125d5DfCb7b8C2659029395Bdf";

/// The sandbox's offers, which name addresses that are new at each start.
static OFFERS: LazyLock<Value> = LazyLock::new(|| {
    let challenge = SANDBOX.0.block_on(SANDBOX.1.challenge(&charge(), None)).unwrap();
    serde_json::from_slice::<Value>(&BASE64_STANDARD.decode(challenge.header).unwrap()).unwrap()["accepts"]
        .take()
});

fn offer(scheme: &str) -> &'static Value {
    OFFERS.as_array().unwrap().iter().find(|offer| offer["scheme"] == scheme).unwrap()
}

fn text<T: std::str::FromStr>(value: &Value) -> T {
    value.as_str().and_then(|text| text.parse().ok()).expect("an offer has its addresses")
}

fn check_voucher(offered: &Enveloped<ChannelPayload>) -> bool {
    let payload = &offered.payload;
    let again: ChannelPayload = serde_json::from_value(json!(payload)).expect("what is stored can be read");
    assert_eq!(json!(again), json!(payload));
    let Ok(checked) = SANDBOX.1.check_voucher(offered, &charge()) else { return false };
    let (config, separator) = (Config::decode(&checked.terms.config).unwrap(), channel::separator(CHAIN_ID));
    assert_eq!(config.id(separator).0, checked.terms.id.0, "a claim names the channel that was charged");
    assert_eq!(checked.terms.signer, SIGNER, "nobody else has signed for these terms");
    assert_eq!(checked.signed.amount, Amount::new(payload.voucher.max_claimable_amount));
    assert_eq!(checked.deposit.is_some(), payload.kind == Kind::Deposit);
    assert!(checked.deposit.is_none_or(|deposit| deposit.amount >= Amount::new(1_000_000)));
    let is_ours = config.receiver.to_string() == offer(channel::SCHEME)["payTo"];
    assert!(payload.kind == Kind::Refund || (is_ours && config.withdraw_delay >= 86_400));
    true
}

fn check_permit(offered: &Enveloped<UptoPayload>) -> bool {
    let (runtime, service) = &*SANDBOX;
    let Ok(payment) = runtime.block_on(service.verify_permit(offered, &charge(), CallerId::MANY)) else {
        return false;
    };
    let permit = &offered.payload.permit2_authorization;
    assert_eq!((payment.id, payment.usd), (offered.payload.id(), Usd::micros(1000)));
    assert_eq!((&*payment.payer.address, permit.permitted.amount), (SIGNER, 1000));
    true
}

pub fn check(input: &[u8]) {
    is_taken_once_signed(input);
}

fn is_taken_once_signed(input: &[u8]) -> bool {
    match SchemePayload::decode(BASE64_STANDARD.encode(input).as_bytes()) {
        Ok(SchemePayload::Channel(mut offered)) => {
            check_voucher(&offered);
            let (terms, separator) = (offer(channel::SCHEME), channel::separator(CHAIN_ID));
            let ChannelPayload { channel_config: config, voucher, .. } = &mut offered.payload;
            config.payer_authorizer = SIGNER.parse().unwrap();
            config.receiver_authorizer = text(&terms["extra"]["receiverAuthorizer"]);
            if config.receiver.is_zero() {
                config.receiver = text(&terms["payTo"]);
            }
            *voucher = VoucherFields::new(
                SECRET.into(),
                separator,
                config.id(separator),
                voucher.max_claimable_amount,
            );
            check_voucher(&offered)
        }
        Ok(SchemePayload::Upto(mut offered)) => {
            check_permit(&offered);
            let (terms, mut permit) = (offer("upto"), offered.payload.permit2_authorization.clone());
            permit.from = SIGNER.parse().unwrap();
            permit.witness.to = text(&terms["payTo"]);
            permit.witness.facilitator = text(&terms["extra"]["facilitatorAddress"]);
            // The input's deadline counts from now.
            let now = tollmesh_core::time::Timestamp::now().seconds();
            permit.deadline = permit.deadline.saturating_add(now.try_into().unwrap());
            offered.payload = permit.signed(SECRET.into(), CHAIN_ID);
            check_permit(&offered)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_seeds_get_past_every_check() {
        for name in ["deposit", "refund", "upto", "voucher"] {
            let seed = std::fs::read(format!("{}/seeds/vouchers/{name}", env!("CARGO_MANIFEST_DIR")));
            assert!(super::is_taken_once_signed(&seed.unwrap()), "{name}");
        }
    }
}
