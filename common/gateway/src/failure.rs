//! Every way that a call can fail, and the one place where each becomes a status and a code.

use http::StatusCode;
use tollmesh_core::request::RequestError;
use tollmesh_store::JournalError;
use tollmesh_store::journal::{BeginError, StepError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Invalid(String),
    #[error("the payment cannot be decoded: {0}")]
    InvalidPayment(String),
    #[error("this balance key is not known")]
    UnknownKey,
    #[error("this token is not known, was already used, or has expired")]
    UnknownToken,
    /// Answered with a challenge. Holds why a payment that was brought did not do.
    #[error("{}", .0.as_deref().unwrap_or("payment is required"))]
    Unpaid(Option<String>),
    #[error("{0}")]
    Forbidden(String),
    #[error(
        "this gateway takes play money, so it serves only web pages on loopback or at its public_url, and only under those names"
    )]
    ForeignPage,
    #[error("{0}")]
    NotFound(&'static str),
    #[error("this route does not take this method")]
    MethodNotAllowed,
    #[error("the request's body did not arrive in time")]
    SlowRequest,
    #[error(
        "what this payment bought goes only to the call that first brought it, or to that call's Idempotency-Key"
    )]
    AlreadyIssued,
    #[error("the request's body is larger than the limit of {0} bytes")]
    RequestTooLarge(u64),
    #[error("this idempotency key was used for a different request")]
    Conflict,
    #[error(
        "a different write to this URL has succeeded since this same one was sent, so this may be a late repeat; \
         nothing was sent or charged. To send it again, give it an idempotency key"
    )]
    Superseded,
    #[error("too many requests from this address")]
    RateLimited,
    #[error("the upstream cannot be reached: {0}")]
    Unreachable(String),
    #[error("the upstream's reply did not arrive whole: {0}")]
    UpstreamFailed(String),
    #[error("the upstream's reply is larger than the limit")]
    ReplyTooLarge,
    #[error("the request was sent and no whole reply came, so it may or may not have taken effect")]
    OutcomeUnknown,
    #[error("the upstream did not answer in time")]
    UpstreamTimeout,
    #[error("the payment's outcome is not known yet; repeat the request, and do not pay again")]
    SettlementPending,
    #[error(
        "the target has not answered yet, and the gateway keeps asking; repeat the request, and do not pay again"
    )]
    AnswerPending,
    #[error("{0}")]
    TargetUnavailable(String),
    #[error("this needs the admin token, which `admin-token` shows")]
    NotAdmin,
    #[error("payments cannot be taken now, and nothing was charged: {0}")]
    PaymentsUnavailable(String),
    #[error("{0}")]
    NodeUnavailable(String),
    #[error("{0}; nothing was charged")]
    Overloaded(&'static str),
    #[error(transparent)]
    Journal(#[from] JournalError),
    /// Our own bug.
    #[error("the gateway failed")]
    Internal,
}

impl Failure {
    pub fn status_and_code(&self) -> (StatusCode, &'static str) {
        match self {
            Self::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid_request"),
            Self::InvalidPayment(_) => (StatusCode::BAD_REQUEST, "invalid_payment"),
            Self::UnknownKey => (StatusCode::UNAUTHORIZED, "unknown_key"),
            Self::UnknownToken => (StatusCode::UNAUTHORIZED, "unknown_token"),
            Self::Unpaid(_) => (StatusCode::PAYMENT_REQUIRED, "payment_required"),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden_target"),
            Self::ForeignPage => (StatusCode::FORBIDDEN, "forbidden_origin"),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, "not_found"),
            Self::MethodNotAllowed => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::SlowRequest => (StatusCode::REQUEST_TIMEOUT, "request_timeout"),
            Self::AlreadyIssued => (StatusCode::CONFLICT, "already_issued"),
            Self::RequestTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "request_too_large"),
            Self::Conflict => (StatusCode::UNPROCESSABLE_ENTITY, "idempotency_conflict"),
            Self::Superseded => (StatusCode::CONFLICT, "superseded"),
            Self::RateLimited => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            Self::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "internal_error"),
            Self::Unreachable(_) => (StatusCode::BAD_GATEWAY, "upstream_unreachable"),
            Self::UpstreamFailed(_) => (StatusCode::BAD_GATEWAY, "upstream_failed"),
            Self::ReplyTooLarge => (StatusCode::BAD_GATEWAY, "reply_too_large"),
            Self::OutcomeUnknown => (StatusCode::BAD_GATEWAY, "outcome_unknown"),
            // Never 402: the money may have moved, and a 402 asks for a second payment.
            Self::SettlementPending => (StatusCode::SERVICE_UNAVAILABLE, "settlement_pending"),
            Self::NotAdmin => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::AnswerPending => (StatusCode::SERVICE_UNAVAILABLE, "answer_pending"),
            Self::TargetUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "target_unavailable"),
            Self::PaymentsUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "payments_unavailable"),
            Self::NodeUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "node_unavailable"),
            Self::Overloaded(_) => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
            Self::Journal(_) => (StatusCode::SERVICE_UNAVAILABLE, "journal_unavailable"),
            Self::UpstreamTimeout => (StatusCode::GATEWAY_TIMEOUT, "upstream_timeout"),
        }
    }
}

impl From<RequestError> for Failure {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::Empty => Self::Invalid(error.to_string()),
            RequestError::Invalid(message) => Self::Invalid(message),
            RequestError::Forbidden(message) => Self::Forbidden(message),
            RequestError::Unlisted => Self::NotFound("no target lists this method and route"),
            RequestError::Closed(why) => Self::TargetUnavailable(why),
            RequestError::TooLarge(limit) => Self::RequestTooLarge(limit),
        }
    }
}

impl From<BeginError> for Failure {
    fn from(error: BeginError) -> Self {
        match error {
            BeginError::PaymentUsed | BeginError::BalanceTooLow => Self::Unpaid(Some(error.to_string())),
            BeginError::UnknownKey => Self::UnknownKey,
            BeginError::Overtaken => Self::Overloaded("this request is already running"),
            BeginError::Full(why) => Self::Overloaded(why),
            BeginError::Journal(error) => Self::Journal(error),
        }
    }
}

impl From<StepError> for Failure {
    fn from(error: StepError) -> Self {
        match error {
            StepError::Journal(error) => Self::Journal(error),
            StepError::Illegal(error) => {
                tracing::error!("a held run refused a step: {error}");
                Self::Internal
            }
        }
    }
}
