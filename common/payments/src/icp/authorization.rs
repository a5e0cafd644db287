//! The payload of `@canister-software/x402-icp`.

use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use candid::Principal;
use ciborium::Value;
use ic_agent::Identity;
use k256::ecdsa::signature::Verifier as _;
use k256::pkcs8::DecodePublicKey as _;
use serde::{Serialize, Serializer};
use serde_json::json;
use sha3::{Digest as _, Sha3_256};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{PaymentId, Refusal, RefusalKind};
use tollmesh_core::time::Timestamp;

use super::address::address;
use crate::error::{wrong_amount, wrong_recipient};
use crate::wire::{AuthorizationFields, Scalar, field, from_base64};

/// Half of the time for which a ledger remembers a transfer; the other half is for asking again.
pub const LIFETIME_MAX: Duration = Duration::from_secs(12 * 3600);
const CBOR_DEPTH_MAX: usize = 8;

#[derive(Clone)]
pub struct Authorization {
    /// As the payer wrote them, since their text is what is signed.
    to: String,
    value: String,
    nonce: u64,
    expires_at: u64,
    /// In DER.
    public_key: Vec<u8>,
    signature: Vec<u8>,
    /// Why this is not the payer's own.
    signature_error: Option<&'static str>,
}

fn to_cbor<const N: usize>(entries: [(&str, Value); N]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let map = Value::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect());
    ciborium::into_writer(&map, &mut bytes).expect("a Vec takes any bytes");
    bytes
}

impl Authorization {
    pub fn parse(fields: &AuthorizationFields<'_>, signature: Option<Scalar<'_>>) -> Result<Self, String> {
        const NUMBER: &str = "a whole number";
        let (public_key, signature, has_more) =
            field("signature", signature, "base64url of a CBOR map with p and s", |text| {
                let cbor = from_base64(text.as_bytes())?;
                let map: Value =
                    ciborium::de::from_reader_with_recursion_limit(&cbor[..], CBOR_DEPTH_MAX).ok()?;
                let map = map.into_map().ok()?;
                let bytes =
                    |name| map.iter().find(|(key, _)| key.as_text() == Some(name))?.1.as_bytes().cloned();
                Some((bytes("p")?, bytes("s")?, map.len() > 2))
            })?;
        let mut authorization = Self {
            to: field("authorization.to", fields.to, "a principal", |text| {
                address(text).map(|_| text.to_owned())
            })?,
            value: field("authorization.value", fields.value, NUMBER, |text| {
                text.parse::<u128>().ok().map(|_| text.to_owned())
            })?,
            nonce: field("authorization.nonce", fields.nonce, NUMBER, |text| text.parse().ok())?,
            expires_at: field("authorization.expiresAt", fields.expires_at, NUMBER, |text| {
                text.parse().ok()
            })?,
            public_key,
            signature,
            signature_error: None,
        };
        authorization.signature_error = match has_more {
            true => Some("delegated identities are not accepted; sign with the account's own key"),
            false => authorization.verify().err(),
        };
        Ok(authorization)
    }

    pub fn new(
        payer: &dyn Identity,
        to: Principal,
        value: Amount,
        nonce: u64,
        expires_at: Timestamp,
    ) -> Result<Self, String> {
        let mut authorization = Self {
            to: to.to_text(),
            value: value.to_string(),
            nonce,
            expires_at: expires_at.millis(),
            public_key: Vec::new(),
            signature: Vec::new(),
            signature_error: None,
        };
        let signed = payer.sign_arbitrary(&authorization.digest())?;
        (authorization.public_key, authorization.signature) =
            signed.public_key.zip(signed.signature).ok_or("this identity cannot sign")?;
        Ok(authorization)
    }

    /// The keys are in the order of deterministic CBOR.
    fn digest(&self) -> [u8; 32] {
        let signed = to_cbor([
            ("to", self.to.as_str().into()),
            ("nonce", self.nonce.into()),
            ("value", self.value.as_str().into()),
            ("expiresAt", self.expires_at.into()),
        ]);
        Sha3_256::digest(signed).into()
    }

    fn verify(&self) -> Result<(), &'static str> {
        let digest = self.digest();
        let is_valid = if let Ok(key) = ed25519_dalek::VerifyingKey::from_public_key_der(&self.public_key) {
            let signature = ed25519_dalek::Signature::from_slice(&self.signature);
            signature.is_ok_and(|signature| key.verify_strict(&digest, &signature).is_ok())
        } else if let Ok(key) = k256::ecdsa::VerifyingKey::from_public_key_der(&self.public_key) {
            let signature = k256::ecdsa::Signature::from_slice(&self.signature);
            signature.is_ok_and(|signature| {
                key.verify(&digest, &signature.normalize_s().unwrap_or(signature)).is_ok()
            })
        } else {
            return Err("the payer's key is neither Ed25519 nor secp256k1");
        };
        if is_valid { Ok(()) } else { Err("the signature is not the payer's") }
    }

    pub fn amount(&self) -> Option<Amount> {
        self.value.parse().ok().map(Amount::new)
    }

    pub fn payer(&self) -> Principal {
        Principal::self_authenticating(&self.public_key)
    }

    /// A nonce here is only the payer's clock, and the signature never becomes public. So a payment
    /// has its payer's id only if it is truly signed; a guess gets an id that nothing is filed under.
    pub fn id(&self) -> PaymentId {
        let kind: &[u8] = if self.signature_error.is_none() { b"icp" } else { b"icp, not signed" };
        PaymentId::of(&[kind, self.payer().as_slice(), &self.nonce.to_be_bytes()])
    }

    pub fn expires(&self) -> Timestamp {
        Timestamp::from_millis(self.expires_at)
    }

    pub fn check(&self, pay_to: &str, amount: Amount) -> Result<String, Refusal> {
        if let Some(signature_error) = self.signature_error {
            return Err(RefusalKind::BadSignature.because(signature_error));
        }
        if address(&self.to) != address(pay_to) {
            return Err(wrong_recipient(self.to.trim(), pay_to));
        }
        if self.value.parse() != Ok(amount.units()) {
            return Err(wrong_amount(&self.value, amount));
        }
        Ok(self.payer().to_text())
    }

    pub fn check_time(&self, now: Timestamp) -> Result<(), Refusal> {
        if self.expires() <= now {
            return Err(Refusal::expired(format!(
                "expiresAt is {}, and the time is {}",
                self.expires_at,
                now.millis()
            )));
        }
        if self.expires() > now + LIFETIME_MAX {
            return Err(format!(
                "the payment's expiresAt is more than {} hours ahead",
                LIFETIME_MAX.as_secs() / 3600
            )
            .into());
        }
        Ok(())
    }
}

impl Serialize for Authorization {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let signature = to_cbor([("p", self.public_key[..].into()), ("s", self.signature[..].into())]);
        json!({
            "signature": URL_SAFE_NO_PAD.encode(signature),
            "authorization": {"to": self.to, "value": self.value, "expiresAt": self.expires_at, "nonce": self.nonce},
        })
        .serialize(serializer)
    }
}
