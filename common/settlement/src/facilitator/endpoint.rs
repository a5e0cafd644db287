//! One facilitator's three routes, and what it last said that it supports.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use parking_lot::{Mutex, RwLock};
use reqwest::redirect;
use serde::Deserialize;
use tokio::time::{Instant, sleep, timeout};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::wire::{self, Extra};
use tollmesh_program::http_client;
use url::Url;

use super::auth::ApiKey;
use crate::config::FacilitatorPlan;

const ANSWER_BYTES_MAX: usize = 1 << 20;
const REDIRECTS_MAX: usize = 3;
const SUPPORTED_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const REFRESH_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
pub(super) enum Route {
    Supported,
    Verify,
    Settle,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub(super) struct Kind {
    pub x402_version: u8,
    pub scheme: String,
    pub network: String,
    pub extra: Option<Extra>,
}

pub(super) struct CallError {
    pub reached_nobody: bool,
    pub reason: Unavailable,
}

pub(crate) struct Facilitator {
    http: reqwest::Client,
    name: String,
    /// By `Route`.
    urls: [Url; 3],
    key: Option<ApiKey>,
    kinds: RwLock<Result<Arc<[Kind]>, Unavailable>>,
    /// When the last question to `/supported` ended. Held while one is being asked.
    asked: tokio::sync::Mutex<Option<Instant>>,
    offers_version: Arc<AtomicU64>,
    /// Why it last refused to list us.
    rejection: Mutex<Option<String>>,
}

/// Without user info, query, or any part of the path that is long enough to be an API key.
fn public_name(url: &Url) -> String {
    let segments = url.path().split('/').filter(|segment| !segment.is_empty());
    segments.fold(url.origin().ascii_serialization(), |name, segment| {
        format!("{name}/{}", if segment.len() < 20 { segment } else { "..." })
    })
}

impl Facilitator {
    pub fn new(plan: &FacilitatorPlan, offers_version: Arc<AtomicU64>) -> Result<Self, String> {
        let key = plan.key_file.as_deref().map(ApiKey::load).transpose()?;
        let has_secrets = key.is_some() || !plan.headers.is_empty();
        let origin = plan.url.origin();
        let secure = plan.url.scheme() == "https";
        let redirects = redirect::Policy::custom(move |next| {
            let is_safe =
                next.url().origin() == origin || !has_secrets && (!secure || next.url().scheme() == "https");
            if is_safe && next.previous().len() <= REDIRECTS_MAX { next.follow() } else { next.stop() }
        });
        let http =
            http_client::client_for(&plan.url).redirect(redirects).default_headers(plan.headers.clone());
        let path = plan.url.path().trim_end_matches('/');
        Ok(Self {
            http: http.build().map_err(http_client::cause)?,
            name: public_name(&plan.url),
            urls: ["supported", "verify", "settle"].map(|route| {
                let mut url = plan.url.clone();
                url.set_path(&format!("{path}/{route}"));
                url
            }),
            key,
            kinds: RwLock::new(Err(Unavailable("the facilitator has not answered yet".to_owned()))),
            asked: tokio::sync::Mutex::new(None),
            offers_version,
            rejection: Mutex::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn kinds(&self) -> Result<Arc<[Kind]>, Unavailable> {
        self.kinds.read().clone()
    }

    /// Asks `/supported` if it has never answered. Callers that come meanwhile share the question.
    pub async fn fetch_supported(&self) {
        let came = Instant::now();
        if self.kinds().is_err() {
            let mut asked = self.asked.lock().await;
            if asked.is_none_or(|ended| ended < came) && self.kinds().is_err() {
                self.refresh().await;
                *asked = Some(Instant::now());
            }
        }
    }

    pub async fn keep_refreshing(self: Arc<Self>) {
        loop {
            if self.kinds().is_ok() {
                sleep(REFRESH_INTERVAL).await;
                self.refresh().await;
            } else {
                sleep(RETRY_INTERVAL).await;
                self.fetch_supported().await;
            }
        }
    }

    async fn refresh(&self) {
        let answer = timeout(SUPPORTED_TIMEOUT, self.supported()).await.unwrap_or_else(|_| {
            Err(Unavailable("the facilitator's /supported did not answer in time".to_owned()))
        });
        let mut kinds = self.kinds.write();
        if *kinds == answer {
            return;
        }
        if let Err(error) = &answer {
            tracing::warn!(facilitator = self.name, "{error}");
            // What it said before is still the best that we know.
            if kinds.is_ok() {
                return;
            }
        }
        *kinds = answer;
        self.offers_version.fetch_add(1, Ordering::Release);
    }

    async fn supported(&self) -> Result<Arc<[Kind]>, Unavailable> {
        #[derive(Deserialize)]
        struct Supported {
            kinds: Vec<serde_json::Value>,
        }
        let (status, body) = self.call(Method::GET, Route::Supported, None).await.map_err(|it| it.reason)?;
        match serde_json::from_slice::<Supported>(&body) {
            // A kind that we cannot read is one that we do not use.
            Ok(answer) => {
                Ok(answer.kinds.into_iter().filter_map(|kind| serde_json::from_value(kind).ok()).collect())
            }
            Err(_) => {
                Err(Unavailable(format!("the facilitator's /supported answered {status} with no kinds")))
            }
        }
    }

    pub(super) async fn post(&self, route: Route, body: Bytes) -> Result<(StatusCode, Vec<u8>), CallError> {
        self.call(Method::POST, route, Some(body)).await
    }

    async fn call(
        &self,
        method: Method,
        route: Route,
        body: Option<Bytes>,
    ) -> Result<(StatusCode, Vec<u8>), CallError> {
        let url = &self.urls[route as usize];
        let mut request = self.http.request(method.clone(), url.clone());
        if let Some(key) = &self.key {
            request = request.header(AUTHORIZATION, key.bearer(&method, url, Timestamp::now()));
        }
        if let Some(body) = body {
            request = request.header(CONTENT_TYPE, HeaderValue::from_static("application/json")).body(body);
        }
        let failure = |error: reqwest::Error| CallError {
            reached_nobody: error.is_connect(),
            reason: Unavailable(format!("the facilitator did not answer: {}", http_client::cause(error))),
        };
        let mut response = request.send().await.map_err(failure)?;
        let body = http_client::read_body(&mut response, ANSWER_BYTES_MAX).await.map_err(failure)?;
        if let Some(header) = response.headers().get("extension-responses") {
            self.note_listing(header);
        }
        Ok((response.status(), body.unwrap_or_default()))
    }

    fn note_listing(&self, header: &HeaderValue) -> Option<()> {
        let responses: serde_json::Value =
            serde_json::from_slice(&wire::from_base64(header.as_bytes())?).ok()?;
        let bazaar = responses.get("bazaar").filter(|bazaar| bazaar["status"] == "rejected")?;
        let reason = wire::clip(bazaar["rejectedReason"].as_str().unwrap_or_default(), 300);
        if self.rejection.lock().replace(reason.to_owned()).as_deref() != Some(reason) {
            tracing::warn!(facilitator = self.name, ?reason, "its directory refused to list a route");
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_facilitators_public_name_holds_no_credentials() {
        let url =
            "https://me:secret@example.com/v2/0123456789abcdef01234567/x402/?key=secret".parse().unwrap();
        assert_eq!(super::public_name(&url), "https://example.com/v2/.../x402");
    }
}
