//! Encrypts the secrets that the server must be able to use again, under a key that is in no store and no backup.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::Context;
use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use serde::{Deserialize, Serialize};
use tollmesh_program::private_file;

use crate::ids::random_hex;

/// A nonce and a ciphertext, in hex.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sealed(String);

pub struct SealingKey(RandomizedNonceKey);

impl SealingKey {
    pub fn load_or_create(path: &Path) -> anyhow::Result<Self> {
        if !path.exists() {
            create(path).with_context(|| format!("{} cannot be created", path.display()))?;
        }
        let text = fs::read_to_string(path).with_context(|| format!("{} cannot be read", path.display()))?;
        let key =
            hex::decode(text.trim()).ok().and_then(|key| RandomizedNonceKey::new(&AES_256_GCM, &key).ok());
        key.map(Self).with_context(|| format!("{} must hold 64 hex digits", path.display()))
    }

    /// The result opens only for the same `owner`, so a row that is copied to another is useless.
    pub fn seal(&self, secret: &str, owner: &str) -> Sealed {
        let mut bytes = secret.as_bytes().to_vec();
        let nonce = self
            .0
            .seal_in_place_append_tag(Aad::from(owner), &mut bytes)
            .expect("a short text can be sealed");
        Sealed(hex::encode(nonce.as_ref()) + &hex::encode(bytes))
    }

    /// Returns `None` if `sealed` was made with another key.
    pub fn open(&self, sealed: &Sealed, owner: &str) -> Option<String> {
        let mut bytes = hex::decode(&sealed.0).ok()?;
        let (nonce, ciphertext) = bytes.split_at_mut_checked(NONCE_LEN)?;
        let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
        String::from_utf8(self.0.open_in_place(nonce, Aad::from(owner), ciphertext).ok()?.to_vec()).ok()
    }
}

/// Writes the key under another name and then renames it, so that a crash leaves a whole key or none.
fn create(path: &Path) -> std::io::Result<()> {
    let draft = path.with_extension("draft");
    let mut file = private_file::options().create(true).truncate(true).open(&draft)?;
    writeln!(file, "{}", random_hex::<32>())?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
        .sync_all()
}
