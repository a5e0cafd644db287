//! An EIP-3009 `TransferWithAuthorization` and its signature.

use alloy::consensus::crypto::secp256k1::recover_signer;
use alloy::primitives::{Address, B256, Bytes, Signature, U256};
use alloy::sol_types::eip712_domain;
use serde::{Serialize, Serializer};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{PaymentId, Refusal, RefusalKind};
use tollmesh_core::time::Timestamp;

use super::address::{address, chain_id, fixed_hex, hex_digits};
use super::contracts::TransferWithAuthorization;
use super::typed_data;
use crate::error::{wrong_amount, wrong_recipient};
use crate::wire::{AuthorizationFields, Scalar, field};

pub fn bad_signature() -> Refusal {
    RefusalKind::BadSignature.because("the signature is not the payer's, or is for another token or chain")
}

/// A token's EIP-712 domain.
#[derive(Clone, Copy)]
pub struct Domain {
    pub chain_id: u64,
    pub token: Address,
    pub separator: B256,
}

impl Domain {
    pub fn new(network: &str, token: &str, name: &str, version: &str) -> Option<Self> {
        let (chain_id, token) = (chain_id(network)?, address(token)?);
        let domain = eip712_domain! {
            name: name.to_owned(),
            version: version.to_owned(),
            chain_id: chain_id,
            verifying_contract: token,
        };
        Some(Self { chain_id, token, separator: domain.separator() })
    }
}

#[derive(Clone)]
pub struct Authorization {
    pub from: Address,
    pub to: Address,
    pub value: U256,
    pub valid_after: U256,
    pub valid_before: U256,
    pub nonce: B256,
    pub signature: Bytes,
}

fn number(text: &str) -> Option<U256> {
    let (digits, radix) = hex_digits(text).map_or((text, 10), |digits| (digits, 16));
    let is_number = !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    is_number.then(|| U256::from_str_radix(digits, radix.into()).ok())?
}

impl Authorization {
    pub fn parse(fields: &AuthorizationFields<'_>, signature: Option<Scalar<'_>>) -> Result<Self, String> {
        const NUMBER: &str = "a whole number below 2^256";
        // Some signers leave out the 0x.
        fn digits(text: &str) -> &str {
            hex_digits(text).unwrap_or(text)
        }
        Ok(Self {
            from: field("authorization.from", fields.from, "an EVM address", address)?,
            to: field("authorization.to", fields.to, "an EVM address", address)?,
            value: field("authorization.value", fields.value, NUMBER, number)?,
            valid_after: field("authorization.validAfter", fields.valid_after, NUMBER, number)?,
            valid_before: field("authorization.validBefore", fields.valid_before, NUMBER, number)?,
            nonce: field("authorization.nonce", fields.nonce, "32 bytes in hex", |text| {
                fixed_hex::<32>(digits(text)).map(B256::from)
            })?,
            signature: field("signature", signature, "hex", |text| hex::decode(digits(text)).ok())?.into(),
        })
    }

    /// Replaces the signature by that of `secret`, which must be a valid key.
    #[must_use]
    pub fn signed(mut self, secret: B256, domain: &Domain) -> Self {
        self.signature = typed_data::sign(secret, self.digest(domain));
        self
    }

    /// The token lets a payer use a nonce once, whatever else is signed with it.
    pub fn id(&self) -> PaymentId {
        PaymentId::of(&[b"evm", self.from.as_slice(), self.nonce.as_slice()])
    }

    pub fn expires(&self) -> Timestamp {
        Timestamp::from_millis(self.valid_before.saturating_to::<u64>().saturating_mul(1000))
    }

    pub fn check(&self, pay_to: &str, amount: Amount) -> Result<String, Refusal> {
        if address(pay_to) != Some(self.to) {
            return Err(wrong_recipient(self.to, pay_to));
        }
        if self.value != U256::from(amount.units()) {
            return Err(wrong_amount(self.value, amount));
        }
        Ok(self.from.to_checksum(None))
    }

    /// It must be valid at `now`, and still at `until`; both in seconds.
    pub fn check_time(&self, now: u64, until: u64) -> Result<(), Refusal> {
        if self.valid_before <= U256::from(until) {
            return Err(Refusal::expired(format!(
                "validBefore is {}, and must be after {until}",
                self.valid_before
            )));
        }
        if self.valid_after > U256::from(now) {
            return Err(RefusalKind::NotYetValid.because(format!(
                "the payment is not yet valid: validAfter is {}, and the time is {now}",
                self.valid_after
            )));
        }
        Ok(())
    }

    pub fn digest(&self, domain: &Domain) -> B256 {
        let message = TransferWithAuthorization {
            from: self.from,
            to: self.to,
            value: self.value,
            validAfter: self.valid_after,
            validBefore: self.valid_before,
            nonce: self.nonce,
        };
        typed_data::digest(domain.separator, &message)
    }

    /// `signature` as ECDSA, if the payer's own key made it. Like the token, this refuses a high `s`.
    pub fn payers_signature(&self, signature: &[u8], domain: &Domain) -> Option<Signature> {
        let signature = matches!(signature.last(), Some(0 | 1 | 27 | 28))
            .then(|| Signature::from_raw(signature).ok())??;
        (recover_signer(&signature, self.digest(domain)).ok()? == self.from).then_some(signature)
    }

    pub fn is_signed_by_payer(&self, domain: &Domain) -> bool {
        self.payers_signature(&self.signature, domain).is_some()
    }
}

impl Serialize for Authorization {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Payload<'a> {
            signature: &'a Bytes,
            authorization: Fields<'a>,
        }
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Fields<'a> {
            from: &'a str,
            to: &'a str,
            value: String,
            valid_after: String,
            valid_before: String,
            nonce: B256,
        }
        let (from, to) = (self.from.to_checksum_buffer(None), self.to.to_checksum_buffer(None));
        let authorization = Fields {
            from: from.as_str(),
            to: to.as_str(),
            value: self.value.to_string(),
            valid_after: self.valid_after.to_string(),
            valid_before: self.valid_before.to_string(),
            nonce: self.nonce,
        };
        Payload { signature: &self.signature, authorization }.serialize(serializer)
    }
}
