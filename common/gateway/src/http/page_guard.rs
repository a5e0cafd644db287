//! Keeps other sites' web pages from spending play money.
//!
//! Any new wallet has plenty of it, so a price protects nothing. Without this guard, a page that the operator
//! visits could read the machine's own servers through the gateway, and spend its targets' credentials.

use http::header::HOST;
use http::{Method, Request};
use tollmesh_program::origin::is_from_foreign_page;
use url::{Origin, Url};

use super::mount::OwnHost;
use crate::config::Config;

/// The routes that only describe the gateway. All others are guarded, so a new one is safe by default.
const OPEN_PATHS: [&str; 11] = [
    "/",
    "/.well-known/x402",
    "/account",
    "/config",
    "/credit",
    "/health",
    "/metrics",
    "/nodes",
    "/openapi.json",
    "/ready",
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

    /// It is not asked about a preflight, since a page can read why it was refused only if that passes.
    pub fn refuses<B>(&self, request: &Request<B>, own_host: Option<&OwnHost>) -> bool {
        let (method, path, headers) = (request.method(), request.uri().path(), request.headers());
        // The operator has named that host, so it is no stranger's name that was rebound to this machine.
        if let Some(own_host) = own_host {
            let origin = Url::parse(&own_host.origin).ok().map(|url| url.origin());
            return is_from_foreign_page(method, headers, origin.as_ref());
        }
        let is_open = match *method {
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
