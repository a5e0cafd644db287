//! The ways in which a paid call can fail.

use http::StatusCode;
use tollmesh_core::money::Usd;

/// A gateway's largest default reply, in base64 inside JSON, with room to spare.
pub(super) const REPLY_BYTES_MAX: usize = 256 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No payment was sent.
    #[error("the gateway did not answer: {0}")]
    Unreachable(String),
    #[error("the price is ${price}, above the limit of ${max_price}")]
    TooExpensive { price: Usd, max_price: Usd },
    #[error("the price is ${price}, and only ${left} of the budget is left")]
    OverBudget { price: Usd, left: Usd },
    /// No offer suits this wallet, or its chain did not answer. No payment was sent.
    #[error("{0}")]
    CannotPay(String),
    #[error("the payment was refused: {0}")]
    Refused(String),
    /// A payment or a balance's key was sent, and money may have been taken.
    #[error("no answer came, and money may have moved: {0}")]
    Unresolved(String),
    #[error("the reply is larger than {REPLY_BYTES_MAX} bytes")]
    ReplyTooLarge,
    /// Only from the calls about balances and sessions; `send` returns such an answer as it is.
    #[error("the gateway answered {status}: {message}")]
    Gateway { status: StatusCode, message: String },
    #[error("the session was bought and could not be opened, so its price will be credited: {0}")]
    NotOpened(String),
}
