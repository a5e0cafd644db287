//! A request for a target's route. Through `/t/` or `/proxy`, it has the same price and the same key.

use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::value::RawValue;
use url::Host;

use super::controls::Controls;
use super::{Audience, Job, ProxyRequest, ReplyFormat, key, multipart};
use crate::bad_request::{RequestError, invalid};
use crate::digest::Hasher;
use crate::json;
use crate::key::RequestKey;
use crate::metering::{Metering, ModelCall};
use crate::order::Service;
use crate::outbound::{Origin, Outbound, Schemes, URL_BYTES_MAX, UpstreamUrl, escape};
use crate::reply::{Headers, is_json_type};
use crate::targets::{
    Credential, CredentialLocation, METHOD_OVERRIDE_REFUSED, RouteMatch, names, overrides_method,
    payer_fields,
};

/// An idempotent route's request waits in the journal until it is answered.
const RESENT_BODY_BYTES_MAX: usize = 1 << 20;

/// A call to a route of `/t/<name>`.
pub struct TargetCall<'a> {
    pub method: Method,
    pub query: Option<&'a str>,
    pub headers: &'a HeaderMap,
    pub body: Bytes,
}

/// What a caller would have sent, had it the upstream to itself.
pub(super) struct TargetRequest<'a> {
    pub method: Method,
    pub query: Option<&'a str>,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: Bytes,
}

impl ProxyRequest {
    pub fn for_target(
        route_match: RouteMatch,
        call: TargetCall<'_>,
        json_depth: usize,
    ) -> Result<Self, RequestError> {
        let headers = call.headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
        let asked = TargetRequest { method: call.method, query: call.query, headers, body: call.body };
        let mut request =
            Self::for_route(route_match, asked, &Controls::gather(call.headers, &[]), json_depth)?;
        request.options.format = ReplyFormat::Stream;
        Ok(request)
    }

    pub(super) fn for_route(
        mut route_match: RouteMatch,
        TargetRequest { method, query, mut headers, body }: TargetRequest<'_>,
        controls: &Controls<'_>,
        json_depth: usize,
    ) -> Result<Self, RequestError> {
        let query = query.filter(|query| !query.is_empty() || route_match.route().is_unshared());
        check(&route_match, query.unwrap_or_default(), &body)?;
        route_match.price = route_match.route().pricing.of(query.unwrap_or_default())?;
        let (target, route) = (&route_match.target, route_match.route());

        let url = url_of(&route_match, query)?;
        let safe = route.is_safe(&method);
        target.forwarded.select(&mut headers, route, !safe, target.credential.as_ref());
        let needs_json = route_match.method_matters() || !route.is_unshared();
        let canonical = if needs_json { canonical(&headers, &body, json_depth)? } else { None };
        if route_match.method_matters()
            && overrides_method(query.unwrap_or_default(), &body, canonical.as_deref())
        {
            return Err(invalid(METHOD_OVERRIDE_REFUSED));
        }
        // A target is known by its name, so a new base URL repeats no write.
        let nowhere = Origin { tls: false, host: Host::Domain(String::new()), port: 0 };
        let path = url.path.as_str()[target.base.to_string().len()..].parse();
        let unplaced =
            UpstreamUrl { origin: nowhere, path: path.expect("it follows a whole segment"), ..url };
        let outbound = Outbound { method, target: unplaced, headers, body };
        let job = Job { outbound, steering: controls.steering()?, route_match: None };

        let mut request = if route.is_unshared() {
            Self::unshared(job, controls)?
        } else {
            let form =
                multipart::without_boundary(&job.outbound).filter(|_| controls.idempotency_key().is_some());
            let mut request = Self::keyed(job, controls, canonical)?;
            if let Some((idempotency, form)) = request.options.idempotency.as_mut().zip(form) {
                idempotency.content = key::of_essentials(&request.job, &form);
            }
            request
        };
        let options = &mut request.options;
        options.safe = safe;
        options.audience = Audience::of(safe, request.has_identity, route.reuse);
        options.service = match (route.idempotent, route.is_unshared()) {
            (true, _) => Service::Resent,
            (false, true) => Service::Relayed,
            (false, false) => Service::Target,
        };
        options.ttl = match options.idempotency {
            None if route.is_unshared() => Duration::ZERO,
            _ => controls.ttl()?.map_or(route.ttl, |ttl| ttl.min(route.ttl)),
        };
        // A run of another kind is never taken up. The price is left out, so that a new one repeats no write.
        let mut hasher = Hasher::new("target request");
        hasher.part(&target.name).part(options.key.0.0);
        options.key = RequestKey(hasher.count(safe.into()).count(route.idempotent.into()).finish());
        request.job.outbound.target = url;
        // This comes after the key is made, because the new body depends on the price.
        if let Some(Metering::Tokens(api, models)) = &route.metering
            && !matches!(request.job.outbound.body.trim_ascii(), b"" | b"{}")
        {
            let call = ModelCall::prepare(&mut request.job.outbound, *api, models, route_match.price)?;
            route_match.model_call = Some(Box::new(call));
        }
        request.job.route_match = Some(Box::new(route_match));
        Ok(request)
    }

    /// Takes from a reply's headers what this request's callers may not see.
    pub fn redact(&self, headers: &mut Headers) {
        match &self.job.route_match {
            Some(route_match) => headers.retain(|name, value| !route_match.gives_away(name, value)),
            // With no identity in the key, this reply is shared with strangers.
            None if !self.has_identity => headers.remove("set-cookie"),
            None => {}
        }
    }
}

pub(super) fn url_of(route_match: &RouteMatch, query: Option<&str>) -> Result<UpstreamUrl, RequestError> {
    let (target, mark) = (&route_match.target, if query.is_some() { "?" } else { "" });
    let path = format!("{}{}{mark}{}", target.base, route_match.path, query.unwrap_or_default());
    let path = escape(&path).filter(|path| path.as_str().len() <= URL_BYTES_MAX);
    let path = path.ok_or_else(|| invalid(format!("the URL is longer than {URL_BYTES_MAX} bytes")))?;
    Ok(UpstreamUrl { schemes: Schemes::Http, origin: target.origin.clone(), path })
}

fn check(route_match: &RouteMatch, query: &str, body: &[u8]) -> Result<(), RequestError> {
    let route = route_match.route();
    if let Some(why) = &route.closed {
        return Err(RequestError::Closed(why.clone()));
    }
    if let Some(Credential { location: CredentialLocation::Query(name), .. }) = &route_match.target.credential
        && names(query.as_bytes(), name) > 0
    {
        return Err(invalid(format!("{name} is set by the gateway; leave it out")));
    }
    // Directories probe with an empty body, and expect a challenge.
    if !route.payer_fields.is_empty() && !body.is_empty() && payer_fields::members(body).is_none() {
        return Err(invalid("the body must be a JSON object in UTF-8"));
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
