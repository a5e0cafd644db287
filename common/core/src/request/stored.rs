//! An idempotent route's request, as it waits in the journal. This is a stored format.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method};
use serde::{Deserialize, Serialize};

use super::{Audience, Job, LookupOptions, ProxyRequest, ReplyFormat};
use crate::key::Idempotency;
use crate::money::Usd;
use crate::order::RequestOrder;
use crate::outbound::{Outbound, Steering};
use crate::targets::Catalog;

/// The target is named, not copied, so that no credential is stored and a new base URL applies.
#[derive(Serialize, Deserialize)]
struct StoredRequest<'a> {
    target: &'a str,
    method: &'a str,
    path: &'a str,
    query: Option<&'a str>,
    price: Usd,
    #[serde(borrow)]
    headers: Vec<(&'a str, &'a [u8])>,
    body: &'a [u8],
}

impl ProxyRequest {
    /// Empty unless it is for a target.
    pub fn to_stored(&self) -> Vec<u8> {
        let Job { outbound, route_match: Some(route_match), .. } = &self.job else { return Vec::new() };
        let stored = StoredRequest {
            target: &route_match.target.name,
            method: outbound.method.as_str(),
            path: &route_match.path,
            query: outbound.target.path.query(),
            price: route_match.price,
            headers: outbound.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect(),
            body: &outbound.body,
        };
        postcard::to_stdvec(&stored).expect("our own types can be written to memory")
    }

    pub fn stored_price(row: &[u8]) -> Option<Usd> {
        postcard::from_bytes::<StoredRequest<'_>>(row).ok().map(|stored| stored.price)
    }

    /// The request of `order`, if `catalog` still has its route, and that is still idempotent.
    pub fn from_stored(catalog: &Catalog, order: &RequestOrder, row: &Bytes) -> Option<Self> {
        let stored: StoredRequest<'_> = postcard::from_bytes(row).ok()?;
        let method = Method::try_from(stored.method).ok()?;
        let route_match = catalog.by_name(stored.target, &method, stored.path).ok();
        let mut route_match = route_match.filter(|route_match| route_match.route().idempotent)?;
        route_match.price = stored.price;
        let header = |(name, value): &(&str, &[u8])| {
            Some((HeaderName::try_from(*name).ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        let headers = stored.headers.iter().map(header).collect::<Option<_>>()?;
        let target = super::target_call::url_of(&route_match, stored.query).ok()?;
        let outbound = Outbound { method, target, headers, body: row.slice_ref(stored.body) };
        let options = LookupOptions {
            selection: None,
            // The run's own key, which already says whose it is.
            key: order.key,
            content: order.content().unwrap_or(order.key.0),
            audience: Audience::Anyone,
            safe: order.safe,
            service: order.service,
            idempotency: order.content().map(|content| Idempotency { content, takes_first: true }),
            ttl: Duration::ZERO,
            format: ReplyFormat::Raw,
        };
        let job = Job { outbound, steering: Steering::default(), route_match: Some(Box::new(route_match)) };
        Some(Self { job, options, has_identity: false, is_one_off: false, max_usd: None })
    }
}
