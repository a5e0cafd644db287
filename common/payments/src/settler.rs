//! What the cashier asks of each way to move money.

use std::fmt::Display;
use std::sync::Arc;

use async_trait::async_trait;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Settlement;
use tollmesh_store::JournalError;

use crate::order::Order;
use crate::wire::Extra;

/// Payments cannot be taken now, because a chain or a facilitator is down.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

impl From<JournalError> for Unavailable {
    fn from(error: JournalError) -> Self {
        Self(error.to_string())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum VerifyError {
    /// The payment is no good: a 402, with this reason.
    #[error("{0}")]
    Refused(String),
    /// It could not be checked: a 503.
    #[error("{0}")]
    Unavailable(String),
}

impl From<Unavailable> for VerifyError {
    fn from(error: Unavailable) -> Self {
        Self::Unavailable(error.0)
    }
}

pub(crate) const ALREADY_USED: &str = "the payment was already used";
pub(crate) const EXPIRED: &str = "the payment has expired";

pub(crate) fn unfunded(balance: impl Display, needed: impl Display) -> String {
    format!("insufficient funds: the payer has {balance}, and the payment needs {needed}")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attempt {
    First,
    /// An earlier attempt may have got anywhere, or may never have begun.
    Later,
}

impl Attempt {
    /// What an error means while this attempt has sent nothing.
    pub fn unsent(self, error: impl Into<VerifyError>) -> Settlement {
        match (error.into(), self) {
            (VerifyError::Refused(reason), _) => Settlement::Refused { reason },
            (VerifyError::Unavailable(reason), Self::First) => Settlement::NotAttempted { reason },
            (VerifyError::Unavailable(reason), Self::Later) => Settlement::Unknown { reason },
        }
    }
}

pub(crate) fn unknown(reason: impl ToString) -> Settlement {
    Settlement::Unknown { reason: reason.to_string() }
}

pub(crate) fn refused(reason: impl ToString) -> Settlement {
    Settlement::Refused { reason: reason.to_string() }
}

/// How a network is offered.
#[derive(Clone, PartialEq)]
pub(crate) struct Offer {
    pub extra: Extra,
    /// The x402 versions that whoever settles understands.
    pub v1: bool,
    pub v2: bool,
}

pub(crate) enum Listing {
    Offered(Arc<Offer>),
    /// The facilitator has not answered yet.
    Unknown(Unavailable),
    /// The facilitator does not settle on this network.
    Unlisted(Unavailable),
}

#[async_trait]
pub(crate) trait Settler: Send + Sync {
    fn listing(&self) -> Listing;

    /// Tries to turn `Listing::Unknown` into an answer.
    async fn ask_listing(&self) {}

    /// The recipient and the amount were checked already.
    async fn verify(&self, order: &Order) -> Result<(), VerifyError>;

    /// Checks that the payment is signed by its payer, unexpired and unused, whatever the payer's funds.
    /// The recipient and the amount were checked already.
    async fn prove(&self, order: &Order) -> Result<(), VerifyError>;

    /// May be dropped at any point, as a crash would; a later attempt then finds out what happened.
    async fn settle(&self, order: &Order, attempt: Attempt) -> Settlement;

    /// The name of a transaction for this order that may be on its way.
    fn open_transaction(&self, _: &Order) -> Option<String> {
        None
    }
}

/// Sends our own money. Each id is paid at most once, however often and whenever it is asked for.
#[async_trait]
pub(crate) trait Treasury: Send + Sync {
    async fn pay_out(&self, id: Digest, to: &str, amount: Amount) -> Settlement;
}

/// Reads from a chain what became of a payment that a facilitator was given.
#[async_trait]
pub(crate) trait Witness: Send + Sync {
    /// `None` while the payment has not landed and still can.
    async fn look(&self, order: &Order) -> Result<Option<Settlement>, Unavailable>;

    /// Does what [`Settler::prove`] does, by asking the chain.
    async fn prove_on_chain(&self, order: &Order) -> Result<(), VerifyError>;
}
