//! Where a caller found a target: under `/t/<name>`, or at the root of one of its `hosts`.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Version};
use tollmesh_core::money::Usd;
use tollmesh_core::reply::Headers;
use tollmesh_core::targets::{LinkRewriter, Pricing, RouteMatch, Target};
use tollmesh_program::Peer;

use crate::public_url::{FORWARDED_HOST, FORWARDED_PROTO, PublicUrl};

pub(super) const TARGETS: &str = "/t/";
const FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// A call that came to one of a target's `hosts`.
pub(super) struct OwnHost {
    pub target: Arc<Target>,
    /// Such as `https://api.example.com`.
    pub origin: String,
}

/// All that decides how a target's reply is written for one caller.
pub(super) struct Mount {
    route_match: RouteMatch,
    /// Such as `https://example.com`.
    origin: String,
    /// What stands for the target's base URL there. It is empty on the target's own host.
    prefix: String,
    /// The URL that was called, without its query, which may hold a caller's secret.
    pub resource: String,
    pub is_own_host: bool,
    pub is_unshared: bool,
    pub is_free: bool,
    pub is_head: bool,
    /// False for HTTP/1.0, in which a broken stream of unknown length looks like a whole one.
    pub has_chunks: bool,
}

impl Mount {
    pub fn new(
        public_url: &PublicUrl,
        head: &Parts,
        route_match: &RouteMatch,
        own_host: Option<OwnHost>,
    ) -> Self {
        let is_own_host = own_host.is_some();
        let mut origin =
            own_host.map_or_else(|| public_url.for_request(&head.headers).into_owned(), |own| own.origin);
        let resource = format!("{origin}{}", head.uri.path());
        // `public_url` may have a path.
        let path_at = origin.match_indices('/').nth(2).map_or(origin.len(), |(at, _)| at);
        let mut prefix = origin.split_off(path_at);
        if !is_own_host {
            prefix.extend([TARGETS, &route_match.target.name]);
        }
        Self {
            route_match: route_match.clone(),
            origin,
            prefix,
            resource,
            is_own_host,
            is_unshared: route_match.route().is_unshared(),
            is_free: route_match.route().pricing == Pricing::Fixed(Usd::ZERO),
            is_head: head.method == Method::HEAD,
            has_chunks: head.version != Version::HTTP_10,
        }
    }

    /// What the upstream is told of where it was called. It builds links from these, so it gets no host that a
    /// caller could have made up. It gets the caller's address only if the call is that caller's alone.
    pub fn forwarding(&self, is_host_unproved: bool, peer: Peer) -> Vec<(HeaderName, HeaderValue)> {
        let (scheme, host) = self.origin.split_once("://").unwrap_or_default();
        let address = peer.0.to_string();
        let told = [
            (FORWARDED_FOR, &address[..], self.is_unshared),
            (FORWARDED_HOST, host, self.is_own_host || !is_host_unproved),
            (FORWARDED_PREFIX, &self.prefix, !self.is_own_host),
            (FORWARDED_PROTO, scheme, true),
        ];
        let told = told.into_iter().filter(|(.., is_told)| *is_told);
        told.filter_map(|(name, value, _)| Some((name, value.try_into().ok()?))).collect()
    }

    /// Takes out what no caller may see, from headers that have not passed through the engine.
    pub fn redact(&self, headers: &mut Headers) {
        headers.retain(|name, value| !self.route_match.gives_away(name, value));
    }

    /// A header of a reply, with its URLs leading back through the gateway.
    pub fn rewritten(&self, name: &str, value: &[u8]) -> Option<HeaderValue> {
        let rewrite = || {
            let (upstream, base) =
                (&self.route_match.target.origin, &self.route_match.target.base.to_string());
            LinkRewriter { upstream, base, public_origin: &self.origin, prefix: &self.prefix }
                .header(name, value)
        };
        let rewritten = LinkRewriter::may_change(name, value).then(rewrite).flatten();
        // From a string, only ASCII would be taken.
        HeaderValue::from_bytes(rewritten.as_ref().map_or(value, String::as_bytes)).ok()
    }
}
