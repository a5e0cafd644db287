//! Keys and their files. A file's form says which family its key is for, so no file is two keys.

use std::fmt;
use std::fs;
use std::io::{self, Write as _};
use std::path::Path;
use std::sync::Arc;

use alloy::primitives::{Address, B256};
use ed25519_dalek::SigningKey;
use ic_agent::Identity;
use ic_agent::identity::{BasicIdentity, Secp256k1Identity};

use crate::network::Family;
use crate::wire::{from_base64, to_base64};
use crate::{evm, key_text, private_file};

/// PKCS#8 up to an Ed25519 seed.
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const ED25519_OID: &[u8] = b"\x06\x03\x2b\x65\x70";
const SECP256K1_OID: &[u8] = b"\x06\x05\x2b\x81\x04\x00\x0a";

/// Why a key cannot be used. It never quotes the key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(String);

#[derive(Clone)]
pub(crate) enum Key {
    Evm(B256),
    Solana(Arc<SigningKey>),
    Icp(Arc<dyn Identity>),
}

/// One private key.
#[derive(Clone)]
pub struct Wallet {
    pub(crate) key: Key,
    address: String,
    /// The key in its family's usual form.
    file: String,
}

impl Wallet {
    /// A new random key, held only in memory until it is saved.
    pub fn generate(family: Family) -> Self {
        loop {
            let seed: [u8; 32] = rand::random();
            let wallet = match family {
                Family::Evm => Self::evm(seed),
                Family::Solana => Self::solana(&SigningKey::from_bytes(&seed).to_keypair_bytes()),
                Family::Icp => Self::icp(&pem("PRIVATE KEY", &[ED25519_PKCS8, &seed].concat())),
            };
            // One seed in 2^128 is no secp256k1 key.
            if let Ok(wallet) = wallet {
                return wallet;
            }
        }
    }

    /// Reads hex (EVM), a JSON array or base58 of 64 bytes (Solana), or a PKCS#8 or SEC1 PEM (ICP).
    pub fn parse(file: &[u8]) -> Result<Self, KeyError> {
        let wallet = key_text::decode(file).and_then(|text| Self::from_text(&text));
        wallet.map_err(|reason| KeyError(format!("the key {reason}")))
    }

    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let wallet = key_text::read(path).and_then(|text| Self::from_text(&text));
        wallet.map_err(|reason| KeyError(format!("the key file {} {reason}", path.display())))
    }

    /// Writes a new file that only its owner can read. It never replaces one.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        if let Some(folder) = path.parent() {
            private_file::create_folders(folder)?;
        }
        let mut file = private_file::options().create_new(true).open(path)?;
        let written = file.write_all(self.file.as_bytes()).and_then(|()| file.sync_all());
        // Half a key would only stand in the way of the next try.
        written.inspect_err(|_| drop(fs::remove_file(path)))
    }

    pub fn family(&self) -> Family {
        match self.key {
            Key::Evm(_) => Family::Evm,
            Key::Solana(_) => Family::Solana,
            Key::Icp(_) => Family::Icp,
        }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    fn from_text(text: &str) -> Result<Self, String> {
        if text.contains("-----BEGIN") {
            return Self::icp(text);
        }
        if text.starts_with('[') {
            let bytes: Vec<u8> = serde_json::from_str(text).map_err(|_| "is not a JSON array of bytes")?;
            return Self::solana(&bytes);
        }
        let text = text.trim_matches(['"', '\'']);
        let digits = evm::hex_digits(text).unwrap_or(text);
        if digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            let wrong = || format!("has {} hex digits; an EVM private key has 64", digits.len());
            return Self::evm(evm::fixed_hex(digits).ok_or_else(wrong)?);
        }
        match bs58::decode(text).into_vec() {
            Ok(bytes) => Self::solana(&bytes),
            Err(_) => {
                Err("is not one private key; expected hex (EVM), a JSON array or base58 (Solana), or a PEM \
                           (ICP). Seed phrases and encrypted keystores are not read"
                    .to_owned())
            }
        }
    }

    fn evm(secret: [u8; 32]) -> Result<Self, String> {
        let key =
            k256::ecdsa::SigningKey::from_slice(&secret).map_err(|_| "is out of range for secp256k1")?;
        let address = Address::from_private_key(&key).to_checksum(None);
        Ok(Self { key: Key::Evm(secret.into()), address, file: format!("0x{}\n", hex::encode(secret)) })
    }

    fn solana(bytes: &[u8]) -> Result<Self, String> {
        // 32 bytes could be a seed, but also an address, which anyone would then know as our key.
        let pair =
            bytes.try_into().map_err(|_| format!("has {} bytes; a Solana key pair has 64", bytes.len()))?;
        let key =
            SigningKey::from_keypair_bytes(pair).map_err(|_| "is damaged: its two halves do not match")?;
        let address = bs58::encode(key.verifying_key()).into_string();
        Ok(Self {
            key: Key::Solana(Arc::new(key)),
            address,
            file: format!("{}\n", crate::wire::to_json(&bytes)),
        })
    }

    fn icp(text: &str) -> Result<Self, String> {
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
        let names =
            |oid: &[u8]| blocks.iter().any(|(_, der)| der.windows(oid.len()).any(|bytes| bytes == oid));
        let key = pem(label, der);
        let identity: Arc<dyn Identity> = if names(SECP256K1_OID) {
            Arc::new(Secp256k1Identity::from_pem(&key).map_err(|_| DAMAGED)?)
        } else if names(ED25519_OID) && der.len() >= ED25519_PKCS8.len() + 32 {
            Arc::new(BasicIdentity::from_pem(&key).map_err(|_| DAMAGED)?)
        } else {
            return Err("is neither an Ed25519 nor a secp256k1 key".to_owned());
        };
        let file = blocks.iter().map(|(label, der)| pem(label, der)).collect();
        Ok(Self { address: identity.sender()?.to_text(), key: Key::Icp(identity), file })
    }
}

fn pem(label: &str, der: &[u8]) -> String {
    let lines: String = der.chunks(48).map(|line| to_base64(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}

impl fmt::Debug for Wallet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wallet").field("address", &self.address).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use k256::pkcs8::{EncodePrivateKey as _, LineEnding};

    use super::*;

    fn address(file: impl AsRef<[u8]>) -> Result<String, KeyError> {
        Wallet::parse(file.as_ref()).map(|wallet| wallet.address)
    }

    #[test]
    fn a_key_is_the_same_key_however_it_was_saved() {
        for family in Family::ALL {
            let Wallet { address: expected, file, .. } = Wallet::generate(family);
            let utf16 =
                format!("\u{feff}{file}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
            assert_eq!(address(utf16).as_ref(), Ok(&expected));
            let mut spellings = vec![
                format!("\u{feff}{file}"),
                file.replace('\n', "\r\n"),
                file.replace('\n', "  \n\n"),
                format!("  {}", file.trim()),
            ];
            spellings.extend(match family {
                Family::Evm => {
                    vec![file.to_uppercase(), file[2..].to_owned(), format!("\"{}\"", file.trim())]
                }
                Family::Solana => {
                    let bytes: Vec<u8> = serde_json::from_str(&file).unwrap();
                    vec![file.replace(',', ",\n  "), bs58::encode(bytes).into_string()]
                }
                Family::Icp => vec![file.replace('\n', "\\n"), file.replace('\n', " ")],
            });
            for spelling in spellings {
                assert_eq!(address(&spelling).as_ref(), Ok(&expected), "{spelling}");
            }
        }
    }

    #[test]
    fn sec1_and_pkcs8_give_one_principal() {
        let key = k256::SecretKey::from_slice(&[7; 32]).unwrap();
        let expected = Secp256k1Identity::from_private_key(key.clone()).sender().unwrap().to_text();
        let with_parameters = pem("EC PARAMETERS", SECP256K1_OID) + &key.to_sec1_pem(LineEnding::LF).unwrap();
        assert_eq!(address(with_parameters).as_ref(), Ok(&expected));
        assert_eq!(address(key.to_pkcs8_pem(LineEnding::CRLF).unwrap().as_bytes()), Ok(expected));
    }

    #[test]
    fn what_is_not_one_key_is_refused_and_never_quoted() {
        let [evm, solana, icp] = Family::ALL.map(Wallet::generate);
        let p256 = p256::SecretKey::from_slice(&[7; 32]).unwrap();
        let cases = [
            (String::new(), "is empty"),
            (evm.address.clone(), "has 40 hex digits"),
            (evm.file[..65].to_owned(), "has 63 hex digits"),
            (evm.file.repeat(2), "is not one private key"),
            ("0".repeat(64), "out of range"),
            (solana.address.clone(), "has 32 bytes"),
            (crate::wire::to_json(&[9u8; 64].to_vec()), "halves do not match"),
            (icp.file.repeat(2), "holds 2"),
            (icp.file[..60].to_owned(), "damaged"),
            (icp.file.replace("PRIVATE", "ENCRYPTED PRIVATE"), "holds 0"),
            (p256.to_sec1_pem(LineEnding::LF).unwrap().to_string(), "neither"),
            (p256.to_pkcs8_pem(LineEnding::LF).unwrap().to_string(), "neither"),
        ];
        for (file, expected) in cases {
            let error = address(&file).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
            assert!(file.len() < 30 || !error.contains(&file[10..30]), "{error}");
        }
    }
}
