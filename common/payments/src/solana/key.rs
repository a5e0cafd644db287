//! A Solana key pair, whose file is the Solana CLI's JSON array.

use std::sync::Arc;

use ed25519_dalek::SigningKey;

use crate::key_text::KeyFile;

pub fn parse_key(bytes: &[u8]) -> Result<KeyFile<Arc<SigningKey>>, String> {
    // 32 bytes could be a seed, but also an address, which anyone would then know as our key.
    let pair =
        bytes.try_into().map_err(|_| format!("has {} bytes; a Solana key pair has 64", bytes.len()))?;
    let key = SigningKey::from_keypair_bytes(pair).map_err(|_| "is damaged: its two halves do not match")?;
    let address = bs58::encode(key.verifying_key()).into_string();
    Ok(KeyFile { key: Arc::new(key), address, file: format!("{}\n", crate::wire::to_json(&bytes)) })
}
