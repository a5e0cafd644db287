//! What every request goes through before its handler: its fields are parsed, its caller is authenticated,
//! and it is counted against its rate limit.
//!
//! Any error, from here or from the handler, is answered in the format of the route's dialect.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter};
use axum::{Json, Router};
use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::Value;

use crate::accounts::account::Account;
use crate::accounts::authenticator::Authenticator;
use crate::accounts::caller::{Caller, Credentials};
use crate::accounts::rate_limit::{RateBucket, RateLimiter};
use crate::error::{ApiError, RateLimitStatus, Resource};
use crate::fields::Fields;
use crate::record::Dialect;

/// A larger body gets 413. The longest question, of 100,000 characters, takes 1.2 MB if each character is
/// written as a pair of JSON escapes.
const BODY_BYTES_MAX: usize = 2 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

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

/// The services that every request goes through. Router are declared with [`Self::endpoint`].
#[derive(Clone)]
pub struct Middleware {
    authenticator: Arc<Authenticator>,
    rate_limiter: Arc<RateLimiter>,
}

impl Middleware {
    pub fn new(authenticator: Arc<Authenticator>, rate_limiter: Arc<RateLimiter>) -> Self {
        Self { authenticator, rate_limiter }
    }

    pub fn endpoint(&self, dialect: Dialect, access: Access) -> Endpoint {
        Endpoint { middleware: self.clone(), dialect, access, bucket: None }
    }
}

/// The rules of one or more routes: their dialect, who may call them, and their rate limit.
#[derive(Clone)]
pub struct Endpoint {
    middleware: Middleware,
    dialect: Dialect,
    access: Access,
    bucket: Option<RateBucket>,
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
                let request = if is_allowed {
                    endpoint.check(request, &mut rate).await
                } else {
                    Err(ApiError::WrongMethod)
                };
                let result = match request {
                    Ok(request) => handler(state, request).await,
                    Err(error) => Err(error),
                };
                endpoint.respond(result, rate)
            }
        })
    }

    /// Parses, authenticates and counts a request. A parsing error is reported last, so that a bad credential
    /// or a rate limit takes precedence. `rate` is set even then, for the response's headers.
    async fn check(
        &self,
        request: Request,
        rate: &mut Option<RateLimitStatus>,
    ) -> Result<ApiRequest, ApiError> {
        let Middleware { authenticator, rate_limiter } = &self.middleware;
        let (mut parts, body) = request.into_parts();
        let fields = match parts.method {
            Method::GET | Method::HEAD | Method::DELETE => {
                Fields::from_query(parts.uri.query().unwrap_or_default())
            }
            _ => read_body(body).await,
        };
        let mut credentials = Credentials::of(&parts);
        let api_key = fields.as_ref().ok().filter(|_| self.dialect == Dialect::Dissensus);
        let api_key =
            api_key.and_then(|fields| fields.get("apiKey")?.string().ok()).filter(|key| !key.is_empty());
        let provider_key = credentials.take_api_key(api_key.map(str::to_owned));
        let caller = match authenticator.identify(&credentials, self.access != Access::Authenticated).await {
            Err(_) if self.access == Access::Public => authenticator.anonymous(&credentials),
            caller => caller?,
        };
        if let Some(bucket) = self.bucket {
            *rate = rate_limiter.count_request(&caller, bucket)?;
        }
        let id = Path::<String>::from_request_parts(&mut parts, &()).await;
        let id = id.map(|Path(id)| id.trim().to_ascii_lowercase()).unwrap_or_default();
        let (dialect, headers) = (self.dialect, parts.headers);
        Ok(ApiRequest { dialect, caller, credentials, id, headers, fields: fields?, provider_key })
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

async fn read_body(body: Body) -> Result<Fields, ApiError> {
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, BODY_BYTES_MAX).collect()).await {
        Ok(Ok(body)) => Fields::from_body(&body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(ApiError::TooLarge(BODY_BYTES_MAX)),
        _ => Err(ApiError::invalid("body", "did not all arrive")),
    }
}

/// Guesses the dialect in which to refuse a request that has reached no route.
pub fn dialect_of(uri: &Uri) -> Dialect {
    match uri.path() {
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
