//! An EVM private key, whose file is 64 hex digits.

use alloy::primitives::{Address, B256};

use crate::key_text::KeyFile;

pub fn parse_key(secret: [u8; 32]) -> Result<KeyFile<B256>, String> {
    let key = k256::ecdsa::SigningKey::from_slice(&secret).map_err(|_| "is out of range for secp256k1")?;
    let address = Address::from_private_key(&key).to_checksum(None);
    Ok(KeyFile { key: secret.into(), address, file: format!("0x{}\n", hex::encode(secret)) })
}
