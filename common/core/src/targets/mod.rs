//! Targets: upstreams that the operator sells, route by route, with a credential that callers never see.

mod credential;
mod forwarding;
mod links;
mod method_override;
mod path;
mod pattern;
pub mod payer_fields;
mod price;
mod redact;
mod reuse;
mod route;
mod router;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use http::{Extensions, HeaderName, HeaderValue, Method};

use self::path::{PathSegment, normalise};
use self::pattern::encoded;
use crate::bad_request::RequestError;
use crate::metering::{ModelApi, ModelCall, UsageMeter};
use crate::money::Usd;
use crate::outbound::{Origin, Outbound};

pub use self::credential::{Credential, CredentialLocation};
pub use self::forwarding::ForwardedHeaders;
pub use self::links::LinkRewriter;
pub(crate) use self::method_override::overrides_method;
pub use self::method_override::{METHOD_OVERRIDE_REFUSED, MethodOverrideScanner};
pub use self::pattern::Pattern;
pub use self::price::Pricing;
pub(crate) use self::price::names;
pub use self::redact::{Redactor, SECRET_BYTES_MIN, StreamRedactor, is_searchable_type};
pub use self::reuse::Reuse;
pub use self::route::{ImportedDocs, Route, RouteDocs, Schema};
pub use self::router::Router;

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
    pub forwarded: ForwardedHeaders,
    /// The names at whose root it is served, in lower case.
    pub hosts: Vec<String>,
    pub routes: Router,
}

/// The route that a request is for, and its price.
#[derive(Clone)]
pub struct RouteMatch {
    pub target: Arc<Target>,
    route: usize,
    pub price: Usd,
    /// On a route that is metered by tokens, once the request has been checked.
    pub(crate) model_call: Option<Box<ModelCall>>,
    /// Below the base URL, normalised, and without the query.
    pub path: String,
    /// `X-Forwarded-Host` and its kin. They are sent, but are no part of the request's key.
    pub forwarding: Vec<(HeaderName, HeaderValue)>,
    /// What the gateway's server hands to its own executor, such as an upload that is still arriving.
    pub extensions: Extensions,
}

impl Catalog {
    pub fn has_origin(&self, origin: &Origin) -> bool {
        self.0.iter().any(|target| target.origin == *origin)
    }

    /// The target that is served at the root of `host`, which has no port.
    pub fn by_host(&self, host: &str) -> Option<&Arc<Target>> {
        let host = host.strip_suffix('.').unwrap_or(host);
        self.0.iter().find(|target| target.hosts.iter().any(|own| own.eq_ignore_ascii_case(host)))
    }

    /// The API that a target speaks, if any of its routes is metered by tokens.
    pub fn model_api_of(&self, name: &str) -> Option<ModelApi> {
        let target = self.0.iter().find(|target| target.name == name)?;
        target.routes.all().iter().find_map(Route::model_api)
    }

    /// For `/t/<name><path>`.
    pub fn by_name(&self, name: &str, method: &Method, path: &str) -> Result<RouteMatch, RequestError> {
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
fn match_route(target: &Arc<Target>, method: &Method, segments: &[PathSegment<'_>]) -> Option<RouteMatch> {
    let (route, path) = target.routes.find(method, segments)?;
    let (forwarding, extensions) = Default::default();
    Some(RouteMatch {
        target: target.clone(),
        route,
        price: Usd::ZERO,
        model_call: None,
        path,
        forwarding,
        extensions,
    })
}

impl RouteMatch {
    /// How the ledger names its route, such as `GET /t/weather/forecast/:city`.
    pub fn label(&self) -> String {
        let route = self.route();
        format!("{} /t/{}{}", route.method_name(), self.target.name, route.pattern)
    }

    pub fn route(&self) -> &Route {
        &self.target.routes.all()[self.route]
    }

    /// Whether a `_method` in the call could reach a route that is not listed, or one that has another price.
    pub fn method_matters(&self) -> bool {
        self.target.routes.method_matters_for(self.route())
    }

    pub fn is_free(&self) -> bool {
        self.price == Usd::ZERO
    }

    /// Whether the call is charged by what it uses, so that its price is only the ceiling.
    pub fn is_metered(&self) -> bool {
        self.route().metering.is_some()
    }

    /// Whether it is a call to a model that has no body. Directories send one to see the challenge. It can be
    /// challenged, but not sold.
    pub fn is_probe(&self) -> bool {
        self.route().model_api().is_some() && self.model_call.is_none()
    }

    /// A new meter for the call's reply, if it is metered.
    pub fn meter(&self) -> Option<UsageMeter> {
        Some(UsageMeter::new(self.route().metering.as_ref()?, self.model_call.as_deref(), self.price))
    }

    /// `outbound` as its upstream gets it. Nothing else adds the credential, so no key, node or log has it.
    pub fn authorise(&self, outbound: &Outbound, run: String, payer: Option<String>) -> Outbound {
        let mut outbound = outbound.clone();
        let ours = [("x-tollmesh-paid-usd", self.price.to_string()), ("x-tollmesh-run", run)];
        outbound.headers.extend(ours.map(|(name, value)| {
            (HeaderName::from_static(name), value.try_into().expect("digits fit a header"))
        }));
        let payer = payer.and_then(|payer| HeaderValue::try_from(payer).ok());
        outbound.headers.extend(payer.map(|payer| (HeaderName::from_static("x-tollmesh-payer"), payer)));
        outbound.headers.extend(self.forwarding.iter().cloned());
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
        // A cookie is the caller's own only if the call was neither shared nor made in the operator's name.
        let is_callers = self.route().is_unshared() && self.target.credential.is_none();
        (name == "set-cookie" && !is_callers) || self.redactor().is_some_and(has_secret)
    }
}
