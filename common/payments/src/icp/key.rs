//! An ICP identity, whose file is a PKCS#8 or SEC1 PEM.

use std::sync::Arc;

use ic_agent::Identity;
use ic_agent::identity::{BasicIdentity, Secp256k1Identity};

use crate::key_text::KeyFile;
use crate::wire::{from_base64, to_base64};

/// PKCS#8 up to an Ed25519 seed.
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const ED25519_OID: &[u8] = b"\x06\x03\x2b\x65\x70";
pub(crate) const SECP256K1_OID: &[u8] = b"\x06\x05\x2b\x81\x04\x00\x0a";

pub fn parse_key(text: &str) -> Result<KeyFile<Arc<dyn Identity>>, String> {
    const DAMAGED: &str = "is a damaged or encrypted PEM";
    // A PEM that went through an environment variable has its line breaks spelt out.
    let text = text.replace("\\r", "").replace("\\n", "\n");
    let mut blocks = Vec::new();
    for block in text.split("-----BEGIN ").skip(1) {
        let (label, rest) = block.split_once("-----").ok_or(DAMAGED)?;
        let body: String = rest.split_once("-----END ").ok_or(DAMAGED)?.0.split_whitespace().collect();
        blocks.push((label, from_base64(body.as_bytes()).ok_or(DAMAGED)?));
    }
    let keys: Vec<_> =
        blocks.iter().filter(|(label, _)| matches!(*label, "PRIVATE KEY" | "EC PRIVATE KEY")).collect();
    let [(label, der)] = keys[..] else {
        return Err(format!("holds {} unencrypted private keys; expected one", keys.len()));
    };
    // The curve must be named, or a P-256 key would be read as another key on secp256k1.
    let names = |oid: &[u8]| blocks.iter().any(|(_, der)| der.windows(oid.len()).any(|bytes| bytes == oid));
    let key = pem(label, der);
    let identity: Arc<dyn Identity> = if names(SECP256K1_OID) {
        Arc::new(Secp256k1Identity::from_pem(&key).map_err(|_| DAMAGED)?)
    } else if names(ED25519_OID) && der.len() >= ED25519_PKCS8.len() + 32 {
        Arc::new(BasicIdentity::from_pem(&key).map_err(|_| DAMAGED)?)
    } else {
        return Err("is neither an Ed25519 nor a secp256k1 key".to_owned());
    };
    let file = blocks.iter().map(|(label, der)| pem(label, der)).collect();
    Ok(KeyFile { address: identity.sender()?.to_text(), key: identity, file })
}

pub fn key_from_seed(seed: [u8; 32]) -> Result<KeyFile<Arc<dyn Identity>>, String> {
    parse_key(&pem("PRIVATE KEY", &[ED25519_PKCS8, &seed].concat()))
}

pub(crate) fn pem(label: &str, der: &[u8]) -> String {
    let lines: String = der.chunks(48).map(|line| to_base64(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}
