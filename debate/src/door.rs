//! What a request passes on its way to any route: who it is from, its rate, and its fields. Whatever refuses
//! it, there or in the route, is answered in the route's dialect.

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

use crate::accounts::{Caller, Credentials, Meter, RateHeaders, Refusal};
use crate::fields::Fields;
use crate::record::Dialect;
use crate::server::App;

/// A question of 100,000 characters, each written as a pair of escapes, takes 1.2 MB.
const BODY_BYTES_MAX: usize = 2 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub type Answer = Result<Response, Refusal>;
pub type Routes = Router<Arc<App>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Anyone may call. A credential that is not good is ignored.
    Public,
    /// Anyone may call, but not with a wrong credential.
    Open,
    Known,
}

#[derive(Clone, Copy)]
pub struct Door {
    pub dialect: Dialect,
    pub access: Access,
    pub meter: Option<Meter>,
}

pub struct Call {
    pub app: Arc<App>,
    pub dialect: Dialect,
    pub caller: Caller,
    pub credentials: Credentials,
    /// The path's parameter, in lower case.
    pub id: String,
    pub headers: HeaderMap,
    /// The query's for a `GET` or a `DELETE`, else the body's.
    pub fields: Fields,
    /// Dissensus's `apiKey`, if it is a model provider's.
    pub provider_key: Option<String>,
}

pub fn json(body: Value) -> Answer {
    Ok(Json(body).into_response())
}

pub fn json_as(status: StatusCode, body: Value) -> Answer {
    Ok((status, Json(body)).into_response())
}

impl Door {
    pub const fn new(dialect: Dialect, access: Access) -> Self {
        Self { dialect, access, meter: None }
    }

    pub const fn metered(self, meter: Meter) -> Self {
        Self { meter: Some(meter), ..self }
    }

    pub fn on<F>(self, methods: &[Method], route: fn(Call) -> F) -> MethodRouter<Arc<App>>
    where
        F: Future<Output = Answer> + Send + 'static,
    {
        let filters = methods.iter().filter_map(|method| MethodFilter::try_from(method.clone()).ok());
        let filter = filters.reduce(MethodFilter::or).expect("a route has a method");
        let methods: Arc<[Method]> = methods.into();
        axum::routing::on(filter, move |State(app), request: Request| {
            // axum would answer a HEAD by running the GET, which may be a debate.
            let is_listed = methods.contains(request.method()) || self.access == Access::Public;
            async move {
                let mut rate = None;
                let call = if is_listed {
                    self.admit(app, request, &mut rate).await
                } else {
                    Err(Refusal::WrongMethod)
                };
                let answer = match call {
                    Ok(call) => route(call).await,
                    Err(refusal) => Err(refusal),
                };
                self.finish(answer, rate)
            }
        })
    }

    async fn admit(
        self,
        app: Arc<App>,
        request: Request,
        rate: &mut Option<RateHeaders>,
    ) -> Result<Call, Refusal> {
        let (mut parts, body) = request.into_parts();
        let fields = match parts.method {
            Method::GET | Method::HEAD | Method::DELETE => {
                Fields::of_query(parts.uri.query().unwrap_or_default())
            }
            _ => read(body).await,
        };
        let mut credentials = Credentials::of(&parts);
        let api_key = fields.as_ref().ok().filter(|_| self.dialect == Dialect::Dissensus);
        let api_key =
            api_key.and_then(|fields| fields.get("apiKey")?.string().ok()).filter(|key| !key.is_empty());
        let provider_key = credentials.absorb(api_key.map(str::to_owned));
        let caller = match app.accounts.identify(&credentials, self.access != Access::Known).await {
            Err(_) if self.access == Access::Public => app.accounts.stranger(&credentials),
            caller => caller?,
        };
        if let Some(meter) = self.meter {
            *rate = app.accounts.meter(&caller, meter)?;
        }
        let id = Path::<String>::from_request_parts(&mut parts, &()).await;
        let id = id.map(|Path(id)| id.trim().to_ascii_lowercase()).unwrap_or_default();
        let (dialect, headers) = (self.dialect, parts.headers);
        Ok(Call { app, dialect, caller, credentials, id, headers, fields: fields?, provider_key })
    }

    fn finish(self, answer: Answer, rate: Option<RateHeaders>) -> Response {
        let mut response = answer.unwrap_or_else(|refusal| refusal.respond(self.dialect));
        if let Some(rate) = rate.filter(|_| response.status() != StatusCode::TOO_MANY_REQUESTS) {
            rate.add_to(response.headers_mut());
        }
        response.headers_mut().entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }
}

async fn read(body: Body) -> Result<Fields, Refusal> {
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, BODY_BYTES_MAX).collect()).await {
        Ok(Ok(body)) => Fields::of_body(&body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Refusal::TooLarge(BODY_BYTES_MAX)),
        _ => Err(Refusal::invalid("body", "did not all arrive")),
    }
}

/// The dialect in which to refuse a request that has reached no route.
pub fn dialect_of(uri: &Uri) -> Dialect {
    match uri.path() {
        path if path.starts_with("/api/v1/") => Dialect::Council,
        path if path.starts_with("/api/") => Dialect::Consensable,
        _ => Dialect::DebateTalk,
    }
}

pub fn with_fallbacks(routes: Routes) -> Routes {
    routes
        .method_not_allowed_fallback(async |uri: Uri| Refusal::WrongMethod.respond(dialect_of(&uri)))
        .fallback(async |uri: Uri| Refusal::NotFound("route").respond(dialect_of(&uri)))
}
