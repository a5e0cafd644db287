//! What every request goes through before its handler: its caller is authenticated, it is counted against
//! its rate limit, and only then is its body read.
//!
//! Any error, from here or from the handler, is answered in the format of the route's dialect.

use std::sync::Arc;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter};
use axum::{Json, Router};
use http::header::{CACHE_CONTROL, CONNECTION};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use serde_json::Value;
use tokio::runtime::Handle;
use tollmesh_core::shares::{Eviction, FairQueue, Priority, SharedLimit};

use crate::accounts::account::Account;
use crate::accounts::authenticator::Authenticator;
use crate::accounts::caller::{Caller, Credentials};
use crate::accounts::rate_limit::{RateBucket, RateLimiter};
use crate::body::BodyMemory;
use crate::error::{ApiError, RateLimitStatus, Resource};
use crate::fields::Fields;
use crate::record::Dialect;

/// The memory for the bodies of all requests and responses.
const MEMORY_BYTES_MAX: u64 = 64 << 20;
/// A longer body may be left unread when it is refused, and its connection can then carry no other request.
const UPLOAD_BYTES_MIN: u64 = 16 << 10;
/// How many requests that read much of the store run at once. Each can hold several copies of a page of long questions.
const READS_AT_ONCE: usize = 2;
/// One that has waited this long for its turn gets 429.
const READ_WAIT_MAX: Duration = Duration::from_secs(30);

pub type ApiResult = Result<Response, ApiError>;

/// Who may call a route.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Anyone may call. An invalid credential is ignored, and its sender is treated as anonymous.
    Public,
    /// Anyone may call without a credential, but an invalid credential is refused.
    OptionalAuth,
    /// A valid credential is required.
    Authenticated,
}

/// The services that every request goes through. Routes are declared with [`Self::endpoint`].
#[derive(Clone)]
pub struct Middleware {
    authenticator: Arc<Authenticator>,
    rate_limiter: Arc<RateLimiter>,
    memory: Arc<SharedLimit>,
    reads: Arc<FairQueue>,
}

impl Middleware {
    pub fn new(authenticator: Arc<Authenticator>, rate_limiter: Arc<RateLimiter>) -> Self {
        Self {
            authenticator,
            rate_limiter,
            memory: SharedLimit::new("memory", MEMORY_BYTES_MAX),
            reads: Arc::new(FairQueue::new(READS_AT_ONCE)),
        }
    }

    /// Anonymous callers never get the last quarter, so no number of addresses can crowd out an account.
    fn memory_for(&self, caller: &Caller) -> BodyMemory {
        let priority = if caller.is_anonymous() { Priority::Unpaid } else { Priority::Normal };
        BodyMemory::new(self.memory.permit(caller.id()), priority)
    }

    pub fn endpoint(&self, dialect: Dialect, access: Access) -> Endpoint {
        Endpoint { middleware: self.clone(), dialect, access, bucket: None, is_queued: false }
    }
}

/// The rules of one or more routes: their dialect, who may call them, and their rate limit.
#[derive(Clone)]
pub struct Endpoint {
    middleware: Middleware,
    dialect: Dialect,
    access: Access,
    bucket: Option<RateBucket>,
    is_queued: bool,
}

/// A request that has passed the middleware, as its handler receives it.
pub struct ApiRequest {
    pub dialect: Dialect,
    pub caller: Caller,
    pub credentials: Credentials,
    /// The route's `{id}` parameter in lower case, or empty if the route has none.
    pub id: String,
    pub headers: HeaderMap,
    /// The query's parameters for a `GET` or a `DELETE`, and otherwise the fields of the JSON body.
    pub fields: Fields,
    /// The value of Dissensus's `apiKey` field, if it is a model provider's key and not one of ours.
    pub provider_key: Option<String>,
    /// Counts `fields` against the caller's share of memory.
    _memory: BodyMemory,
}

impl ApiRequest {
    /// Returns the caller's account, or an error if this credential may not manage it.
    pub fn account(&self) -> Result<&Account, ApiError> {
        self.caller.account(self.dialect)
    }
}

pub fn ok_json(body: Value) -> ApiResult {
    Ok(Json(body).into_response())
}

pub fn json_with_status(status: StatusCode, body: Value) -> ApiResult {
    Ok((status, Json(body)).into_response())
}

impl Endpoint {
    /// Returns the same rules, with requests counted in `bucket`.
    pub fn rate_limited(&self, bucket: RateBucket) -> Self {
        Self { bucket: Some(bucket), ..self.clone() }
    }

    /// Returns the same rules, for handlers that read much of the store and so must take turns.
    pub fn queued(&self) -> Self {
        Self { is_queued: true, ..self.clone() }
    }

    /// Serves `methods` with `handler`, which also receives the state of the router that it is added to.
    pub fn on<S, F>(&self, methods: &[Method], handler: fn(Arc<S>, ApiRequest) -> F) -> MethodRouter<Arc<S>>
    where
        S: Send + Sync + 'static,
        F: Future<Output = ApiResult> + Send + 'static,
    {
        let filters = methods.iter().filter_map(|method| MethodFilter::try_from(method.clone()).ok());
        let filter = filters.reduce(MethodFilter::or).expect("a route has a method");
        let methods: Arc<[Method]> = methods.into();
        let endpoint = Arc::new(self.clone());
        axum::routing::on(filter, move |State(state): State<Arc<S>>, request: Request| {
            // axum answers a HEAD by running the GET handler, which could start a debate. So only public
            // routes take a method that they did not list.
            let is_allowed = methods.contains(request.method()) || endpoint.access == Access::Public;
            async move {
                let mut rate = None;
                let is_upload = request.body().size_hint().upper().is_none_or(|size| size > UPLOAD_BYTES_MIN);
                let request = if is_allowed {
                    endpoint.check(request, &mut rate).await
                } else {
                    Err(ApiError::WrongMethod)
                };
                let must_close = is_upload && request.is_err();
                let result = match request {
                    Ok(request) => endpoint.handle(request, |request| handler(state, request)).await,
                    Err(error) => Err(error),
                };
                let mut response = endpoint.respond(result, rate);
                response
                    .headers_mut()
                    .extend(must_close.then(|| (CONNECTION, HeaderValue::from_static("close"))));
                response
            }
        })
    }

    /// Authenticates, counts and parses a request. `rate` is set even after a parsing error, for the response's headers.
    async fn check(
        &self,
        request: Request,
        rate: &mut Option<RateLimitStatus>,
    ) -> Result<ApiRequest, ApiError> {
        let (mut parts, body) = request.into_parts();
        let mut credentials = Credentials::of(&parts);
        let mut caller = self.identify(&credentials).await?;
        // Dissensus may have its credential among the fields, and then the request is counted against that.
        let may_have_api_key = self.dialect == Dialect::Dissensus;
        if !may_have_api_key {
            *rate = self.count(&caller)?;
        }
        let mut memory = self.middleware.memory_for(&caller);
        let fields = match parts.method {
            Method::GET | Method::HEAD | Method::DELETE => {
                Fields::from_query(parts.uri.query().unwrap_or_default())
            }
            _ => memory.read_fields(body, parts.extensions.get::<Arc<Eviction>>()).await,
        };
        let mut provider_key = None;
        if may_have_api_key {
            let api_key = fields.as_ref().ok().and_then(|fields| fields.get("apiKey")?.string().ok());
            provider_key = credentials.take_api_key(api_key.filter(|key| !key.is_empty()).map(str::to_owned));
            if caller.is_anonymous() {
                caller = self.identify(&credentials).await?;
            }
            *rate = self.count(&caller)?;
        }
        let id = Path::<String>::from_request_parts(&mut parts, &()).await;
        let id = id.map(|Path(id)| id.trim().to_ascii_lowercase()).unwrap_or_default();
        let (dialect, headers) = (self.dialect, parts.headers);
        Ok(ApiRequest {
            dialect,
            caller,
            credentials,
            id,
            headers,
            fields: fields?,
            provider_key,
            _memory: memory,
        })
    }

    async fn identify(&self, credentials: &Credentials) -> Result<Caller, ApiError> {
        let authenticator = &self.middleware.authenticator;
        match authenticator.identify(credentials, self.access != Access::Authenticated).await {
            Err(_) if self.access == Access::Public => Ok(authenticator.anonymous(credentials)),
            caller => caller,
        }
    }

    fn count(&self, caller: &Caller) -> Result<Option<RateLimitStatus>, ApiError> {
        self.bucket.map_or(Ok(None), |bucket| self.middleware.rate_limiter.count_request(caller, bucket))
    }

    /// Runs a handler. The response of a queued one can be large, so it counts against the caller's share of memory.
    async fn handle<F>(&self, request: ApiRequest, handler: impl FnOnce(ApiRequest) -> F) -> ApiResult
    where
        F: Future<Output = ApiResult> + Send + 'static,
    {
        if !self.is_queued {
            return handler(request).await;
        }
        let turn = tokio::time::timeout(READ_WAIT_MAX, self.middleware.reads.wait(request.caller.id())).await;
        let turn = turn.map_err(|_| {
            ApiError::OverShare("Too many of your searches and pages are waiting; send fewer at once")
        })?;
        let (memory, runtime) = (self.middleware.memory_for(&request.caller), Handle::current());
        let handling = handler(request);
        // It runs off the threads that serve connections, and keeps its turn even if the caller hangs up.
        let reading = tokio::task::spawn_blocking(move || {
            (runtime.block_on(async { memory.hold_response(handling.await?).await }), turn).0
        });
        reading.await.unwrap_or_else(|_| Err(ApiError::stopping()))
    }

    fn respond(&self, result: ApiResult, rate: Option<RateLimitStatus>) -> Response {
        let mut response = result.unwrap_or_else(|error| error.respond(self.dialect));
        if let Some(rate) = rate.filter(|_| response.status() != StatusCode::TOO_MANY_REQUESTS) {
            rate.add_to(response.headers_mut());
        }
        response.headers_mut().entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }
}

/// Guesses the dialect in which to refuse a request that has reached no route.
pub fn dialect_of(uri: &Uri) -> Dialect {
    match uri.path() {
        path if ["/v1/chat/", "/v1/completions", "/v1/responses", "/v1/embeddings"]
            .iter()
            .any(|start| path.starts_with(start)) =>
        {
            Dialect::Chat
        }
        "/v1/models" => Dialect::Chat,
        path if path.starts_with("/api/v1/") => Dialect::Council,
        path if path.starts_with("/api/") => Dialect::Consensable,
        _ => Dialect::DebateTalk,
    }
}

/// Adds the answers to unknown routes and methods.
pub fn with_fallbacks(routes: Router) -> Router {
    routes
        .method_not_allowed_fallback(async |uri: Uri| ApiError::WrongMethod.respond(dialect_of(&uri)))
        .fallback(async |uri: Uri| ApiError::NotFound(Resource::Route).respond(dialect_of(&uri)))
}
