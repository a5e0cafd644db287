//! A run, what it is for, what pays for it, and the states that it can be in.

use crate::digest::Digest;
use crate::money::Amount;
use crate::order::{RequestOrder, RunId, Service};
use crate::payment::{Account, Payment};
use crate::reply::Freshness;
use crate::time::Timestamp;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub order: Order,
    pub funds: FundingSource,
    pub amount: Amount,
    pub state: State,
    /// The end of its payment's window.
    pub deadline: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Request(RequestOrder),
    Purchase(Box<Purchase>),
}

/// What has no request key: each payment for it is its own run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purchase {
    pub product: ProductKind,
    /// What was asked for, in the selling route's own encoding.
    pub terms: Bytes,
    /// A digest of the `Idempotency-Key` of the call that first brought the payment.
    pub claim: Option<Digest>,
    /// The secret that was bought is derived from this and the server's key.
    pub salt: [u8; 16],
    pub secret_digest: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ProductKind {
    Balance,
    Session,
    Join,
    /// More money for a balance that exists.
    TopUp,
    /// One debit of open-ended work that a balance pays for as it goes. It has no token, and is opened directly.
    Slice,
}

impl ProductKind {
    /// The route that sells it, as the ledger names that.
    pub fn route(self) -> &'static str {
        match self {
            Self::Balance => "POST /balance",
            Self::Session => "GET /ws",
            Self::Join => "POST /node/join",
            Self::TopUp => "POST /balance/top-up",
            Self::Slice => "GET /ws-connect",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FundingSource {
    Payment(Box<BoundPayment>),
    Balance(RunId),
    Channel(Box<ChannelFunds>),
    /// A balance, through one of its keys with a limit.
    LimitedKey {
        balance: RunId,
        key: RunId,
    },
}

impl FundingSource {
    /// The balance that pays, through whichever of its keys.
    pub fn balance(&self) -> Option<RunId> {
        match self {
            Self::Balance(balance) | Self::LimitedKey { balance, .. } => Some(*balance),
            Self::Payment(_) | Self::Channel(_) => None,
        }
    }
}

/// The channel whose voucher pays for a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChannelFunds {
    pub id: Digest,
    pub number: RunId,
    pub payer: Account,
}

/// A payment that is bound to a run, and what is known of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BoundPayment {
    pub payment: Payment,
    pub bound_at: Timestamp,
    /// The payer's credit paid, so the payment is used up without being settled.
    pub from_credit: bool,
    /// Empty until it lands, and where a facilitator never said.
    pub transaction: String,
    /// Why the operator should look at it.
    pub flag: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// The money may be moving.
    Settling,
    /// Still settling after its window. It holds no key, and its money is credited if it lands.
    Overdue,
    Paid {
        connected: bool,
    },
    /// A write may have left. Nothing sends it again.
    Sent,
    Done(Freshness),
    /// A balance or a place in the network was handed over.
    Delivered,
    /// A session's token was handed over, and is not yet spent.
    Issued {
        expires: Timestamp,
    },
    /// It is charged by use, and this much has been recorded.
    InSession {
        used: Amount,
    },
}

/// A part of a whole, in millionths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Share(u32);

impl Share {
    pub const ALL: Self = Self(1_000_000);

    /// Rounded down, and at most all.
    pub fn of(part: u64, whole: u64) -> Self {
        Self(Amount::new(Self::ALL.0.into()).share(part, whole).units() as u32)
    }

    pub fn from(self, amount: Amount) -> Amount {
        amount.share(self.0.into(), Self::ALL.0.into())
    }
}

impl Run {
    /// A run for a verified payment, which is then settled unless the payer's credit pays.
    pub fn paid_by_payment(
        order: Order,
        mut payment: Payment,
        from_credit: bool,
        now: Timestamp,
        window: Duration,
    ) -> Self {
        if from_credit {
            payment.evidence = Bytes::new();
        }
        let amount = payment.amount;
        let bound =
            BoundPayment { payment, bound_at: now, from_credit, transaction: String::new(), flag: None };
        let state = if from_credit { State::Paid { connected: false } } else { State::Settling };
        Self { order, funds: FundingSource::Payment(Box::new(bound)), amount, state, deadline: now + window }
    }

    /// A run whose money needs no settlement first.
    pub fn debited(
        order: Order,
        funds: FundingSource,
        amount: Amount,
        now: Timestamp,
        window: Duration,
    ) -> Self {
        let state = State::Paid { connected: false };
        Self { order, funds, amount, state, deadline: now + window }
    }

    pub fn request(&self) -> Option<&RequestOrder> {
        match &self.order {
            Order::Request(order) => Some(order),
            Order::Purchase(_) => None,
        }
    }

    pub fn purchase(&self) -> Option<&Purchase> {
        match &self.order {
            Order::Request(_) => None,
            Order::Purchase(purchase) => Some(purchase),
        }
    }

    pub fn bound_payment(&self) -> Option<&BoundPayment> {
        match &self.funds {
            FundingSource::Payment(bound) => Some(bound),
            FundingSource::Balance(_) | FundingSource::LimitedKey { .. } | FundingSource::Channel(_) => None,
        }
    }

    pub fn freshness(&self) -> Option<Freshness> {
        match self.state {
            State::Done(freshness) => Some(freshness),
            _ => None,
        }
    }

    pub fn is_pending(&self) -> bool {
        matches!(self.state, State::Settling | State::Overdue)
    }

    /// Whether its money has gone back although it still has a reply to give.
    pub fn is_credited(&self) -> bool {
        self.freshness().is_some_and(|freshness| freshness.credited)
    }

    /// An idempotent route's request may have taken effect, and has no answer yet.
    pub fn is_unanswered(&self) -> bool {
        self.state == State::Paid { connected: true }
            && self.request().is_some_and(|order| order.service == Service::Resent)
    }

    /// When time alone next changes it.
    pub fn due(&self) -> Option<Timestamp> {
        match self.state {
            _ if self.is_unanswered() => None,
            State::Settling | State::Paid { .. } | State::Delivered => Some(self.deadline),
            State::Issued { expires } => Some(expires),
            State::Overdue | State::Sent | State::InSession { .. } => None,
            State::Done(freshness) => {
                // A write's reply lives in the journal. A read's run only stands for a free rerun.
                let safe = self.request().is_some_and(|order| order.safe);
                Some(match (safe, self.bound_payment()) {
                    (true, Some(_)) => self.deadline,
                    (true, None) => freshness.ends().min(self.deadline),
                    (false, Some(_)) => freshness.ends().max(self.deadline),
                    (false, None) => freshness.ends(),
                })
            }
        }
    }
}
