//! The traits that each way of moving money implements. A new chain starts here.

use std::sync::Arc;

use async_trait::async_trait;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Finality, Refusal, Settlement};
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::Family;
use tollmesh_payments::payload::PaymentPayload;
use tollmesh_payments::wire::Extra;

use crate::order::PaymentOrder;

/// What a handler is registered under. With a network's id, it picks the rail for a payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SchemeId {
    pub family: Family,
    /// The x402 versions in which payments can use the scheme.
    pub versions: &'static [u8],
    pub name: &'static str,
}

impl SchemeId {
    pub fn exact(family: Family) -> Self {
        Self { family, versions: &[1, 2], name: "exact" }
    }

    pub fn matches(&self, payload: &PaymentPayload) -> bool {
        self.family == payload.signed.family()
            && self.versions.contains(&payload.version())
            && self.name == payload.scheme()
    }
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

/// For a transfer to our address that some other transaction than ours carried.
pub(crate) fn unattributed(transaction: String) -> Settlement {
    let reason = format!(
        "it landed in {transaction}, which we did not send, so it may have paid another seller at this address"
    );
    Settlement::Unattributed { reason, transaction: Some(transaction) }
}

/// Refuses a payment whose fee is more than it leaves the operator.
pub(crate) fn check_fee(fee: Usd, budget: Option<Usd>) -> Result<(), VerifyError> {
    match budget.filter(|budget| *budget < fee) {
        None => Ok(()),
        Some(_) => Err(VerifyError::refused(format!(
            "settling this payment would now cost ${}, which it does not cover; nothing was sent",
            Usd::micros(fee.whole_micros())
        ))),
    }
}

pub(crate) fn refused(reason: impl Into<Refusal>) -> Settlement {
    Settlement::Refused { reason: reason.into() }
}

/// How a network is offered.
#[derive(Clone, PartialEq)]
pub(crate) struct Offer {
    pub extra: Extra,
    /// The x402 versions that whoever settles understands.
    pub v1: bool,
    pub v2: bool,
}

pub(crate) enum Support {
    Offered(Arc<Offer>),
    /// The facilitator has not answered yet.
    Unknown(Unavailable),
    /// The facilitator does not settle on this network.
    Unsupported(Unavailable),
}

/// Verifies and settles the payments of one scheme on one network.
#[async_trait]
pub(crate) trait SchemeHandler: Send + Sync {
    fn support(&self) -> Support;

    /// Tries to turn `Support::Unknown` into an answer.
    async fn ask_support(&self) {}

    /// The recipient and the amount were checked already.
    async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError>;

    /// Checks that the payment is signed by its payer, unexpired and unused, whatever the payer's funds.
    /// The recipient and the amount were checked already.
    async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError>;

    /// May be dropped at any point, as a crash would; a later attempt then finds out what happened.
    async fn settle(&self, order: &PaymentOrder, attempt: Attempt) -> Settlement;

    /// The name of a transaction for this order that may be on its way.
    async fn open_transaction(&self, _: &PaymentOrder) -> Option<String> {
        None
    }
}

/// Sends our own money. Each id is paid at most once, however often and whenever it is asked for.
#[async_trait]
pub(crate) trait PayoutSender: Send + Sync {
    async fn pay_out(&self, id: Digest, to: &str, amount: Amount) -> Settlement;

    /// Looks at the payouts that a reorganisation could still drop, and sends again those that it has.
    async fn watch_payouts(&self) -> Result<(), Unavailable> {
        Ok(())
    }

    /// What the payout key holds.
    async fn funds(&self) -> Result<Amount, Unavailable>;

    /// What a payout would cost now, in the asset that it sends.
    async fn fee(&self) -> Result<Amount, Unavailable>;
}

/// A transfer as the ledger has it.
pub struct ChainTransfer<'a> {
    pub transaction: &'a str,
    /// Each is `None` where the ledger does not name it.
    pub from: Option<&'a str>,
    pub to: Option<&'a str>,
    pub amount: Amount,
}

/// Reads from a chain what became of a payment, whoever sent it.
#[async_trait]
pub(crate) trait ChainObserver: Send + Sync {
    /// `None` while the payment has not landed and still can. A transfer that no record of ours names is
    /// [`Settlement::Unattributed`].
    async fn status_on_chain(&self, order: &PaymentOrder) -> Result<Option<Settlement>, Unavailable>;

    /// For each payment, and the transaction that it had landed in.
    async fn finality(&self, payments: &[(PaymentOrder, &str)]) -> Result<Vec<Finality>, Unavailable>;

    /// Forgets that a payment had landed, so that settling it sends it again.
    async fn reopen(&self, order: &PaymentOrder) -> Result<(), Unavailable>;

    /// Whether the chain has this transfer.
    async fn has(&self, transfer: &ChainTransfer<'_>) -> Result<bool, Unavailable>;

    /// Does what [`SchemeHandler::prove`] does, by asking the chain.
    async fn prove_on_chain(&self, order: &PaymentOrder) -> Result<(), VerifyError>;
}
