//! The digests by which requests and their URLs are recognised. `request::key` computes them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestKey(pub Digest);

impl RequestKey {
    /// The half of the key that a request's shared key and all its payers' own keys have in common.
    pub fn family(&self) -> [u8; 16] {
        *self.0.0.last_chunk().expect("a digest has 32 bytes")
    }
}

impl fmt::Display for RequestKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a URL, whatever the method, headers and body with which it is asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UrlKey(pub [u8; 16]);

/// A request under an idempotency key, which stands in its [`RequestKey`] for its headers and body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Idempotency {
    /// The key that the request would have without one.
    pub content: Digest,
    /// Whether the first request's reply will do even if that request was different.
    pub takes_first: bool,
}

impl Idempotency {
    /// Whether this request misuses a key that was first used for `content`.
    pub fn conflicts_with(&self, content: Option<Digest>) -> bool {
        !self.takes_first && content != Some(self.content)
    }
}
