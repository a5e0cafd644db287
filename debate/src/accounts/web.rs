//! The HTTP clients of the accounts: one for URLs that the operator set, and a guarded one for callers'.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Response};
use serde_json::Value;
use tollmesh_core::guard::Guard;
use url::{Host, Url};

use super::config::is_private;

const ANSWER_BYTES_MAX: usize = 256 * 1024;

/// Each client is built when it is first needed, since that reads the system's certificates.
pub struct Web {
    guard: Guard,
    operators: OnceLock<Result<Client, String>>,
    guarded: OnceLock<Result<Client, String>>,
}

fn builder() -> ClientBuilder {
    Client::builder().redirect(Policy::none()).user_agent(concat!("tollmesh/", env!("CARGO_PKG_VERSION")))
}

impl Web {
    pub fn new(guard: Guard) -> Self {
        Self { guard, operators: OnceLock::new(), guarded: OnceLock::new() }
    }

    pub fn operators(&self) -> Result<&Client, String> {
        self.operators
            .get_or_init(|| builder().no_proxy().build().map_err(cause))
            .as_ref()
            .map_err(Clone::clone)
    }

    /// A client that may call `url`. It connects only to addresses that the guard has passed.
    pub fn guarded(&self, url: &Url) -> Result<&Client, String> {
        self.check(url).map_err(|problem| format!("the URL {problem}"))?;
        let build = || {
            // A proxy would look the name up again, and idle connections to callers' hosts would pile up.
            let builder = builder().no_proxy().pool_max_idle_per_host(0);
            builder.dns_resolver(Arc::new(GuardedResolver(self.guard))).build().map_err(cause)
        };
        self.guarded.get_or_init(build).as_ref().map_err(Clone::clone)
    }

    /// All that can be told without looking a name up. The error reads on from "url".
    pub fn check(&self, url: &Url) -> Result<(), &'static str> {
        if url.scheme() != "https" && !(self.guard.allow_loopback && is_private(url)) {
            return Err("must be an https URL");
        }
        let is_allowed = match url.host() {
            Some(Host::Ipv4(address)) => self.guard.allows(address.into()),
            Some(Host::Ipv6(address)) => self.guard.allows(address.into()),
            Some(Host::Domain(name)) => {
                self.guard.allow_loopback || name.trim_end_matches('.') != "localhost"
            }
            None => false,
        };
        if is_allowed { Ok(()) } else { Err("must have a public address") }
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

/// The innermost cause, which names no URL: one may hold a secret.
pub fn cause(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "no answer came in time".into();
    }
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

pub async fn json(mut response: Response) -> Result<Value, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(cause)? {
        body.extend_from_slice(&chunk);
        if body.len() > ANSWER_BYTES_MAX {
            return Err("its answer is too long".into());
        }
    }
    serde_json::from_slice(&body).map_err(|_| "its answer is not JSON".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_callers_url_is_https_and_public_or_allowed_loopback() {
        let passes = |allow_loopback, url: &str| {
            Web::new(Guard { allow_loopback }).check(&url.parse().unwrap()).is_ok()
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
