//! The HTTP client for model providers and other services that the operator configured.

use std::time::{Duration, SystemTime};

use anyhow::ensure;
use http::HeaderMap;
use reqwest::{RequestBuilder, Response};
use serde_json::Value;
use tollmesh_program::http_client;
use url::Url;

use super::error::{self, ProviderError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The limit for a JSON response. It is far above the size of a page of search results or an error.
const JSON_BYTES_MAX: usize = 4 << 20;

/// A service's base URL, and a connection pool for it. Redirects are not followed, so an API key is never
/// sent to another host.
pub struct ServiceClient {
    pub url: Url,
    pub http: reqwest::Client,
}

impl ServiceClient {
    pub fn new(url: Url) -> anyhow::Result<Self> {
        ensure!(matches!(url.scheme(), "http" | "https"), "url must start with http:// or https://");
        let mut builder = http_client::client_for(&url)
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(Duration::from_secs(4));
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

pub async fn read_json(mut response: Response) -> Result<Value, ProviderError> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|_| ProviderError::Interrupted)? {
        if body.len() + chunk.len() > JSON_BYTES_MAX {
            return Err(ProviderError::TooLong);
        }
        body.extend_from_slice(&chunk);
    }
    serde_json::from_slice(&body).map_err(|_| ProviderError::InvalidResponse)
}

/// Sends a request once, and reads its JSON response, all within `timeout`.
pub async fn fetch_json(request: RequestBuilder, timeout: Duration) -> Result<Value, ProviderError> {
    let exchange = async {
        let response = request.header("accept", "application/json").send().await;
        let response = response.map_err(|_| ProviderError::Unreachable)?;
        match response.status() {
            status if status.is_success() => read_json(response).await,
            status => {
                let body = read_json(response).await.unwrap_or_default();
                Err(error::classify(status.as_u16(), &HeaderMap::new(), &body, SystemTime::now()).0)
            }
        }
    };
    tokio::time::timeout(timeout, exchange).await.unwrap_or(Err(ProviderError::Timeout))
}
