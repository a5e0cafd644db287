//! The request that goes to an upstream, and the caller's wishes about which node sends it.

pub mod headers;
mod steering;
mod upstream_url;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method};

pub use self::steering::{Steering, Trust};
pub use self::upstream_url::{Origin, Schemes, UpstreamUrl};
pub(crate) use self::upstream_url::{URL_BYTES_MAX, escape};

/// What is sent to an upstream.
#[derive(Clone)]
pub struct Outbound {
    pub method: Method,
    pub target: UpstreamUrl,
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
