//! Targets: upstreams that the operator sells, route by route, with a credential that callers never see.

mod path;
pub mod payer_fields;
mod price;
mod redact;
mod reuse;
#[cfg(test)]
mod tests;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{HeaderName, HeaderValue, Method};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::bad_request::RequestError;
use crate::money::Usd;
use crate::outbound::{Origin, Outbound};

pub use self::path::Pattern;
pub(crate) use self::path::normalise;
pub use self::price::Pricing;
pub(crate) use self::price::names;
pub use self::redact::{Redactor, SECRET_BYTES_MIN, StreamRedactor, is_searchable_type};
pub use self::reuse::Reuse;

/// All the targets of one gateway.
#[derive(Default)]
pub struct Catalog(pub Vec<Arc<Target>>);

/// One target.
pub struct Target {
    pub name: String,
    pub origin: Origin,
    /// The base URL's path, which has no parameter.
    pub base: Pattern,
    pub credential: Option<Credential>,
    pub forwarded: Vec<HeaderName>,
    pub routes: Vec<Route>,
}

pub struct Credential {
    pub secret: String,
    pub location: CredentialLocation,
    /// Masks it in replies.
    pub redactor: Redactor,
}

pub enum CredentialLocation {
    Header(HeaderName, HeaderValue),
    /// A query parameter's name.
    Query(String),
}

pub struct Route {
    pub method: Method,
    pub pattern: Pattern,
    pub pricing: Pricing,
    pub ttl: Duration,
    pub timeout: Duration,
    pub safe: bool,
    pub idempotent: bool,
    /// Who gets its replies, if the operator has said.
    pub reuse: Option<Reuse>,
    /// Why it cannot be served, if that is known in advance.
    pub closed: Option<String>,
    /// The members of its JSON body that are made each payer's own.
    pub payer_fields: Vec<String>,
    pub docs: RouteDocs,
}

/// What directories and agents are told of a route.
#[derive(Default)]
pub struct RouteDocs {
    pub description: Option<String>,
    /// A JSON Schema of its body, or of its query if its method has none.
    pub input: Option<Value>,
    /// Of its challenge, once one was made.
    pub extensions: OnceLock<Box<RawValue>>,
}

/// The route that a request is for, and its price.
#[derive(Clone)]
pub struct RouteMatch {
    pub target: Arc<Target>,
    route: usize,
    pub price: Usd,
    /// Below the base URL, normalised, and without the query.
    pub path: String,
}

impl Catalog {
    pub fn has_origin(&self, origin: &Origin) -> bool {
        self.0.iter().any(|target| target.origin == *origin)
    }

    /// For `/t/<name><path>`.
    pub(crate) fn by_name(
        &self,
        name: &str,
        method: &Method,
        path: &str,
    ) -> Result<RouteMatch, RequestError> {
        let find =
            || match_route(self.0.iter().find(|target| target.name == name)?, method, &normalise(path)?);
        find().ok_or(RequestError::Unlisted)
    }

    /// For a whole URL. Of targets on one origin, the first that lists the route takes it.
    pub(crate) fn by_url(&self, outbound: &Outbound) -> Result<RouteMatch, RequestError> {
        let segments = normalise(outbound.target.path.path()).ok_or(RequestError::Unlisted)?;
        let mut on_origin = self.0.iter().filter(|target| target.origin == outbound.target.origin);
        let below =
            |target: &Arc<Target>| match_route(target, &outbound.method, target.base.strip(&segments)?);
        on_origin.find_map(below).ok_or(RequestError::Unlisted)
    }
}

/// Its price is still to be set.
fn match_route(target: &Arc<Target>, method: &Method, segments: &[String]) -> Option<RouteMatch> {
    // Many upstreams ignore letter case, so `/a/DEAR` must not be sold as `/a/:id` beside `/a/dear`.
    let routes = target.routes.iter().enumerate();
    let alike = routes.filter(|(_, route)| route.method == method && route.pattern.resembles(segments));
    let (route, best) = alike.min_by(|(_, one), (_, other)| one.pattern.precedence(&other.pattern))?;
    Some(RouteMatch { target: target.clone(), route, price: Usd::ZERO, path: best.pattern.fill(segments)? })
}

impl RouteMatch {
    /// How the ledger names its route, such as `GET /t/weather/forecast/:city`.
    pub fn label(&self) -> String {
        let route = self.route();
        format!("{} /t/{}{}", route.method, self.target.name, route.pattern)
    }

    pub fn route(&self) -> &Route {
        &self.target.routes[self.route]
    }

    pub fn is_free(&self) -> bool {
        self.price == Usd::ZERO
    }

    /// `outbound` as its upstream gets it. Nothing else adds the credential, so no key, node or log has it.
    pub fn authorise(&self, outbound: &Outbound, run: String) -> Outbound {
        let mut outbound = outbound.clone();
        let ours = [("x-tollmesh-paid-usd", self.price.to_string()), ("x-tollmesh-run", run)];
        outbound.headers.extend(ours.map(|(name, value)| {
            (HeaderName::from_static(name), value.try_into().expect("digits fit a header"))
        }));
        match &self.target.credential {
            None => {}
            Some(Credential { location: CredentialLocation::Header(name, value), .. }) => {
                outbound.headers.push((name.clone(), value.clone()));
            }
            Some(Credential { location: CredentialLocation::Query(name), secret, .. }) => {
                let path = &outbound.target.path;
                let joint = if path.query().is_some() { '&' } else { '?' };
                let path = format!("{path}{joint}{name}={}", encoded(secret));
                outbound.target.path = path.try_into().expect("a URL and a credential are both bounded");
            }
        }
        outbound
    }

    /// `None` for a target that has no credential.
    pub fn redactor(&self) -> Option<&Redactor> {
        self.target.credential.as_ref().map(|credential| &credential.redactor)
    }

    /// Whether a reply's header would hand over the operator's session, or its credential.
    pub fn gives_away(&self, name: &str, value: &[u8]) -> bool {
        let has_secret =
            |redactor: &Redactor| redactor.is_found_in(value) || redactor.is_found_in(name.as_bytes());
        name == "set-cookie" || self.redactor().is_some_and(has_secret)
    }
}

fn encoded(text: &str) -> impl std::fmt::Display {
    const RESERVED: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED)
}
