//! What the journal and the gateway know of a payment, whatever its chain.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::digest::{Digest, Hasher};
use crate::money::{Amount, Usd};
use crate::time::Timestamp;

/// A payment's meaning, such as its payer and nonce. Every encoding of one payment has the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PaymentId(pub Digest);

impl PaymentId {
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut hasher = Hasher::new("payment");
        for part in parts {
            hasher.part(part);
        }
        Self(hasher.finish())
    }
}

/// A token on one network.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Asset {
    /// CAIP-2, such as `eip155:84532`.
    pub network: String,
    /// The contract, mint or ledger, in its one canonical spelling.
    pub token: String,
}

/// One address's holding of one asset.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Account {
    /// In its one canonical spelling: EIP-55, base58 or a principal's text.
    pub address: String,
    pub asset: Asset,
}

/// A payment that was verified.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payment {
    pub id: PaymentId,
    pub payer: Account,
    pub amount: Amount,
    /// What `amount` was worth when it was asked for.
    pub usd: Usd,
    /// After this it never verifies again, so it need not be remembered as used.
    pub expires_at: Timestamp,
    /// All that its settler needs to settle it or to ask about it, after a restart too.
    /// It can move money, so it never reaches a log.
    pub evidence: Bytes,
}

impl fmt::Debug for Payment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payment").field("id", &self.id).field("amount", &self.amount).finish_non_exhaustive()
    }
}

/// Why a payment is no good. The message is for its payer, and the kind is for programs.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: RefusalKind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    AlreadyUsed,
    Expired,
    NotYetValid,
    InsufficientFunds,
    BadSignature,
    WrongRecipient,
    WrongAmount,
    /// What is left of a balance key's own limit does not cover the call.
    KeyLimitReached,
    Other,
}

impl RefusalKind {
    /// Its public name, in a challenge's `x-tollmesh-refusal`.
    pub fn code(self) -> &'static str {
        match self {
            Self::AlreadyUsed => "already_used",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::InsufficientFunds => "insufficient_funds",
            Self::BadSignature => "bad_signature",
            Self::WrongRecipient => "wrong_recipient",
            Self::WrongAmount => "wrong_amount",
            Self::KeyLimitReached => "key_limit_reached",
            Self::Other => "other",
        }
    }

    pub fn because(self, message: impl Into<String>) -> Refusal {
        Refusal { kind: self, message: message.into() }
    }
}

impl Refusal {
    pub fn already_used() -> Self {
        RefusalKind::AlreadyUsed.because("the payment was already used")
    }

    pub fn expired(detail: impl fmt::Display) -> Self {
        RefusalKind::Expired.because(format!("the payment has expired: {detail}"))
    }

    pub fn insufficient_funds(balance: impl fmt::Display, needed: impl fmt::Display) -> Self {
        let message = format!("insufficient funds: the payer has {balance}, and the payment needs {needed}");
        RefusalKind::InsufficientFunds.because(message)
    }
}

impl From<String> for Refusal {
    fn from(message: String) -> Self {
        RefusalKind::Other.because(message)
    }
}

impl From<&str> for Refusal {
    fn from(message: &str) -> Self {
        RefusalKind::Other.because(message)
    }
}

/// What became of an attempt to move money, or of a question about one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Settlement {
    /// Our own transaction moved the money, or our facilitator's did.
    Landed {
        transaction: String,
        /// What that cost us, in the payment's own asset.
        fee: Amount,
        /// False while a reorganisation could still undo it.
        is_final: bool,
    },
    /// No money moved, and nothing that we sent can still move it.
    Refused { reason: Refusal },
    /// The first attempt reached nobody, so no money moved. Never the answer to a later question.
    NotAttempted { reason: String },
    /// The payment is used, and nothing shows that it was for us: another seller may share our address.
    Unattributed {
        reason: String,
        /// Present if the chain shows that our address was paid.
        transaction: Option<String>,
    },
    /// The money may have moved, or may still.
    Unknown { reason: String },
}

impl Settlement {
    /// A transfer that is final, and cost us nothing.
    pub fn landed(transaction: impl Into<String>) -> Self {
        Self::Landed { transaction: transaction.into(), fee: Amount::ZERO, is_final: true }
    }
}

/// Where a payment stands that landed in a block which was not final.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finality {
    Final,
    /// It is in a block that is not final yet, or the chain could not be asked.
    Pending,
    /// Its transaction is not on the chain now, and it may land again.
    Dropped,
    /// The final chain shows that it can never land.
    Void {
        reason: String,
    },
}

/// What a store's money is. A store keeps one kind for life, so play money never becomes real.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MoneyKind {
    Sandbox,
    Test,
    Live,
}

impl fmt::Display for MoneyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sandbox => "sandbox",
            Self::Test => "test",
            Self::Live => "live",
        })
    }
}

/// The terms of a payment that is settled after its work, for what that cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deferral {
    /// Work that began later might outlast the payment.
    pub start_by: Timestamp,
    /// The most that its wallet is sure to be able to pay, over all its unsettled payments.
    pub cover: Amount,
    /// The most that may be unsettled for all payers together.
    pub exposure: Amount,
    pub collector: Collector,
}

/// Which coordinator can settle a payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collector {
    This,
    Any,
    /// It names another one's key.
    Another,
}
