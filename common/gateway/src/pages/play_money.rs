//! Signs a sandbox's payments for our pages, since a browser has no secp256k1 of its own.
//!
//! The page makes the key and keeps it, so that the wallet which bought a balance can top it up. It asks in a header
//! of the challenged call, because on a target's own host no path is ours.

use http::{HeaderName, HeaderValue};
use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::evm::{self, Authorization, Domain};
use tollmesh_payments::wallet::Wallet;
use tollmesh_payments::wire;

pub(super) const WALLET: HeaderName = HeaderName::from_static("x-tollmesh-play-wallet");
pub(super) const PAYMENT: HeaderName = HeaderName::from_static("x-tollmesh-play-payment");

/// A value for `PAYMENT-SIGNATURE`. `None` unless the offer is on an EVM network, and the key is 64 hex digits.
pub(super) fn sign(offer: &Value, key: &HeaderValue) -> Option<HeaderValue> {
    let text = |pointer| offer.pointer(pointer)?.as_str();
    let domain =
        Domain::new(text("/network")?, text("/asset")?, text("/extra/name")?, text("/extra/version")?)?;
    let mut secret = [0; 32];
    hex::decode_to_slice(key.as_bytes(), &mut secret).ok()?;
    let wallet = Wallet::parse(&[b"0x", key.as_bytes()].concat()).ok()?;
    let authorization = Authorization {
        from: evm::address(wallet.address())?,
        to: evm::address(text("/payTo")?)?,
        value: text("/amount")?.parse().ok()?,
        valid_after: Default::default(),
        valid_before: (Timestamp::now().seconds() + wire::PAYMENT_SECONDS).try_into().ok()?,
        nonce: rand::random::<[u8; 32]>().into(),
        signature: Default::default(),
    };
    let payload = authorization.signed(secret.into(), &domain);
    Some(wire::to_header(&json!({"x402Version": 2, "accepted": offer, "payload": payload})))
}
