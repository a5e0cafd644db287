//! Keeps other sites' web pages from spending play money.
//!
//! Any new wallet has plenty of it, so a price protects nothing. Without this guard, a page that the operator
//! visits could read the machine's own servers through the gateway, and spend its targets' credentials.

use http::header::HOST;
use http::{Method, Request};
use tollmesh_program::origin::is_from_foreign_page;
use url::{Origin, Url};

use crate::config::Config;

/// The routes that only describe the gateway. All others are guarded, so a new one is safe by default.
const OPEN_PATHS: [&str; 9] = [
    "/",
    "/.well-known/x402",
    "/config",
    "/credit",
    "/health",
    "/metrics",
    "/nodes",
    "/openapi.json",
    "/stats",
];
const OPEN_PREFIXES: [&str; 3] = ["/dashboard", "/node/earnings/", "/node/status/"];

pub(super) struct PageGuard {
    public_origin: Option<Origin>,
    has_tls: bool,
}

impl PageGuard {
    pub fn new(config: &Config) -> Self {
        Self { public_origin: config.public_url.as_ref().map(Url::origin), has_tls: config.tls.is_some() }
    }

    pub fn refuses<B>(&self, request: &Request<B>) -> bool {
        let (method, path, headers) = (request.method(), request.uri().path(), request.headers());
        let is_open = match *method {
            // A page can read why it was refused only if its preflight passes.
            Method::OPTIONS => true,
            Method::GET | Method::HEAD => {
                OPEN_PATHS.contains(&path) || OPEN_PREFIXES.iter().any(|prefix| path.starts_with(prefix))
            }
            _ => false,
        };
        // A browser has checked our certificate against the name that it calls over TLS, so that name is ours.
        let certified =
            || Some(Url::parse(&format!("https://{}", headers.get(HOST)?.to_str().ok()?)).ok()?.origin());
        let certified = (self.has_tls && self.public_origin.is_none()).then(certified).flatten();
        !is_open && is_from_foreign_page(method, headers, self.public_origin.as_ref().or(certified.as_ref()))
    }
}
