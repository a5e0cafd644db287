//! The ways in which a paid call can fail.

use http::StatusCode;
use tollmesh_core::money::Usd;

use super::charge::Charge;

/// A gateway's largest default reply, in base64 inside JSON, with room to spare.
pub(super) const REPLY_BYTES_MAX: usize = 256 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No payment was sent.
    #[error("the server did not answer: {0}")]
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
    /// A payment or a balance's key was sent, and no whole answer came. [`Error::charge`] tells whether it was taken.
    #[error("no whole answer came: {0}")]
    Unresolved(Unanswered),
    /// Nothing was paid for it. If something was, the error is `Unresolved`.
    #[error("the reply is larger than {REPLY_BYTES_MAX} bytes")]
    ReplyTooLarge,
    /// Only from the calls about balances and sessions; `send` returns such an answer as it is.
    #[error("the gateway answered {status}: {message}")]
    Gateway { status: StatusCode, message: String },
    #[error("the session was bought and could not be opened, so its price will be credited: {0}")]
    NotOpened(String),
}

/// A paid call that broke off. It displays as the reason.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Unanswered {
    pub(super) reason: String,
    pub(super) charge: Charge,
    /// Sending the same payment again would not help.
    pub(super) is_final: bool,
    /// The seller says that the payment has moved already.
    pub(super) was_used: bool,
}

impl Error {
    /// What a failed [`Client::send`](super::Client::send) cost.
    pub fn charge(&self) -> Charge {
        match self {
            Self::Unresolved(unanswered) => unanswered.charge.clone(),
            _ => Charge::NotPaid,
        }
    }

    /// The code that read the answer knows that it broke off, and the code that paid knows what that cost.
    pub(super) fn broken(reason: impl Into<String>, is_final: bool) -> Self {
        Self::Unresolved(Unanswered {
            reason: reason.into(),
            charge: Charge::NoReceipt(Usd::ZERO),
            is_final,
            was_used: false,
        })
    }

    pub(super) fn costing(self, charge: Charge) -> Self {
        match self {
            Self::Unresolved(Unanswered { reason, .. }) if charge == Charge::NotPaid => {
                Self::Unreachable(reason)
            }
            Self::Unresolved(unanswered) => Self::Unresolved(Unanswered { charge, ..unanswered }),
            other => other,
        }
    }
}
