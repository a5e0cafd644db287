//! Why a caller is turned away, and how each dialect says so.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::{Map, Value, json};
use tollmesh_core::time::Timestamp;

use super::RateHeaders;
use crate::dollars::Micros;
use crate::record::{Dialect, new_id};
use crate::store::StoreError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{field} {problem}")]
    Invalid { field: String, problem: String },
    /// Bad input, in a whole sentence.
    #[error("{0}")]
    Malformed(String),
    #[error("The body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("This route does not take this method")]
    WrongMethod,
    #[error("{0}")]
    Unauthorized(&'static str),
    /// The credential is good, but not for this.
    #[error("{0}")]
    Forbidden(&'static str),
    /// A higher plan would allow it.
    #[error("{0}")]
    Plan(String),
    /// Names the kind of thing. Another account's is not found either.
    #[error("No such {0}")]
    NotFound(&'static str),
    #[error("{0}")]
    Conflict(String),
    #[error("This debate may cost ${needed}, and ${available} of credit is available")]
    InsufficientCredits { needed: Micros, available: Micros },
    #[error("{}", .0.message)]
    Limited(Box<Limited>),
    #[error("{0}")]
    Unavailable(&'static str),
}

#[derive(Clone, Debug)]
pub struct Limited {
    /// Consensable's `limitType`.
    pub kind: &'static str,
    pub message: String,
    pub used: u64,
    pub rate: RateHeaders,
}

/// The cause is logged, since it is the operator's to know.
impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        tracing::error!("{error}");
        Self::Unavailable("The server's store is unavailable; try again later")
    }
}

impl Refusal {
    /// `problem` reads on from the field's name: "is required".
    pub fn invalid(field: &str, problem: impl Into<String>) -> Self {
        Self::Invalid { field: field.to_owned(), problem: problem.into() }
    }

    pub(super) fn limited(kind: &'static str, message: String, used: u64, rate: RateHeaders) -> Self {
        Self::Limited(Box::new(Limited { kind, message, used, rate }))
    }

    pub(super) fn stopping() -> Self {
        Self::Unavailable("The server is stopping; try again")
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Invalid { .. } | Self::Malformed(_) => StatusCode::BAD_REQUEST,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
            Self::Unauthorized(_) => StatusCode::UNAUTHORIZED,
            Self::InsufficientCredits { .. } => StatusCode::PAYMENT_REQUIRED,
            Self::Forbidden(_) | Self::Plan(_) => StatusCode::FORBIDDEN,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Conflict(_) => StatusCode::CONFLICT,
            Self::Limited(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    /// AI Council's code for it, or for any other dialect DebateTalk's.
    pub fn code(&self, dialect: Dialect) -> &'static str {
        let (debatetalk, council) = match self {
            Self::Invalid { .. } | Self::Malformed(_) | Self::TooLarge(_) | Self::WrongMethod => {
                ("validation_error", "INVALID_REQUEST")
            }
            Self::Unauthorized(_) => ("unauthorized", "UNAUTHORIZED"),
            Self::Forbidden(_) => ("forbidden", "FORBIDDEN"),
            Self::Plan(_) => ("tier_limit_exceeded", "FORBIDDEN"),
            Self::NotFound("debate") => ("debate_not_found", "NOT_FOUND"),
            Self::NotFound("key") => ("key_not_found", "NOT_FOUND"),
            Self::NotFound(_) => ("not_found", "NOT_FOUND"),
            Self::Conflict(_) => ("conflict", "INVALID_REQUEST"),
            Self::InsufficientCredits { .. } => ("insufficient_credits", "INSUFFICIENT_CREDITS"),
            Self::Limited(_) => ("rate_limited", "RATE_LIMIT_EXCEEDED"),
            Self::Unavailable(_) => ("service_unavailable", "SERVICE_UNAVAILABLE"),
        };
        if dialect == Dialect::Council { council } else { debatetalk }
    }

    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Limited(_) | Self::Unavailable(_))
    }

    fn details(&self) -> Map<String, Value> {
        let details = match self {
            Self::Invalid { field, problem } => json!({"field": field, "fields": {field: problem}}),
            Self::InsufficientCredits { needed, available } => {
                json!({"required_usd": needed.number(), "available_usd": available.number()})
            }
            Self::Limited(limited) => json!({
                "limitType": limited.kind, "limit": limited.rate.limit, "used": limited.used,
                "retryAfter": limited.rate.seconds_left,
            }),
            _ => json!({}),
        };
        serde_json::from_value(details).unwrap_or_default()
    }

    pub fn respond(&self, dialect: Dialect) -> Response {
        let (message, mut details) = (self.to_string(), self.details());
        let body = match dialect {
            Dialect::Dissensus => json!({"error": message}),
            Dialect::Consensable => {
                details.remove("fields");
                details.insert("error".into(), message.into());
                details.into()
            }
            Dialect::DebateTalk => {
                json!({"error": {"code": self.code(dialect), "message": message, "details": details}})
            }
            Dialect::Council => json!({
                "error": {
                    "code": self.code(dialect), "message": message, "details": details,
                    "retryable": self.is_retryable(),
                },
                "requestId": new_id(),
                "timestamp": Timestamp::now().to_string(),
            }),
        };
        let mut response = (self.status(), Json(body)).into_response();
        let headers = response.headers_mut();
        match self {
            Self::Limited(limited) => {
                limited.rate.add_to(headers);
                headers.insert(RETRY_AFTER, limited.rate.seconds_left.into());
            }
            Self::Unauthorized(_) => {
                drop(headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
            }
            _ => {}
        }
        response
    }
}
