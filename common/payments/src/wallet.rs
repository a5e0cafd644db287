//! Keys and their files. A file's form says which family its key is for, so no file is two keys.

use std::io::{self, Write as _};
use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs};

use tollmesh_program::private_file;

use crate::key_text::{self, KeyFile, KeyForm};
use crate::network::Family;
#[cfg(feature = "evm")]
use {crate::evm, alloy::primitives::B256};
#[cfg(feature = "icp")]
use {crate::icp, ic_agent::Identity};
#[cfg(feature = "solana")]
use {crate::solana, ed25519_dalek::SigningKey};

/// Why a key cannot be used. It never quotes the key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(String);

#[derive(Clone)]
pub enum Key {
    #[cfg(feature = "evm")]
    Evm(B256),
    #[cfg(feature = "solana")]
    Solana(Arc<SigningKey>),
    #[cfg(feature = "icp")]
    Icp(Arc<dyn Identity>),
}

/// One private key.
#[derive(Clone)]
pub struct Wallet {
    #[doc(hidden)]
    pub key: Key,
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
                #[cfg(feature = "evm")]
                Family::Evm => evm::key::parse_key(seed).map(|it| Self::new(it, Key::Evm)),
                #[cfg(feature = "solana")]
                Family::Solana => solana::key::parse_key(&SigningKey::from_bytes(&seed).to_keypair_bytes())
                    .map(|it| Self::new(it, Key::Solana)),
                #[cfg(feature = "icp")]
                Family::Icp => icp::key::key_from_seed(seed).map(|it| Self::new(it, Key::Icp)),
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
            #[cfg(feature = "evm")]
            Key::Evm(_) => Family::Evm,
            #[cfg(feature = "solana")]
            Key::Solana(_) => Family::Solana,
            #[cfg(feature = "icp")]
            Key::Icp(_) => Family::Icp,
        }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    fn new<K>(read: KeyFile<K>, variant: fn(K) -> Key) -> Self {
        Self { key: variant(read.key), address: read.address, file: read.file }
    }

    fn from_text(text: &str) -> Result<Self, String> {
        match KeyForm::of(text)? {
            #[cfg(feature = "evm")]
            KeyForm::Hex(secret) => evm::key::parse_key(secret).map(|it| Self::new(it, Key::Evm)),
            #[cfg(feature = "solana")]
            KeyForm::Bytes(pair) => solana::key::parse_key(&pair).map(|it| Self::new(it, Key::Solana)),
            #[cfg(feature = "icp")]
            KeyForm::Pem => icp::key::parse_key(text).map(|it| Self::new(it, Key::Icp)),
            #[cfg(not(all(feature = "evm", feature = "solana", feature = "icp")))]
            _ => Err("is for a chain whose feature of tollmesh-payments is off".to_owned()),
        }
    }
}

impl fmt::Debug for Wallet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wallet").field("address", &self.address).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use k256::pkcs8::{EncodePrivateKey as _, LineEnding};

    use ic_agent::identity::Secp256k1Identity;

    use super::*;
    use crate::icp::key::{SECP256K1_OID, pem};

    fn address(file: impl AsRef<[u8]>) -> Result<String, KeyError> {
        Wallet::parse(file.as_ref()).map(|wallet| wallet.address)
    }

    #[test]
    fn a_key_is_the_same_key_however_it_was_saved() {
        for &family in Family::ALL {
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
        let [evm, solana, icp] = [Family::Evm, Family::Solana, Family::Icp].map(Wallet::generate);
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
