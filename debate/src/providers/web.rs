//! HTTP to the services that the operator configured.

use std::time::Duration;

use anyhow::ensure;
use reqwest::{RequestBuilder, Response, redirect};
use serde_json::Value;
use url::{Host, Url};

use super::fault::Fault;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Far above a page of search results, or an error.
const JSON_BYTES_MAX: usize = 4 << 20;

/// A base URL, and a pool of connections to it. No redirect is followed, so a key goes nowhere else.
pub struct Endpoint {
    pub url: Url,
    pub http: reqwest::Client,
}

impl Endpoint {
    pub fn new(url: Url) -> anyhow::Result<Self> {
        ensure!(matches!(url.scheme(), "http" | "https"), "url must start with http:// or https://");
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("tollmesh-debate/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(Duration::from_secs(4));
        let is_loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            name => name == Some(Host::Domain("localhost")),
        };
        if is_loopback {
            builder = builder.no_proxy();
        }
        if url.scheme() == "http" {
            // Loading the system's roots is slow, and fails on a machine that has none.
            builder = builder.tls_certs_only([]);
        }
        Ok(Self { url, http: builder.build()? })
    }

    pub fn post(&self, path: &str) -> RequestBuilder {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{path}", self.url.path().trim_end_matches('/')));
        self.http.post(url)
    }
}

pub async fn read_json(mut response: Response) -> Result<Value, Fault> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|_| Fault::Cut)? {
        if body.len() + chunk.len() > JSON_BYTES_MAX {
            return Err(Fault::Endless);
        }
        body.extend_from_slice(&chunk);
    }
    serde_json::from_slice(&body).map_err(|_| Fault::Rubbish)
}

/// One call, whose whole answer must be JSON and come within `patience`.
pub async fn fetch_json(request: RequestBuilder, patience: Duration) -> Result<Value, Fault> {
    let exchange = async {
        let response = request.header("accept", "application/json").send().await;
        let response = response.map_err(|_| Fault::Unreachable)?;
        match response.status() {
            status if status.is_success() => read_json(response).await,
            status => Err(Fault::of_status(status.as_u16())),
        }
    };
    tokio::time::timeout(patience, exchange).await.unwrap_or(Err(Fault::Slow))
}
