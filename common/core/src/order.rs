//! What the journal records about a request, and the number that its run is known by.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::key::RequestKey;

/// Runs are numbered in the order in which they begin. A balance has the number of the run that bought it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunId(pub u64);

impl RunId {
    /// It is above every id, and fits a signed column.
    pub const MAX: Self = Self(i64::MAX as u64);
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The request itself is never stored: whoever repeats it brings it again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestOrder {
    pub key: RequestKey,
    /// Present under an idempotency key.
    pub content: Option<Box<Digest>>,
    pub ttl_millis: u32,
    pub safe: bool,
    pub service: Service,
}

/// What a request's buyer is promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Service {
    /// That it is sent.
    Proxy,
    /// A whole answer under 400, or its money back.
    Target,
    /// That it is sent again and again, until a whole answer under 500 comes. It is never `Sent`: it stays
    /// `Paid`, for as long as that takes once it has connected.
    Resent,
}

impl RequestOrder {
    pub fn content(&self) -> Option<Digest> {
        self.content.as_deref().copied()
    }
}
