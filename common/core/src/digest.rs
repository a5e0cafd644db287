//! SHA-256 over length-prefixed parts, so that no two lists of parts share an input.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

/// Randomly seeded like the standard map, and several times quicker to hash for.
pub type FastMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

// Half of a digest tells digests apart as well as all of it, at half the hashing.
impl std::hash::Hash for Digest {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0[..16]);
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone)]
pub struct Hasher(Sha256);

impl Hasher {
    /// `purpose` keeps digests of different kinds of thing apart.
    pub fn new(purpose: &str) -> Self {
        let mut hasher = Self(Sha256::new());
        hasher.part(purpose);
        hasher
    }

    pub fn part(&mut self, part: impl AsRef<[u8]>) -> &mut Self {
        let part = part.as_ref();
        self.count(part.len());
        self.0.update(part);
        self
    }

    /// Written as LEB128, which lets most requests fit two SHA-256 blocks.
    pub fn count(&mut self, mut count: usize) -> &mut Self {
        while count >= 0x80 {
            self.0.update([count as u8 | 0x80]);
            count >>= 7;
        }
        self.0.update([count as u8]);
        self
    }

    pub fn finish(&mut self) -> Digest {
        Digest(self.0.finalize_reset().into())
    }
}
