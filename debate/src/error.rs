//! The errors that a caller can get, and the one place where they become HTTP responses in each dialect's
//! format.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::{Map, Value, json};
use tollmesh_core::time::Timestamp;

use crate::ids::new_id;
use crate::money::Micros;
use crate::record::Dialect;
use crate::store::StoreError;

pub const MISSING_CREDENTIAL: ApiError =
    ApiError::Unauthorized("A credential is required: send Authorization: Bearer <API key or session token>");
pub const INVALID_CREDENTIAL: ApiError = ApiError::Unauthorized("The API key or session token is not valid");
pub const ACCOUNT_DISABLED: ApiError = ApiError::Forbidden("This account is disabled");

#[derive(Clone, Debug, thiserror::Error)]
pub enum ApiError {
    /// One field of the request is wrong.
    #[error("{field} {problem}")]
    Invalid { field: String, problem: String },
    /// The request is wrong, and the message is a whole sentence, often one that the dialect prescribes.
    #[error("{0}")]
    Malformed(String),
    #[error("The body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("This route does not take this method")]
    WrongMethod,
    #[error("{0}")]
    Unauthorized(&'static str),
    /// The credential is valid, but does not allow this.
    #[error("{0}")]
    Forbidden(&'static str),
    /// The caller's plan does not allow this, and a higher one would.
    #[error("{0}")]
    UpgradeRequired(String),
    /// It does not exist, or it belongs to another account. Callers are not told which.
    #[error("No such {}", .0.name())]
    NotFound(Resource),
    #[error("{0}")]
    Conflict(String),
    #[error("This debate may cost ${needed}, and ${available} of credit is available")]
    InsufficientCredits { needed: Micros, available: Micros },
    #[error("{}", .0.message)]
    RateLimited(Box<LimitExceeded>),
    /// The caller holds as much of something that all callers share as one may.
    #[error("{0}")]
    OverShare(&'static str),
    #[error("{0}")]
    Unavailable(&'static str),
}

/// The kind of thing that was not found.
#[derive(Clone, Copy, Debug)]
pub enum Resource {
    Account,
    Checkout,
    Debate,
    Key,
    Model,
    Request,
    Result,
    Route,
    Webhook,
}

impl Resource {
    fn name(self) -> &'static str {
        match self {
            Self::Account => "account",
            Self::Checkout => "checkout",
            Self::Debate => "debate",
            Self::Key => "key",
            Self::Model => "model; this server's only one is \"debate\"",
            Self::Request => "request",
            Self::Result => "result",
            Self::Route => "route",
            Self::Webhook => "webhook",
        }
    }
}

/// Which limit a caller has reached. It is sent as `limitType`.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LimitKind {
    /// Requests in a second.
    Burst,
    Minute,
    Hourly,
    Daily,
    /// The pause that is required between two Consensable queries.
    Cooldown,
    /// The plan's monthly Consensable credits.
    Credits,
    /// The monthly credits of one member of a team.
    SeatCap,
}

/// How much of a limit is left, and when it resets.
#[derive(Clone, Copy, Debug)]
pub struct RateLimitStatus {
    limit: u64,
    remaining: u64,
    resets_at: Timestamp,
    seconds_left: u64,
}

impl RateLimitStatus {
    pub fn new(limit: u64, used: u64, resets_at: Timestamp, now: Timestamp) -> Self {
        let seconds_left = resets_at.millis().saturating_sub(now.millis()).div_ceil(1000);
        Self { limit, remaining: limit.saturating_sub(used), resets_at, seconds_left }
    }

    /// Sets both families of headers. `X-RateLimit-Reset` is a Unix time, and `RateLimit-Reset` is a number
    /// of seconds from now.
    pub fn add_to(&self, headers: &mut HeaderMap) {
        for (name, value) in [
            ("x-ratelimit-limit", self.limit),
            ("x-ratelimit-remaining", self.remaining),
            ("x-ratelimit-reset", self.resets_at.millis().div_ceil(1000)),
            ("ratelimit-limit", self.limit),
            ("ratelimit-remaining", self.remaining),
            ("ratelimit-reset", self.seconds_left),
        ] {
            headers.insert(name, value.into());
        }
    }
}

#[derive(Clone, Debug)]
pub struct LimitExceeded {
    pub kind: LimitKind,
    pub message: String,
    pub used: u64,
    pub rate: RateLimitStatus,
}

/// The cause is logged for the operator, and is not shown to the caller.
impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::error!("{error}");
        Self::Unavailable("The server's store is unavailable; try again later")
    }
}

impl ApiError {
    /// `problem` continues a sentence that starts with the field's name, such as "is required".
    pub fn invalid(field: &str, problem: impl Into<String>) -> Self {
        Self::Invalid { field: field.to_owned(), problem: problem.into() }
    }

    pub fn rate_limited(kind: LimitKind, message: String, used: u64, rate: RateLimitStatus) -> Self {
        Self::RateLimited(Box::new(LimitExceeded { kind, message, used, rate }))
    }

    pub fn stopping() -> Self {
        Self::Unavailable("The server is stopping; try again")
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Invalid { .. } | Self::Malformed(_) => StatusCode::BAD_REQUEST,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
            Self::Unauthorized(_) => StatusCode::UNAUTHORIZED,
            Self::InsufficientCredits { .. } => StatusCode::PAYMENT_REQUIRED,
            Self::Forbidden(_) | Self::UpgradeRequired(_) => StatusCode::FORBIDDEN,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Conflict(_) => StatusCode::CONFLICT,
            Self::RateLimited(_) | Self::OverShare(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    /// The machine-readable code of this error. AI Council has its own codes, and every other dialect gets
    /// DebateTalk's.
    pub fn code(&self, dialect: Dialect) -> &'static str {
        let (debatetalk, council) = match self {
            Self::Invalid { .. } | Self::Malformed(_) | Self::TooLarge(_) | Self::WrongMethod => {
                ("validation_error", "INVALID_REQUEST")
            }
            Self::Unauthorized(_) => ("unauthorized", "UNAUTHORIZED"),
            Self::Forbidden(_) => ("forbidden", "FORBIDDEN"),
            Self::UpgradeRequired(_) => ("tier_limit_exceeded", "FORBIDDEN"),
            Self::NotFound(Resource::Debate) => ("debate_not_found", "NOT_FOUND"),
            Self::NotFound(Resource::Key) => ("key_not_found", "NOT_FOUND"),
            Self::NotFound(Resource::Model) => ("model_not_found", "NOT_FOUND"),
            Self::NotFound(_) => ("not_found", "NOT_FOUND"),
            Self::Conflict(_) => ("conflict", "INVALID_REQUEST"),
            Self::InsufficientCredits { .. } => ("insufficient_credits", "INSUFFICIENT_CREDITS"),
            Self::RateLimited(_) | Self::OverShare(_) => ("rate_limited", "RATE_LIMIT_EXCEEDED"),
            Self::Unavailable(_) => ("service_unavailable", "SERVICE_UNAVAILABLE"),
        };
        if dialect == Dialect::Council { council } else { debatetalk }
    }

    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::RateLimited(_) | Self::OverShare(_) | Self::Unavailable(_))
    }

    fn details(&self) -> Map<String, Value> {
        let details = match self {
            Self::Invalid { field, problem } => json!({"field": field, "fields": {field: problem}}),
            Self::InsufficientCredits { needed, available } => {
                json!({"required_usd": needed.to_dollars(), "available_usd": available.to_dollars()})
            }
            Self::RateLimited(limited) => json!({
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
            Dialect::Chat => {
                chat_error(self.status(), self.code(dialect), &message, &details.remove("field").into())
            }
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
            Self::RateLimited(limited) => {
                limited.rate.add_to(headers);
                headers.insert(RETRY_AFTER, limited.rate.seconds_left.into());
            }
            Self::OverShare(_) => drop(headers.insert(RETRY_AFTER, 1.into())),
            Self::Unauthorized(_) => {
                drop(headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
            }
            _ => {}
        }
        response
    }
}

/// The body of an error in OpenAI's format. `param` names the field that is wrong, or is null.
pub fn chat_error(status: StatusCode, code: &str, message: &str, param: &Value) -> Value {
    let kind = match status {
        StatusCode::UNAUTHORIZED => "authentication_error",
        StatusCode::PAYMENT_REQUIRED => "insufficient_quota",
        StatusCode::FORBIDDEN => "permission_error",
        StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
        _ if status.is_server_error() => "server_error",
        _ => "invalid_request_error",
    };
    json!({"error": {"message": message, "type": kind, "param": param, "code": code}})
}
