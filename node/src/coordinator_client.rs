//! A node's calls to its coordinator's HTTP routes.

use std::error::Error;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use http::header::{CONNECTION, CONTENT_TYPE, UPGRADE};
use http::{Method, StatusCode};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{ClientBuilder, RequestBuilder, Response, Upgraded};
use serde_json::Value;
use tokio::net::lookup_host;
use tollmesh_core::guard::Guard;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::upstream::client_config;
use tollmesh_link::{Call, PROTOCOL, PublicKey, SIGNATURE_HEADER};
use tollmesh_program::{http_client, plain};
use url::Url;

use crate::Membership;

const TIMEOUT: Duration = Duration::from_secs(20);
/// Room for the list of the largest network.
const ANSWER_BYTES_MAX: usize = 16 << 20;

#[derive(Clone)]
pub struct CoordinatorClient {
    http: reqwest::Client,
    /// Without its last slash.
    url: String,
    ca_file: Option<PathBuf>,
}

/// Resolves names to those of their addresses that the guard allows.
struct Guarded(Guard);

impl Resolve for Guarded {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.0;
        Box::pin(async move {
            let found = lookup_host((name.as_str().to_owned(), 0)).await?;
            Ok(Box::new(found.filter(move |address| guard.allows(address.ip()))) as Addrs)
        })
    }
}

async fn is_allowed(url: &Url, guard: Guard) -> anyhow::Result<bool> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    Ok(lookup_host((host, 0)).await?.any(|address| guard.allows(address.ip())))
}

impl CoordinatorClient {
    /// `ca_file` is trusted beside the system's certificates.
    pub fn new(url: &Url, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        Self::build(url, ca_file, http_client::builder())
    }

    /// A coordinator that this one has named. It must pass the guard, unless this one does not either.
    pub(crate) async fn sibling(&self, url: &str, guard: Guard) -> anyhow::Result<Self> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let (url, mut builder) = (url.context("its URL is not an http one")?, http_client::builder());
        if is_allowed(&self.url.parse()?, guard).await? {
            anyhow::ensure!(is_allowed(&url, guard).await?, "{url} has no public address");
            builder = builder.dns_resolver(Arc::new(Guarded(guard)));
        }
        Self::build(&url, self.ca_file.as_deref(), builder)
    }

    fn build(url: &Url, ca_file: Option<&Path>, builder: ClientBuilder) -> anyhow::Result<Self> {
        let builder = builder.no_proxy().http1_only();
        // Calls are minutes apart, and a kept connection would hold one of the coordinator's.
        let builder = builder.pool_max_idle_per_host(0);
        let builder = match ca_file {
            _ if url.scheme() == "http" => builder.tls_certs_only([]),
            Some(path) => builder.tls_backend_preconfigured(client_config(Some(path))?),
            None => builder,
        };
        let url = url.as_str().trim_end_matches('/').to_owned();
        Ok(Self { http: builder.build()?, url, ca_file: ca_file.map(Path::to_owned) })
    }

    pub(crate) fn url(&self) -> &str {
        &self.url
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url))
    }

    async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let sent = request.send().await.map_err(reqwest::Error::without_url);
        sent.map_err(|error| {
            let what = if is_certificate_error(&error) {
                "has a certificate that is not trusted; name its authority in upstream.ca_file, or in init's --ca-file"
            } else {
                "did not answer"
            };
            anyhow::Error::new(error).context(format!("the coordinator at {} {what}", self.url))
        })
    }

    /// The key that it shows, and the address from which it sees us.
    pub(crate) async fn introduction(&self) -> anyhow::Result<(PublicKey, Option<IpAddr>)> {
        let about = self.get_json("/node/link").await?.unwrap_or_default();
        let key = about["coordinator_key"].as_str().and_then(PublicKey::from_hex);
        let key = key.with_context(|| format!("{} is not a coordinator", self.url))?;
        Ok((key, about["your_address"].as_str().and_then(|address| address.parse().ok())))
    }

    pub(crate) async fn check_key(&self, pinned: &PublicKey) -> anyhow::Result<()> {
        let (shown, _) = self.introduction().await?;
        anyhow::ensure!(
            shown == *pinned,
            "the coordinator's key has changed, or {} is another coordinator. It shows {shown}, and \
             node.coordinator_key is {pinned}. Ask its operator. If the new key is right, put it in \
             node.coordinator_key and join again, since a new key is a new network",
            self.url
        );
        Ok(())
    }

    /// Null for a release 1 coordinator, which states none.
    pub(crate) async fn terms(&self) -> anyhow::Result<Value> {
        Ok(self.get_json("/nodes").await?.map(|nodes| nodes["terms"].clone()).unwrap_or_default())
    }

    /// The caller bounds the time.
    pub(crate) async fn upgrade(&self) -> anyhow::Result<Upgraded> {
        let request =
            self.request(Method::GET, "/node/link").header(CONNECTION, "upgrade").header(UPGRADE, PROTOCOL);
        let response = self.send(request).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            accepted(response).await?.context("it has no route /node/link, so it is not a coordinator")?;
            bail!("the link was not upgraded; a proxy in front of the coordinator must pass Upgrade on");
        }
        Ok(response.upgrade().await?)
    }

    /// `None` for a 404.
    pub(crate) async fn get(&self, path: &str) -> anyhow::Result<Option<Vec<u8>>> {
        accepted(self.send(self.request(Method::GET, path).timeout(TIMEOUT)).await?).await
    }

    pub(crate) async fn get_json(&self, path: &str) -> anyhow::Result<Option<Value>> {
        parsed(self.get(path).await?)
    }

    /// `None` if the node is not registered.
    pub(crate) async fn signed(
        &self,
        node: &Membership,
        action: &str,
        body: &Value,
    ) -> anyhow::Result<Option<Value>> {
        let body = body.to_string();
        let call = Call { coordinator: &node.coordinator_key, action, body: body.as_bytes() };
        let request = self.request(Method::POST, &format!("/node/{action}/{}", node.key.public().node_id()));
        let request = request.header(SIGNATURE_HEADER, call.sign(&node.key, Timestamp::now()));
        let request = request.header(CONTENT_TYPE, "application/json").timeout(TIMEOUT).body(body);
        parsed(accepted(self.send(request).await?).await?)
    }
}

fn is_certificate_error(error: &reqwest::Error) -> bool {
    // An I/O error does not give what it wraps as its source.
    fn cause<'a>(error: &&'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
        match error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref) {
            Some(inner) => Some(inner),
            None => (*error).source(),
        }
    }
    std::iter::successors(error.source(), cause)
        .any(|cause| matches!(cause.downcast_ref(), Some(rustls::Error::InvalidCertificate(_))))
}

async fn accepted(mut response: Response) -> anyhow::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await? {
        body.extend_from_slice(&piece);
        anyhow::ensure!(body.len() <= ANSWER_BYTES_MAX, "the coordinator's answer is too long");
    }
    match response.status() {
        StatusCode::OK => Ok(Some(body)),
        StatusCode::NOT_FOUND => Ok(None),
        status => {
            let error: Value = serde_json::from_slice(&body).unwrap_or_default();
            bail!(
                "the coordinator answered {status}: {:.300}",
                plain(error["error"].as_str().unwrap_or("no reason"))
            )
        }
    }
}

fn parsed(body: Option<Vec<u8>>) -> anyhow::Result<Option<Value>> {
    body.map(|body| serde_json::from_slice(&body)).transpose().context("the coordinator's answer is not JSON")
}
