//! What `tollmesh sell` asks of the network before it starts: whether the API is there, and its OpenAPI document.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use tollmesh_core::outbound::Origin;
use tollmesh_gateway::config::Config;
use tollmesh_gateway::targets::DOCUMENT_BYTES_MAX;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_program::http_client::{cause, client_for, read_body};
use url::Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// Connects as the gateway will, and sends no request, since any route might do something.
pub(super) async fn check_reachable(config: &Config, origin: &Origin, url: &Url) -> anyhow::Result<()> {
    let upstream = Upstream::new(&config.upstream, &config.limits)?;
    let connected = tokio::time::timeout(CONNECT_TIMEOUT, upstream.dialer.probe(origin)).await;
    let url = url.as_str().trim_end_matches('/');
    connected
        .unwrap_or_else(|_| Err("no connection was made in time".into()))
        .map_err(|why| anyhow!("{url} cannot be reached: {why}"))
}

pub(super) async fn download(url: &Url) -> anyhow::Result<Vec<u8>> {
    // A query or a password in the URL may be a key.
    let shown = format!("--openapi {}{}", url.origin().ascii_serialization(), url.path());
    let unreachable = |error| anyhow!("{shown} cannot be reached: {}", cause(error));
    let client = client_for(url).timeout(DOWNLOAD_TIMEOUT).redirect(Default::default()).build()?;
    let mut response = client.get(url.clone()).send().await.map_err(unreachable)?;
    ensure!(response.status().is_success(), "{shown} answered {}", response.status());
    let body = read_body(&mut response, DOCUMENT_BYTES_MAX).await.map_err(unreachable)?;
    body.with_context(|| format!("{shown} is larger than {} MiB", DOCUMENT_BYTES_MAX >> 20))
}
