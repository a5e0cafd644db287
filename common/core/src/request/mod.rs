//! A caller's request: read once at the edge into what is forwarded, how it is steered, and its key.

mod audience;
mod booked;
mod controls;
pub mod headers;
mod kept;
mod key;
mod parse;
mod steering;
mod target;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method};

pub use self::audience::{Audience, Reuse};
pub use self::booked::TargetCall;
pub use self::controls::max_usd;
pub use self::key::{Idempotency, RequestKey, UrlKey};
pub use self::parse::{Fields, refuse_misspelling};
pub use self::steering::{Steering, Trust};
pub use self::target::{Origin, Schemes, Target};
use crate::digest::Digest;
use crate::money::Usd;
use crate::reply::Selection;
use crate::run::Service;
use crate::targets::Booking;

/// How long a reply is kept where nobody says.
pub const TTL_DEFAULT: Duration = Duration::from_secs(300);

/// What is sent to an upstream.
#[derive(Clone)]
pub struct Outbound {
    pub method: Method,
    pub target: Target,
    /// Sorted by name. Repeats keep their order.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: Bytes,
}

impl Outbound {
    /// A safe request may be sent again if its reply is lost. No other ever is.
    pub fn is_safe(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD | Method::OPTIONS)
    }
}

/// One unit of work for an executor.
#[derive(Clone)]
pub struct Job {
    pub outbound: Outbound,
    pub steering: Steering,
    /// Present for a target's route.
    pub booking: Option<Box<Booking>>,
}

/// How a caller wants its reply written. All forms share one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Plain,
    Verbose,
    /// The upstream's own status, headers and bytes, as they come.
    Stream,
    /// The same, once they have all come.
    Raw,
}

/// All that decides which stored reply a caller may have, and how it is written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wanted {
    /// The key that all callers of this request have in common. A payer's own key is derived from it.
    pub key: RequestKey,
    /// The key that the request would have without an idempotency key.
    pub content: Digest,
    pub audience: Audience,
    pub safe: bool,
    pub service: Service,
    pub idempotency: Option<Idempotency>,
    /// The oldest reply that this caller accepts, and how long one that it pays for is kept.
    pub ttl: Duration,
    pub form: Form,
    pub selection: Option<Arc<Selection>>,
}

/// A `POST /proxy`, or a call to a target.
#[derive(Clone)]
pub struct ProxyRequest {
    pub job: Job,
    pub wanted: Wanted,
    pub has_identity: bool,
    /// From `x-tollmesh-max-usd`: the most that the call may take from a balance.
    pub max_usd: Option<Usd>,
}

/// No message repeats a header's value or a URL's user info, which may be secrets.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// No body, or `{}`: how directories probe for a challenge.
    #[error("target_url is required")]
    Empty,
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("no target lists this method and route")]
    Unlisted,
    #[error("{0}")]
    Closed(String),
    #[error("the body is larger than the limit of {0} bytes")]
    TooLarge(u64),
}

fn invalid(message: impl Into<String>) -> RequestError {
    RequestError::Invalid(message.into())
}

/// A caller's word, made short and plain enough to quote in an error.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(60).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}
