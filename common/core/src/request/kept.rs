//! An idempotent route's request, as it waits in the journal. This is a stored format.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method};
use serde::{Deserialize, Serialize};

use super::{Audience, Form, Idempotency, Job, Outbound, ProxyRequest, Steering, Wanted};
use crate::money::Usd;
use crate::run::RequestOrder;
use crate::targets::Catalog;

/// The target is named, not copied, so that no credential is stored and a new base URL applies.
#[derive(Serialize, Deserialize)]
struct Kept<'a> {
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
    pub fn to_kept(&self) -> Vec<u8> {
        let Job { outbound, booking: Some(booking), .. } = &self.job else { return Vec::new() };
        let kept = Kept {
            target: &booking.listing.name,
            method: outbound.method.as_str(),
            path: &booking.path,
            query: outbound.target.path.query(),
            price: booking.price,
            headers: outbound.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect(),
            body: &outbound.body,
        };
        postcard::to_stdvec(&kept).expect("our own types can be written to memory")
    }

    pub fn kept_price(row: &[u8]) -> Option<Usd> {
        postcard::from_bytes::<Kept<'_>>(row).ok().map(|kept| kept.price)
    }

    /// The request of `order`, if `catalog` still has its route, and that is still idempotent.
    pub fn from_kept(catalog: &Catalog, order: &RequestOrder, row: &Bytes) -> Option<Self> {
        let kept: Kept<'_> = postcard::from_bytes(row).ok()?;
        let method = Method::try_from(kept.method).ok()?;
        let booking = catalog.by_name(kept.target, &method, kept.path).ok();
        let mut booking = booking.filter(|booking| booking.route().idempotent)?;
        booking.price = kept.price;
        let header = |(name, value): &(&str, &[u8])| {
            Some((HeaderName::try_from(*name).ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        let headers = kept.headers.iter().map(header).collect::<Option<_>>()?;
        let target = super::booked::target_of(&booking, kept.query).ok()?;
        let outbound = Outbound { method, target, headers, body: row.slice_ref(kept.body) };
        let wanted = Wanted {
            selection: None,
            // The run's own key, which already says whose it is.
            key: order.key,
            content: order.content().unwrap_or(order.key.0),
            audience: Audience::Anyone,
            safe: order.safe,
            service: order.service,
            idempotency: order.content().map(|content| Idempotency { content, takes_first: true }),
            ttl: Duration::ZERO,
            form: Form::Raw,
        };
        let job = Job { outbound, steering: Steering::default(), booking: Some(Box::new(booking)) };
        Some(Self { job, wanted, has_identity: false, max_usd: None })
    }
}
