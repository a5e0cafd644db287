//! Which of a caller's headers a target is sent.

use http::header::CONNECTION;
use http::{HeaderName, HeaderValue};

use super::credential::{Credential, CredentialLocation};
use super::route::Route;
use crate::outbound::headers;

/// A target's `forward_headers`.
#[derive(Default)]
pub struct ForwardedHeaders {
    pub named: Vec<HeaderName>,
    /// The list has `"*"`.
    pub all: bool,
}

/// Upstreams take these for a proxy's word about who is calling, so only the operator can choose to pass them on.
const SET_BY_PROXIES: [&str; 8] = [
    "cf-connecting-ip",
    "client-ip",
    "fastly-client-ip",
    "proxy",
    "true-client-ip",
    "x-client-ip",
    "x-cluster-client-ip",
    "x-real-ip",
];

impl ForwardedHeaders {
    /// Leaves in `given` what is sent on, sorted by name.
    pub(crate) fn select(
        &self,
        given: &mut Vec<(HeaderName, HeaderValue)>,
        route: &Route,
        is_write: bool,
        credential: Option<&Credential>,
    ) {
        let lists =
            given.iter().filter(|(name, _)| name == CONNECTION).filter_map(|(_, list)| list.to_str().ok());
        let for_this_hop: Vec<_> =
            lists.flat_map(|list| list.split(',')).map(|name| name.trim().to_lowercase()).collect();
        let is_end_to_end = |name: &HeaderName| {
            // CGI and its heirs read an underscore as a dash.
            let dashed = name.as_str().replace('_', "-");
            let is_credential = matches!(
                credential.map(|credential| &credential.location),
                Some(CredentialLocation::Header(own, _)) if own.as_str().replace('_', "-") == dashed
            );
            let is_withheld = match &dashed[..] {
                // A credential in a reply could be fetched in slices that are too short to be found.
                "range" | "if-range" | "request-range" => credential.is_some(),
                // A reply that is searched or shared is needed uncompressed.
                "accept-encoding" => credential.is_some() || !route.is_relayed(),
                other => SET_BY_PROXIES.contains(&other) || for_this_hop.iter().any(|hop| hop == other),
            };
            headers::is_forwardable(&dashed) && !is_credential && !is_withheld
        };
        given.retain(|(name, value)| {
            let is_forwarded = self.named.contains(name)
                || (is_write && headers::is_precondition(name))
                || (self.all && is_end_to_end(name));
            is_forwarded && !headers::holds_balance_key(value.as_bytes())
        });
        given.sort_by(|(left, _), (right, _)| left.as_str().cmp(right.as_str()));
    }
}
