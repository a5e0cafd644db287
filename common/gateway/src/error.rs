//! Every way that a call can fail, and the one place where each becomes a status and a code.

use http::StatusCode;
use tollmesh_core::bad_request::RequestError;
use tollmesh_core::run::RunId;
use tollmesh_core::shares::LimitReached;
use tollmesh_engine::EngineError;
use tollmesh_store::JournalError;
use tollmesh_store::journal::StepError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ApiError {
    #[error(transparent)]
    Engine(#[from] EngineError),
    /// The error of a call that has a run, which the operator can look up.
    #[error("{1}")]
    InRun(RunId, Box<Self>),
    #[error(
        "a balance is topped up only by the wallet that bought it, and in the same asset; nothing was charged"
    )]
    WrongPayer,
    #[error("{0}")]
    TooManyKeys(String),
    #[error("{0}")]
    Invalid(String),
    #[error("this proxy is paid by a balance's key; give an open one as the password in Proxy-Authorization")]
    ProxyKeyRequired,
    #[error("{0}")]
    NotAProxy(&'static str),
    #[error("this token is not known, was already used, or has expired")]
    UnknownToken,
    #[error(
        "this gateway takes play money, so it serves only web pages on loopback or at its public_url, and only under those names"
    )]
    ForeignPage,
    #[error("{0}")]
    NotFound(&'static str),
    #[error("this route does not take this method")]
    MethodNotAllowed,
    #[error("the request's body did not arrive within limits.header_timeout")]
    SlowRequest,
    #[error("the request's body is larger than the limit of {0} bytes")]
    RequestTooLarge(u64),
    #[error("too many requests from this address; the limit is limits.requests_per_second")]
    RateLimited,
    #[error("the request was sent and no whole reply came, so it may or may not have taken effect")]
    OutcomeUnknown,
    #[error("{0}")]
    TargetUnavailable(String),
    #[error(
        "the stream was ended by a limit or by its caller, after bytes were delivered, so it was charged"
    )]
    CutShort,
    #[error("this call was answered in full, and its reply was too long to keep; a new call is needed")]
    NotKept,
    #[error("the target's upstream refused the seller's own account; this call's price comes back as credit")]
    TargetUnpaid,
    /// With `is_passed_on`, the caller gets that same status.
    #[error("the upstream refused the WebSocket handshake: it answered {status}; nothing was charged")]
    HandshakeRefused { status: StatusCode, is_passed_on: bool },
    #[error(
        "this route is no WebSocket: the upstream served a plain call and answered {0}, so its price was charged"
    )]
    NoWebSocket(StatusCode),
    #[error("this payment-identifier was used for a different request")]
    IdentifierReused,
    #[error("this needs the admin token, which `admin-token` shows")]
    NotAdmin,
    #[error("{0}")]
    NotReady(String),
}

impl ApiError {
    pub fn run(&self) -> Option<RunId> {
        match self {
            Self::InRun(run, _) | Self::Engine(EngineError::InRun(run, _)) => Some(*run),
            _ => None,
        }
    }

    pub(crate) fn reached_limit(&self) -> Option<LimitReached> {
        match self {
            Self::Engine(EngineError::LimitReached(limit)) => Some(*limit),
            Self::RateLimited => Some(LimitReached { key: "limits.requests_per_second", is_own_share: true }),
            _ => None,
        }
    }

    pub fn status_and_code(&self) -> (StatusCode, &'static str) {
        match self {
            Self::Engine(error) => engine_status_and_code(error),
            Self::InRun(_, error) => error.status_and_code(),
            Self::WrongPayer => (StatusCode::FORBIDDEN, "wrong_payer"),
            Self::TooManyKeys(_) => (StatusCode::CONFLICT, "too_many_keys"),
            Self::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid_request"),
            Self::ProxyKeyRequired => {
                (StatusCode::PROXY_AUTHENTICATION_REQUIRED, "proxy_authentication_required")
            }
            Self::NotAProxy(_) => (StatusCode::FORBIDDEN, "proxy_not_allowed"),
            Self::UnknownToken => (StatusCode::UNAUTHORIZED, "unknown_token"),
            Self::ForeignPage => (StatusCode::FORBIDDEN, "forbidden_origin"),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, "not_found"),
            Self::MethodNotAllowed => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::SlowRequest => (StatusCode::REQUEST_TIMEOUT, "request_timeout"),
            Self::RequestTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "request_too_large"),
            Self::RateLimited => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            Self::OutcomeUnknown => (StatusCode::BAD_GATEWAY, "outcome_unknown"),
            Self::CutShort => (StatusCode::BAD_GATEWAY, "reply_cut_short"),
            Self::NotKept => (StatusCode::GONE, "reply_not_kept"),
            Self::TargetUnpaid | Self::NoWebSocket(_) => (StatusCode::BAD_GATEWAY, "upstream_failed"),
            Self::HandshakeRefused { status, is_passed_on: true } => (*status, "upstream_refused"),
            Self::HandshakeRefused { .. } => (StatusCode::BAD_GATEWAY, "upstream_unreachable"),
            Self::IdentifierReused => (StatusCode::CONFLICT, "idempotency_conflict"),
            Self::NotReady(_) => (StatusCode::SERVICE_UNAVAILABLE, "not_ready"),
            Self::NotAdmin => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::TargetUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "target_unavailable"),
        }
    }
}

fn engine_status_and_code(error: &EngineError) -> (StatusCode, &'static str) {
    match error {
        EngineError::InRun(_, error) => engine_status_and_code(error),
        EngineError::ReplyExpired => (StatusCode::GONE, "reply_expired"),
        EngineError::InvalidPayment(_) => (StatusCode::BAD_REQUEST, "invalid_payment"),
        EngineError::UnknownKey => (StatusCode::UNAUTHORIZED, "unknown_key"),
        EngineError::Unpaid(_) | EngineError::OutOfStep => (StatusCode::PAYMENT_REQUIRED, "payment_required"),
        EngineError::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden_target"),
        EngineError::KeyNotAllowed(_) => (StatusCode::FORBIDDEN, "key_not_allowed"),
        EngineError::PayerBlocked => (StatusCode::FORBIDDEN, "payer_blocked"),
        EngineError::AlreadyIssued => (StatusCode::CONFLICT, "already_issued"),
        EngineError::Conflict => (StatusCode::UNPROCESSABLE_ENTITY, "idempotency_conflict"),
        EngineError::Superseded => (StatusCode::CONFLICT, "superseded"),
        EngineError::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "internal_error"),
        EngineError::Unreachable(_) => (StatusCode::BAD_GATEWAY, "upstream_unreachable"),
        EngineError::UpstreamFailed(_) => (StatusCode::BAD_GATEWAY, "upstream_failed"),
        EngineError::ReplyTooLarge => (StatusCode::BAD_GATEWAY, "reply_too_large"),
        // Never 402: the money may have moved, and a 402 asks for a second payment.
        EngineError::SettlementPending | EngineError::NotFinal => {
            (StatusCode::SERVICE_UNAVAILABLE, "settlement_pending")
        }
        EngineError::AnswerPending => (StatusCode::SERVICE_UNAVAILABLE, "answer_pending"),
        EngineError::PaymentsUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "payments_unavailable"),
        EngineError::NodeUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "node_unavailable"),
        EngineError::Overloaded(_) | EngineError::LimitReached(_) => {
            (StatusCode::SERVICE_UNAVAILABLE, "overloaded")
        }
        EngineError::Journal(_) => (StatusCode::SERVICE_UNAVAILABLE, "journal_unavailable"),
        EngineError::UpstreamTimeout => (StatusCode::GATEWAY_TIMEOUT, "upstream_timeout"),
    }
}

impl From<RequestError> for ApiError {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::Empty => Self::Invalid(error.to_string()),
            RequestError::Invalid(message) => Self::Invalid(message),
            RequestError::Forbidden(message) => EngineError::Forbidden(message).into(),
            RequestError::Unlisted => Self::NotFound("no target lists this method and route"),
            RequestError::Closed(why) => Self::TargetUnavailable(why),
            RequestError::TooLarge(limit) => Self::RequestTooLarge(limit),
        }
    }
}

impl From<LimitReached> for ApiError {
    fn from(limit: LimitReached) -> Self {
        Self::Engine(limit.into())
    }
}

impl From<JournalError> for ApiError {
    fn from(error: JournalError) -> Self {
        Self::Engine(error.into())
    }
}

impl From<StepError> for ApiError {
    fn from(error: StepError) -> Self {
        Self::Engine(error.into())
    }
}
