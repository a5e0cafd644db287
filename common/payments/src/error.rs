//! Why a payment could not be made or checked.

use std::fmt::Display;

use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Refusal, RefusalKind};

/// Payments cannot be made or taken now, because a chain, a facilitator or the store is down.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum VerifyError {
    /// The payment is invalid. The caller gets a 402 with this reason.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The payment could not be checked. The caller gets a 503.
    #[error("{0}")]
    Unavailable(String),
}

impl VerifyError {
    pub fn refused(reason: impl Into<Refusal>) -> Self {
        Self::Refused(reason.into())
    }
}

impl From<Unavailable> for VerifyError {
    fn from(error: Unavailable) -> Self {
        Self::Unavailable(error.0)
    }
}

pub(crate) fn wrong_amount(paid: impl Display, price: Amount) -> Refusal {
    RefusalKind::WrongAmount
        .because(format!("the payment's amount is {paid}, but the price is exactly {price}"))
}

pub(crate) fn wrong_recipient(paid: impl Display, pay_to: &str) -> Refusal {
    RefusalKind::WrongRecipient.because(format!("the payment's recipient is {paid}, not {pay_to}"))
}
