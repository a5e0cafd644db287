//! Signing and checking EIP-712 messages, and the decimal strings in which x402 writes numbers.

use alloy::consensus::crypto::secp256k1::{recover_signer, sign_message};
use alloy::primitives::{Address, B256, Bytes, Signature, keccak256};
use alloy::sol_types::SolStruct;

/// What is signed for a message, in the domain that has this separator.
pub fn digest(separator: B256, message: &impl SolStruct) -> B256 {
    keccak256([b"\x19\x01", separator.as_slice(), message.eip712_hash_struct().as_slice()].concat())
}

/// `secret` must be a valid key.
pub fn sign(secret: B256, digest: B256) -> Bytes {
    sign_message(secret, digest).expect("keys are checked as they are read").as_bytes().into()
}

/// Whose key made a signature. Like the contracts, this takes only a low `s`, and a `v` of 27 or 28.
pub fn signer(signature: &[u8], digest: B256) -> Option<Address> {
    let signature =
        Signature::from_raw(signature).ok().filter(|_| matches!(signature.last(), Some(27 | 28)))?;
    recover_signer(&signature, digest).ok()
}

/// For `#[serde(with)]`. It writes a decimal string, and reads that, a hex string or a JSON number.
pub(crate) mod decimal {
    use std::fmt::Display;

    use alloy::primitives::U256;
    use serde::{Deserialize as _, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(number: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: TryFrom<U256>>(deserializer: D) -> Result<T, D::Error> {
        U256::deserialize(deserializer)?.try_into().map_err(|_| de::Error::custom("a number is too large"))
    }
}
