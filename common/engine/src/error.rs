//! Why a paid call failed. The gateway turns each variant into an HTTP status.

use serde::{Deserialize, Serialize};
use tollmesh_core::channel::ChainDown;
use tollmesh_core::payment::{Refusal, RefusalKind};
use tollmesh_core::run::{IllegalTransition, RunId};
use tollmesh_core::shares::LimitReached;
use tollmesh_store::JournalError;
use tollmesh_store::journal::{BeginError, Journal, StepError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EngineError {
    #[error("the payment cannot be decoded: {0}")]
    InvalidPayment(String),
    #[error("this balance key is not known")]
    UnknownKey,
    /// A key with a limit was used for something that it was not made for.
    #[error("{0}; nothing was charged")]
    KeyNotAllowed(String),
    /// Answered with a challenge. Holds why a payment that was brought did not do.
    #[error("{}", .0.as_ref().map_or("payment is required", |refusal| refusal.message.as_str()))]
    Unpaid(Option<Refusal>),
    /// Answered with a challenge that says where the channel stands.
    #[error("the voucher, or the channel's deposit, does not cover this call")]
    OutOfStep,
    #[error("{0}")]
    Forbidden(String),
    #[error(
        "what this payment bought goes only to the call that first brought it, or to that call's Idempotency-Key; if a balance's key never arrived, POST /balance/recover gives its money back as credit"
    )]
    AlreadyIssued,
    #[error("this idempotency key was used for a different request")]
    Conflict,
    #[error(
        "a different write to this URL has succeeded since this same one was sent, so this may be a late repeat; \
         nothing was sent or charged. To send it again, give it an idempotency key"
    )]
    Superseded,
    #[error("the upstream cannot be reached: {0}")]
    Unreachable(String),
    #[error("the upstream's reply did not arrive whole: {0}")]
    UpstreamFailed(String),
    #[error("the upstream's reply is larger than the limit")]
    ReplyTooLarge,
    #[error("the upstream did not answer in time")]
    UpstreamTimeout,
    #[error("the payment's outcome is not known yet; repeat the request, and do not pay again")]
    SettlementPending,
    #[error(
        "the payment behind this money is not final yet, and only $1 of such money can be spent; nothing was charged, so try again later"
    )]
    NotFinal,
    #[error("the operator refuses this payer; nothing was charged")]
    PayerBlocked,
    #[error(
        "the target has not answered yet, and the gateway keeps asking; repeat the request, and do not pay again"
    )]
    AnswerPending,
    #[error("payments cannot be taken now, and nothing was charged: {0}")]
    PaymentsUnavailable(String),
    #[error("{0}")]
    NodeUnavailable(String),
    #[error("{0}; nothing was charged")]
    Overloaded(&'static str),
    #[error("{0}; nothing was charged")]
    LimitReached(#[from] LimitReached),
    #[error("this request was already sent, and is not sent again; its reply is no longer stored")]
    ReplyExpired,
    /// The error of a call that has a run, which the operator can look up.
    #[error("{1}")]
    InRun(RunId, Box<Self>),
    #[error(transparent)]
    Journal(#[from] JournalError),
    /// Our own bug.
    #[error("the gateway failed")]
    Internal,
}

impl EngineError {
    /// Names the run, if this error tells how that run went.
    #[must_use]
    pub fn in_run(self, run: RunId) -> Self {
        match self {
            Self::Unreachable(_)
            | Self::UpstreamFailed(_)
            | Self::ReplyTooLarge
            | Self::UpstreamTimeout
            | Self::SettlementPending
            | Self::AnswerPending
            | Self::ReplyExpired => Self::InRun(run, Box::new(self)),
            other => other,
        }
    }
}

impl From<IllegalTransition> for EngineError {
    fn from(error: IllegalTransition) -> Self {
        StepError::from(error).into()
    }
}

impl From<BeginError> for EngineError {
    fn from(error: BeginError) -> Self {
        let refused = |kind: RefusalKind| Self::Unpaid(Some(kind.because(error.to_string())));
        match error {
            BeginError::PaymentUsed => refused(RefusalKind::AlreadyUsed),
            BeginError::BalanceTooLow => refused(RefusalKind::InsufficientFunds),
            BeginError::KeyLimitReached => refused(RefusalKind::KeyLimitReached),
            BeginError::ExposureFull | BeginError::WalletUnsettled => refused(RefusalKind::Other),
            BeginError::RouteNotAllowed(_) => Self::KeyNotAllowed(error.to_string()),
            BeginError::NotCovered => Self::OutOfStep,
            BeginError::NotFinal => Self::NotFinal,
            BeginError::UnknownKey => Self::UnknownKey,
            BeginError::Overtaken => Self::Overloaded("this request is already running"),
            BeginError::Full(limit) => Self::LimitReached(limit),
            BeginError::Journal(error) => Self::Journal(error),
        }
    }
}

impl From<ChainDown> for EngineError {
    fn from(ChainDown(why): ChainDown) -> Self {
        Self::PaymentsUnavailable(why)
    }
}

impl From<StepError> for EngineError {
    fn from(error: StepError) -> Self {
        match error {
            StepError::Journal(error) => Self::Journal(error),
            StepError::IllegalTransition(error) => {
                tracing::error!("a held run refused a step: {error}");
                Self::Internal
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum FetchError {
    /// Nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// Nothing was sent.
    #[error("no connection was made in time")]
    ConnectTimeout,
    /// Nothing was sent, because the gate would not open.
    #[error("the request could not be recorded")]
    Stopped,
    #[error("{0}")]
    Broken(String),
    #[error("no whole reply came in time")]
    Timeout,
    #[error("the reply is larger than the limit")]
    TooLarge,
    /// Only from a target: bytes were delivered, and then our own limit or the caller ended the stream.
    #[error("the stream was cut short")]
    CutShort,
    /// Only from a target: the caller has had the whole reply, so there is none to hand over.
    #[error("the reply was not kept")]
    NotKept,
}

impl FetchError {
    pub(crate) fn into_engine_error(self, journal: &Journal) -> EngineError {
        match self {
            Self::Unreachable(why) => EngineError::Unreachable(why),
            Self::Broken(why) => EngineError::UpstreamFailed(why),
            Self::ConnectTimeout | Self::Timeout => EngineError::UpstreamTimeout,
            Self::TooLarge => EngineError::ReplyTooLarge,
            Self::CutShort | Self::NotKept => EngineError::UpstreamFailed(self.to_string()),
            // A database may be back already.
            Self::Stopped => EngineError::Journal(journal.failure().unwrap_or(JournalError::Away)),
        }
    }

    pub fn sent_nothing(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::ConnectTimeout | Self::Stopped)
    }
}
