//! The HTTP client that every program uses for its own calls: to facilitators, chains, coordinators and models.
//!
//! Callers' requests do not use it. They go through the gateway's own pool, which never resends a request.

use std::error::Error;
use std::time::Duration;

use reqwest::{ClientBuilder, Response, redirect};
use url::{Host, Url};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[cfg(feature = "daemon")]
static TLS: std::sync::OnceLock<rustls::ClientConfig> = std::sync::OnceLock::new();

/// Makes every client that this process builds from now on check certificates by `tls`. Only the first call counts.
#[cfg(feature = "daemon")]
pub fn use_tls(tls: rustls::ClientConfig) {
    let _ = TLS.set(tls);
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

/// A pooling client that follows no redirect.
pub fn builder() -> ClientBuilder {
    let builder = reqwest::Client::builder();
    #[cfg(feature = "daemon")]
    let builder = match TLS.get() {
        Some(tls) => builder.tls_backend_preconfigured(tls.clone()),
        None => builder,
    };
    builder
        .user_agent(concat!("tollmesh/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(Duration::from_secs(30))
}

/// A client that is used only for `url`'s origin.
pub fn client_for(url: &Url) -> ClientBuilder {
    let mut builder = builder();
    if is_loopback(url) {
        builder = builder.no_proxy();
        // Loading the system's roots is slow, and fails on a machine that has none.
        if url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
    }
    builder
}

/// The innermost cause. The URL is left out, since providers put API keys in it.
pub fn cause(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "no answer in time".to_owned();
    }
    let error = error.without_url();
    let mut cause: &dyn Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause.to_string()
}

/// `None` for a body of more than `bytes_max`.
pub async fn read_body(response: &mut Response, bytes_max: usize) -> reqwest::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > bytes_max {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}
