//! `/openapi.json` and `/.well-known/x402`.
//!
//! Anyone may ask for them, and a large API's take seconds to write. So what is the same for all callers is
//! written once for each config, on a thread of its own.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, StatusCode};
use serde_json::json;
use tokio::sync::Mutex;
use tollmesh_core::targets::Target;
use tollmesh_engine::EngineError;

use super::openapi::{self, Paths, Publisher};
use super::operation::{Key, Operation};
use super::targets;
use crate::error::ApiError;
use crate::respond::{json, with_body};

pub(super) struct Documents {
    publisher: Arc<Publisher>,
    own: Vec<&'static Operation>,
    written: Arc<Mutex<Option<Arc<RenderedDocuments>>>>,
}

struct RenderedDocuments {
    /// These two say what it was written from. A reload replaces every target.
    targets: Vec<Arc<Target>>,
    offers_version: u64,
    /// The JSON of the OpenAPI document's `paths`.
    paths: Bytes,
    /// A directory calls each of these, and expects a challenge.
    paid_paths: Vec<String>,
}

impl Documents {
    pub fn new(publisher: Arc<Publisher>, own: Vec<&'static Operation>) -> Arc<Self> {
        Arc::new(Self { publisher, own, written: Arc::default() })
    }

    pub async fn openapi(self: Arc<Self>, headers: HeaderMap) -> Result<Response, ApiError> {
        let outline =
            openapi::outline(&self.publisher, &self.publisher.public_url.for_request(&headers)).to_string();
        let start = format!(r#"{},"paths":"#, outline.strip_suffix('}').expect("it is an object"));
        let pieces = [start.into(), self.written().await?.paths.clone(), Bytes::from_static(b"}")];
        let length: usize = pieces.iter().map(Bytes::len).sum();
        let mut response =
            with_body(StatusCode::OK, Body::from_stream(stream::iter(pieces.map(Ok::<_, Infallible>))));
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
        Ok(response)
    }

    pub async fn well_known(self: Arc<Self>, headers: HeaderMap) -> Result<Response, ApiError> {
        let base = self.publisher.public_url.for_request(&headers).into_owned();
        let urls: Vec<_> =
            self.written().await?.paid_paths.iter().map(|path| format!("{base}{path}")).collect();
        Ok(json(&json!({"version": 1, "resources": urls})))
    }

    async fn written(self: Arc<Self>) -> Result<Arc<RenderedDocuments>, ApiError> {
        let mut slot = self.written.clone().lock_owned().await;
        let targets = self.publisher.catalog.with(|catalog| catalog.0.clone());
        let offers_version = self.publisher.payments.offers_version();
        let is_current = |written: &&Arc<RenderedDocuments>| {
            written.offers_version == offers_version
                && written.targets.iter().map(Arc::as_ptr).eq(targets.iter().map(Arc::as_ptr))
        };
        if let Some(written) = slot.as_ref().filter(is_current) {
            return Ok(written.clone());
        }
        // The thread holds the lock, so callers who leave cannot start a second one.
        let writing = move || slot.insert(Arc::new(self.write(targets, offers_version))).clone();
        tokio::task::spawn_blocking(writing).await.map_err(|_| EngineError::Internal.into())
    }

    fn write(&self, targets: Vec<Arc<Target>>, offers_version: u64) -> RenderedDocuments {
        let (mut paths, mut paid_paths) = (Paths::default(), Vec::new());
        let mut add = |operation: &Operation| {
            paths.add(&self.publisher, operation);
            paid_paths.extend(
                operation.probe().filter(|_| operation.cost.is_some() && operation.key != Key::Required),
            );
        };
        self.own.iter().for_each(|operation| add(operation));
        targets::operations(&targets).for_each(|operation| add(&operation));
        paid_paths.sort();
        paid_paths.dedup();
        let paths = serde_json::to_vec(&paths).expect("its keys are strings").into();
        RenderedDocuments { targets, offers_version, paths, paid_paths }
    }
}
