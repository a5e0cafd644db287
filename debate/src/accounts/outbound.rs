//! The HTTP clients that the accounts use: one for URLs that the operator configured, and a guarded one for
//! URLs that callers supply.
//!
//! The guarded client never connects to a private address, and no error here contains a URL, which could hold
//! a secret.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Client, Response};
use serde_json::Value;
use tollmesh_core::guard::Guard;
use tollmesh_program::http_client::builder;
use url::{Host, Url};

const ANSWER_BYTES_MAX: usize = 256 * 1024;

/// Why a caller's URL may not be called. The message continues a sentence that starts with "url".
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum UrlError {
    #[error("must be an https URL")]
    NotHttps,
    #[error("must have a public address")]
    NotPublic,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum OutboundError {
    #[error("the URL {0}")]
    ForbiddenUrl(#[from] UrlError),
    #[error("no answer came in time")]
    Timeout,
    /// Holds the innermost cause of a failed request.
    #[error("{0}")]
    Request(String),
    #[error("its answer is too long")]
    TooLong,
    #[error("its answer is not JSON")]
    NotJson,
    #[error("its answer has no list of keys")]
    NoKeys,
}

impl From<reqwest::Error> for OutboundError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self::Timeout;
        }
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
        Self::Request(causes.last().map(ToString::to_string).unwrap_or_default())
    }
}

/// Each client is built on first use, because building one reads the system's certificates, which is slow.
pub struct OutboundClients {
    guard: Guard,
    trusted: OnceLock<Result<Client, OutboundError>>,
    guarded: OnceLock<Result<Client, OutboundError>>,
}

impl OutboundClients {
    pub fn new(guard: Guard) -> Self {
        Self { guard, trusted: OnceLock::new(), guarded: OnceLock::new() }
    }

    /// The client for URLs from the config, which may have any address.
    pub fn trusted(&self) -> Result<&Client, OutboundError> {
        self.trusted
            .get_or_init(|| builder().no_proxy().build().map_err(OutboundError::from))
            .as_ref()
            .map_err(Clone::clone)
    }

    /// Checks a caller's `url`, and returns a client that connects only to addresses that the guard allows.
    pub fn guarded(&self, url: &Url) -> Result<&Client, OutboundError> {
        self.check(url)?;
        let build = || {
            // A proxy would resolve the name itself, and so bypass the guard. Idle connections are not kept,
            // because callers choose the hosts and could make them pile up.
            let builder = builder().no_proxy().pool_max_idle_per_host(0);
            builder.dns_resolver(Arc::new(GuardedResolver(self.guard))).build().map_err(OutboundError::from)
        };
        self.guarded.get_or_init(build).as_ref().map_err(Clone::clone)
    }

    /// Checks all that can be known about a caller's URL without resolving its name.
    pub fn check(&self, url: &Url) -> Result<(), UrlError> {
        if url.scheme() != "https" && !(self.guard.allow_loopback && is_secure(url)) {
            return Err(UrlError::NotHttps);
        }
        let is_allowed = match url.host() {
            Some(Host::Ipv4(address)) => self.guard.allows(address.into()),
            Some(Host::Ipv6(address)) => self.guard.allows(address.into()),
            Some(Host::Domain(name)) => {
                self.guard.allow_loopback || name.trim_end_matches('.') != "localhost"
            }
            None => false,
        };
        if is_allowed { Ok(()) } else { Err(UrlError::NotPublic) }
    }
}

struct GuardedResolver(Guard);

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.0;
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed: Vec<SocketAddr> = found.filter(|address| guard.allows(address.ip())).collect();
            if allowed.is_empty() {
                return Err("the host has no public address".into());
            }
            Ok(Box::new(allowed.into_iter()) as Addrs)
        })
    }
}

/// Whether nobody on the network can read or change what is sent to `url`: it is HTTPS, or on loopback.
pub fn is_secure(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback)
}

pub async fn read_json(mut response: Response) -> Result<Value, OutboundError> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
        if body.len() > ANSWER_BYTES_MAX {
            return Err(OutboundError::TooLong);
        }
    }
    serde_json::from_slice(&body).map_err(|_| OutboundError::NotJson)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_callers_url_is_https_and_public_or_allowed_loopback() {
        let passes = |allow_loopback, url: &str| {
            OutboundClients::new(Guard { allow_loopback }).check(&url.parse().unwrap()).is_ok()
        };
        for url in ["https://example.com/hook", "https://1.1.1.1:8443/"] {
            assert!(passes(false, url), "{url}");
        }
        for url in ["http://127.0.0.1:1/", "http://localhost/", "https://[::1]/", "https://2130706433/"] {
            assert!(passes(true, url) && !passes(false, url), "{url}");
        }
        for url in ["http://example.com/", "ftp://127.0.0.1/", "https://10.0.0.1/", "https://[::ffff:a00:1]/"]
        {
            assert!(!passes(true, url), "{url}");
        }
    }

    #[tokio::test]
    async fn a_name_resolves_only_to_what_the_guard_allows() {
        let resolve =
            |allow_loopback| GuardedResolver(Guard { allow_loopback }).resolve("localhost".parse().unwrap());
        assert!(resolve(true).await.unwrap().all(|address| address.ip().is_loopback()));
        assert_eq!(resolve(false).await.err().unwrap().to_string(), "the host has no public address");
    }
}
