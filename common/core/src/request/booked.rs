//! A request for a target's route. Through `/t/` or `/proxy`, it has the same price and the same key.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::value::RawValue;
use url::Host;

use super::controls::Controls;
use super::target::{URL_BYTES_MAX, escape};
use super::{
    Audience, Form, Job, Origin, Outbound, ProxyRequest, RequestError, RequestKey, Schemes, Target, headers,
    invalid,
};
use crate::digest::Hasher;
use crate::json;
use crate::reply::{Headers, is_json_type};
use crate::run::Service;
use crate::targets::{Booking, Catalog, Credential, Place, names};

/// An idempotent route's request waits in the journal until it is answered.
const RESENT_BODY_BYTES_MAX: usize = 1 << 20;

/// A call to `/t/<name><path>`.
pub struct TargetCall<'a> {
    pub name: &'a str,
    pub method: Method,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub headers: &'a HeaderMap,
    pub body: Bytes,
}

/// What a caller would have sent, had it the upstream to itself.
pub(super) struct Asked<'a> {
    pub query: Option<&'a str>,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: Bytes,
}

impl ProxyRequest {
    pub fn for_target(
        catalog: &Catalog,
        call: TargetCall<'_>,
        json_depth: usize,
    ) -> Result<Self, RequestError> {
        let booking = catalog.by_name(call.name, &call.method, call.path)?;
        let headers = call.headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
        let asked = Asked { query: call.query, headers, body: call.body };
        let mut request = Self::booked(booking, asked, &Controls::gather(call.headers, &[]), json_depth)?;
        request.wanted.form = Form::Stream;
        Ok(request)
    }

    pub(super) fn booked(
        mut booking: Booking,
        Asked { query, mut headers, body }: Asked<'_>,
        controls: &Controls<'_>,
        json_depth: usize,
    ) -> Result<Self, RequestError> {
        let query = query.filter(|query| !query.is_empty());
        check(&booking, query.unwrap_or_default(), &body)?;
        booking.price = booking.route().pricing.of(query.unwrap_or_default())?;
        let (listing, route) = (&booking.listing, booking.route());

        let target = target_of(&booking, query)?;
        headers.retain(|(name, value)| {
            let is_forwarded =
                listing.forwarded.contains(name) || (!route.safe && headers::is_precondition(name));
            is_forwarded && headers::balance_key(value.as_bytes()).is_none()
        });
        headers.sort_by(|(left, _), (right, _)| left.as_str().cmp(right.as_str()));
        let canonical = canonical(&headers, &body, json_depth)?;
        if overrides_method(query.unwrap_or_default(), &body, canonical.as_deref()) {
            return Err(invalid("_method could ask for a method that is not listed; leave it out"));
        }
        // A target is known by its name, so a new base URL repeats no write.
        let nowhere = Origin { tls: false, host: Host::Domain(String::new()), port: 0 };
        let path = target.path.as_str()[listing.base.to_string().len()..].parse();
        let unplaced = Target { origin: nowhere, path: path.expect("it follows a whole segment"), ..target };
        let outbound = Outbound { method: route.method.clone(), target: unplaced, headers, body };
        let job = Job { outbound, steering: controls.steering()?, booking: None };

        let mut request = Self::keyed(job, controls, canonical)?;
        let wanted = &mut request.wanted;
        wanted.safe = route.safe;
        wanted.audience = Audience::of(route.safe, request.has_identity, route.reuse);
        wanted.service = if route.idempotent { Service::Resent } else { Service::Target };
        wanted.ttl = controls.ttl()?.map_or(route.ttl, |ttl| ttl.min(route.ttl));
        // A run of another kind is never taken up. The price is left out, so that a new one repeats no write.
        let mut hasher = Hasher::new("target request");
        hasher.part(&listing.name).part(wanted.key.0.0);
        wanted.key = RequestKey(hasher.count(route.safe.into()).count(route.idempotent.into()).finish());
        request.job.outbound.target = target;
        request.job.booking = Some(Box::new(booking));
        Ok(request)
    }

    /// Takes from a reply's headers what this request's callers may not see.
    pub fn redact(&self, headers: &mut Headers) {
        match &self.job.booking {
            Some(booking) => headers.retain(|name, value| !booking.gives_away(name, value)),
            // With no identity in the key, this reply is shared with strangers.
            None if !self.has_identity => headers.remove("set-cookie"),
            None => {}
        }
    }
}

pub(super) fn target_of(booking: &Booking, query: Option<&str>) -> Result<Target, RequestError> {
    let (listing, mark) = (&booking.listing, if query.is_some() { "?" } else { "" });
    let path = format!("{}{}{mark}{}", listing.base, booking.path, query.unwrap_or_default());
    let path = escape(&path).filter(|path| path.as_str().len() <= URL_BYTES_MAX);
    let path = path.ok_or_else(|| invalid(format!("the URL is longer than {URL_BYTES_MAX} bytes")))?;
    Ok(Target { schemes: Schemes::Http, origin: listing.origin.clone(), path })
}

/// Rails, Laravel and others take a `_method` in the query, a form or JSON for the request's method.
fn overrides_method(query: &str, body: &[u8], json: Option<&[u8]>) -> bool {
    let has = |bytes: &[u8], text: &str| bytes.windows(text.len()).any(|part| part == text.as_bytes());
    names(query.as_bytes(), "_method") > 0
        || match json {
            Some(json) => has(json, r#"{"_method":"#) || has(json, r#","_method":"#),
            None => names(body, "_method") > 0 || has(body, r#""_method""#) || has(body, "=_method"),
        }
}

fn check(booking: &Booking, query: &str, body: &[u8]) -> Result<(), RequestError> {
    let route = booking.route();
    if let Some(why) = &route.closed {
        return Err(RequestError::Closed(why.clone()));
    }
    if let Some(Credential { place: Place::Query(name), .. }) = &booking.listing.credential
        && names(query.as_bytes(), name) > 0
    {
        return Err(invalid(format!("{name} is set by the gateway; leave it out")));
    }
    if route.idempotent && body.len() > RESENT_BODY_BYTES_MAX {
        return Err(RequestError::TooLarge(RESENT_BODY_BYTES_MAX as u64));
    }
    Ok(())
}

/// The form in which a body is keyed, if it is JSON and says so.
fn canonical(
    headers: &[(HeaderName, HeaderValue)],
    body: &[u8],
    json_depth: usize,
) -> Result<Option<Vec<u8>>, RequestError> {
    let says_json =
        |value: &HeaderValue| is_json_type(&String::from_utf8_lossy(value.as_bytes()).to_lowercase());
    let mut kinds = headers.iter().filter(|(name, _)| name == CONTENT_TYPE);
    if !(kinds.next().is_some_and(|(_, kind)| says_json(kind)) && kinds.next().is_none()) {
        return Ok(None);
    }
    if json::nests_deeper_than(body, json_depth) {
        return Err(invalid(format!("the body's JSON is nested past the depth limit of {json_depth}")));
    }
    Ok(serde_json::from_slice::<&RawValue>(body).ok().map(json::canonical))
}
