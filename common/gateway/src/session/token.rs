//! What a token stands for, as the journal keeps it: a line of terms, then a relay's target, sealed.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use bytes::Bytes;
use tollmesh_core::digest::Hasher;
use tollmesh_core::session::Terms;
use tollmesh_store::Journal;

pub(super) struct TokenTerms {
    pub terms: Terms,
    /// As its buyer wrote it, so it may hold a password or an API key.
    pub target: Option<String>,
}

impl TokenTerms {
    /// The same terms give the same bytes, which is how a repeated purchase is recognised.
    pub fn encode(&self, journal: &Journal) -> Bytes {
        let mut sealed = Vec::new();
        if let Some(target) = &self.target {
            sealed.extend_from_slice(target.as_bytes());
            let done = key(journal).seal_in_place_append_tag(nonce(), Aad::empty(), &mut sealed);
            done.expect("a URL is short enough to seal");
        }
        [format!("{}\n", self.terms).into_bytes(), sealed].concat().into()
    }

    pub fn decode(bytes: &[u8], journal: &Journal) -> Option<Self> {
        let (line, sealed) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')? + 1);
        let terms = Terms::decode(str::from_utf8(line).ok()?.trim_end())?;
        if sealed.is_empty() {
            return Some(Self { terms, target: None });
        }
        let mut sealed = sealed.to_vec();
        let target = key(journal).open_in_place(nonce(), Aad::empty(), &mut sealed).ok()?;
        Some(Self { terms, target: Some(str::from_utf8(target).ok()?.to_owned()) })
    }
}

fn key(journal: &Journal) -> LessSafeKey {
    let key = Hasher::new("relay target").part(journal.server_key()).finish();
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM_SIV, &key.0).expect("a digest is as long as a key"))
}

/// Under GCM-SIV, a repeated nonce shows only that two targets are the same.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
