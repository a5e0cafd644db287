//! Writing JSON responses.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, PROXY_AUTHENTICATE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use schemars::JsonSchema;
use serde::{Serialize, Serializer};
use serde_json::Value;
use tollmesh_core::money::Usd;
use tollmesh_core::outbound::headers::GATEWAY_ERROR;

use crate::error::ApiError;

pub(crate) const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub(crate) const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

pub(crate) fn with_body(status: StatusCode, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, JSON);
    response
}

pub fn json(value: &impl Serialize) -> Response {
    with_body(StatusCode::OK, serde_json::to_vec(value).expect("our replies have string keys"))
}

/// For what no cache may keep.
pub fn secret_json(value: &impl Serialize) -> Response {
    ([(CACHE_CONTROL, NO_STORE)], json(value)).into_response()
}

/// As a JSON number, for display: `5` rather than `5.0`.
pub fn dollars(usd: Usd) -> Value {
    usd.to_string().parse().expect("a decimal is a JSON number")
}

#[derive(JsonSchema)]
#[schemars(description = "Dollars")]
pub struct Dollars(#[schemars(with = "f64")] pub Usd);

impl Serialize for Dollars {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        dollars(self.0).serialize(serializer)
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(title = "Error")]
pub(crate) struct ErrorBody {
    /// For programs, such as `settlement_pending`.
    code: &'static str,
    /// For people.
    error: String,
    /// The run that it concerns, by which the operator can look it up.
    #[serde(skip_serializing_if = "Option::is_none")]
    run: Option<u64>,
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = self.status_and_code();
        let mut response =
            secret_json(&ErrorBody { code, error: self.to_string(), run: self.run().map(|run| run.0) });
        *response.status_mut() = status;
        response.headers_mut().insert(GATEWAY_ERROR, HeaderValue::from_static(code));
        if let Self::HandshakeRefused { status, .. } = self {
            response.headers_mut().insert("x-tollmesh-upstream-status", status.as_u16().into());
        }
        if let Some(limit) = self.reached_limit() {
            response.extensions_mut().insert(limit);
        }
        let advice = match status {
            StatusCode::SERVICE_UNAVAILABLE => Some((RETRY_AFTER, "2")),
            StatusCode::TOO_MANY_REQUESTS => Some((RETRY_AFTER, "1")),
            StatusCode::UNAUTHORIZED => Some((WWW_AUTHENTICATE, "Bearer")),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Some((PROXY_AUTHENTICATE, r#"Basic realm="Tollmesh""#))
            }
            _ => None,
        };
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
