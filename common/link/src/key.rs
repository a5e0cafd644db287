//! The keys by which nodes and coordinators know each other.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use k256::ecdsa::signature::{Signer, Verifier};
use k256::pkcs8::LineEnding;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::node::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    Ed25519,
    Secp256k1,
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ed25519 => "ed25519",
            Self::Secp256k1 => "secp256k1",
        })
    }
}

impl FromStr for Algorithm {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = |algorithm: &Self| algorithm.to_string().eq_ignore_ascii_case(text.trim());
        [Self::Ed25519, Self::Secp256k1].into_iter().find(named).ok_or("expected secp256k1 or ed25519")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey {
    algorithm: Algorithm,
    /// A secp256k1 point is compressed, so that a key has one spelling.
    bytes: Vec<u8>,
}

impl PublicKey {
    /// Reads what `openssl pkey -pubout` writes.
    pub fn from_pem(text: &str) -> Option<Self> {
        let der = pem_block(text, "PUBLIC KEY")?;
        let edwards = ed25519_dalek::VerifyingKey::from_public_key_der(&der).ok();
        edwards.and_then(|key| Self::ed25519(key.as_bytes())).or_else(|| {
            k256::PublicKey::from_public_key_der(&der).ok().map(|key| Self::secp256k1(&key.into()))
        })
    }

    /// A coordinator's key, as [`fmt::Display`] writes it.
    pub fn from_hex(text: &str) -> Option<Self> {
        Self::ed25519(&hex::decode(text.trim()).ok()?.try_into().ok()?)
    }

    fn ed25519(bytes: &[u8; 32]) -> Option<Self> {
        let key = ed25519_dalek::VerifyingKey::from_bytes(bytes).ok()?;
        (!key.is_weak()).then(|| Self { algorithm: Algorithm::Ed25519, bytes: bytes.to_vec() })
    }

    fn secp256k1(key: &k256::ecdsa::VerifyingKey) -> Self {
        Self { algorithm: Algorithm::Secp256k1, bytes: key.to_encoded_point(true).as_bytes().to_vec() }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Too short to stand for the key: whoever holds an id compares the whole key as well.
    pub fn node_id(&self) -> NodeId {
        let digest = Hasher::new("node id").part(&self.bytes).finish();
        NodeId(*digest.0.first_chunk().expect("a digest is longer than an id"))
    }

    pub(super) fn verifies(&self, digest: Digest, signature: &[u8]) -> bool {
        self.verifies_message(&digest.0, signature)
    }

    pub fn verifies_message(&self, message: &[u8], signature: &[u8]) -> bool {
        let verify = || match self.algorithm {
            Algorithm::Ed25519 => ed25519_dalek::VerifyingKey::try_from(&self.bytes[..])?
                .verify_strict(message, &ed25519_dalek::Signature::from_slice(signature)?),
            Algorithm::Secp256k1 => {
                let signature = k256::ecdsa::Signature::from_slice(signature)?;
                // OpenSSL writes either of a signature's two forms.
                let signature = signature.normalize_s().unwrap_or(signature);
                k256::ecdsa::VerifyingKey::from_sec1_bytes(&self.bytes)?.verify(message, &signature)
            }
        };
        verify().is_ok()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.bytes))
    }
}

#[derive(Clone)]
pub enum SecretKey {
    Ed25519(ed25519_dalek::SigningKey),
    Secp256k1(k256::ecdsa::SigningKey),
}

impl SecretKey {
    /// `seed` must be random.
    pub fn from_seed(algorithm: Algorithm, seed: [u8; 32]) -> Self {
        match algorithm {
            Algorithm::Ed25519 => Self::Ed25519(seed.into()),
            Algorithm::Secp256k1 => k256::ecdsa::SigningKey::from_slice(&seed).map_or_else(
                |_out_of_range| Self::from_seed(algorithm, Hasher::new("seed").part(seed).finish().0),
                Self::Secp256k1,
            ),
        }
    }

    /// Reads what `openssl genpkey` or `openssl ecparam -genkey` writes.
    pub fn from_pem(text: &str) -> Option<Self> {
        let Some(der) = pem_block(text, "PRIVATE KEY") else {
            let key = k256::SecretKey::from_sec1_der(&pem_block(text, "EC PRIVATE KEY")?).ok()?;
            return Some(Self::Secp256k1(key.into()));
        };
        let edwards = ed25519_dalek::SigningKey::from_pkcs8_der(&der).ok().map(Self::Ed25519);
        edwards.or_else(|| k256::ecdsa::SigningKey::from_pkcs8_der(&der).ok().map(Self::Secp256k1))
    }

    pub fn to_pem(&self) -> String {
        let pem = match self {
            // OpenSSL 3.0 cannot read the form that holds the public key too.
            Self::Ed25519(key) => {
                KeypairBytes { secret_key: key.to_bytes(), public_key: None }.to_pkcs8_pem(LineEnding::LF)
            }
            Self::Secp256k1(key) => key.to_pkcs8_pem(LineEnding::LF),
        };
        pem.expect("a key can be written").to_string()
    }

    pub fn public(&self) -> PublicKey {
        match self {
            Self::Ed25519(key) => {
                PublicKey { algorithm: Algorithm::Ed25519, bytes: key.verifying_key().as_bytes().to_vec() }
            }
            Self::Secp256k1(key) => PublicKey::secp256k1(key.verifying_key()),
        }
    }

    pub fn public_pem(&self) -> String {
        let pem = match self {
            Self::Ed25519(key) => key.verifying_key().to_public_key_pem(LineEnding::LF),
            Self::Secp256k1(key) => {
                k256::PublicKey::from(key.verifying_key()).to_public_key_pem(LineEnding::LF)
            }
        };
        pem.expect("a key can be written")
    }

    pub(super) fn sign(&self, digest: Digest) -> Vec<u8> {
        match self {
            Self::Ed25519(key) => key.sign(&digest.0).to_vec(),
            Self::Secp256k1(key) => Signer::<k256::ecdsa::Signature>::sign(key, &digest.0).to_vec(),
        }
    }
}

/// A block's bytes, however its lines were broken, joined or escaped on their way here.
fn pem_block(text: &str, label: &str) -> Option<Vec<u8>> {
    let (_, rest) = text.split_once(&format!("-----BEGIN {label}-----"))?;
    let (lines, _) = rest.split_once(&format!("-----END {label}-----"))?;
    let lines = lines.replace("\\r", "").replace("\\n", "");
    BASE64_STANDARD.decode(lines.split_whitespace().collect::<String>()).ok()
}
