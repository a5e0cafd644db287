//! A caller's request: read once at the edge into what is forwarded, how it is steered, and its key.

mod audience;
mod controls;
mod key;
mod multipart;
mod parse;
mod stored;
mod target_call;
#[cfg(test)]
mod tests;
mod unshared;

use std::sync::Arc;
use std::time::Duration;

pub use self::audience::Audience;
pub use self::controls::max_usd;
pub use self::parse::{Fields, refuse_misspelling};
pub use self::target_call::TargetCall;
use crate::digest::Digest;
use crate::key::{Idempotency, RequestKey};
use crate::money::Usd;
use crate::order::{RequestOrder, Service};
use crate::outbound::{Outbound, Steering};
use crate::reply::Selection;
use crate::targets::RouteMatch;

/// How long a reply is kept where nobody says.
pub const TTL_DEFAULT: Duration = Duration::from_secs(300);

/// One unit of work for an executor.
#[derive(Clone)]
pub struct Job {
    pub outbound: Outbound,
    pub steering: Steering,
    /// Present for a target's route.
    pub route_match: Option<Box<RouteMatch>>,
}

/// How a caller wants its reply written. All forms share one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyFormat {
    Plain,
    Verbose,
    /// The upstream's own status, headers and bytes, as they come.
    Stream,
    /// The same, once they have all come.
    Raw,
}

/// All that decides which stored reply a caller may have, and how it is written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LookupOptions {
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
    pub format: ReplyFormat,
    pub selection: Option<Arc<Selection>>,
}

/// A `POST /proxy`, or a call to a target.
#[derive(Clone)]
pub struct ProxyRequest {
    pub job: Job,
    pub options: LookupOptions,
    pub has_identity: bool,
    /// Whether its key is random, so that no other call can ever ask for its reply.
    pub is_one_off: bool,
    /// From `x-tollmesh-max-usd`: the most that the call may take from a balance.
    pub max_usd: Option<Usd>,
}

impl LookupOptions {
    /// `key` is the request's shared key, or its payer's own.
    pub fn order(&self, key: RequestKey) -> RequestOrder {
        RequestOrder {
            key,
            content: self.keyed_content().map(Box::new),
            ttl_millis: self.ttl.as_millis().try_into().unwrap_or(u32::MAX),
            safe: self.safe,
            service: self.service,
        }
    }
}
