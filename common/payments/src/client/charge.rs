//! What a call did with the caller's money.

use std::fmt;

use tollmesh_core::money::Usd;

use super::request::{Receipt, Reply};
use super::scheme::Scheme;

/// Every call ends as paid, not paid, or sent with no receipt. It displays as a sentence for a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Charge {
    /// Paid by the wallet, its credit or its channel.
    Wallet(Box<Receipt>),
    /// Paid from a prepaid balance.
    Balance(Usd),
    /// Nothing that can move money was sent, or the seller said that it took none.
    NotPaid,
    /// A payment or a balance's key was sent, and the seller did not say what it took. It is at most this much.
    NoReceipt(Usd),
}

impl Charge {
    /// From the fields of these names, which a [`Reply`] has.
    pub fn new(receipt: Option<&Receipt>, payment_sent: Option<Usd>, balance_cost: Option<Usd>) -> Self {
        match (receipt, payment_sent, balance_cost) {
            (Some(Receipt { usd: Usd::ZERO, transaction: None, .. }), ..) => Self::NotPaid,
            (Some(receipt), ..) => Self::Wallet(Box::new(receipt.clone())),
            (None, Some(usd), _) => Self::NoReceipt(usd),
            (None, None, None | Some(Usd::ZERO)) => Self::NotPaid,
            (None, None, Some(usd)) => Self::Balance(usd),
        }
    }

    /// `paid`, `not_paid` or `no_receipt`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Wallet(_) | Self::Balance(_) => "paid",
            Self::NotPaid => "not_paid",
            Self::NoReceipt(_) => "no_receipt",
        }
    }

    /// What was paid, or with no receipt the most that can have been.
    pub fn usd(&self) -> Usd {
        match self {
            Self::Wallet(receipt) => receipt.usd,
            Self::Balance(usd) | Self::NoReceipt(usd) => *usd,
            Self::NotPaid => Usd::ZERO,
        }
    }
}

impl Reply {
    /// What this reply cost.
    pub fn charge(&self) -> Charge {
        let at_risk = self.payment_sent.or(self.unreported_debit).filter(|_| !self.says_nothing_was_taken());
        Charge::new(self.receipt.as_ref(), at_risk, self.balance_cost)
    }
}

impl fmt::Display for Charge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Wallet(receipt) => {
                let Receipt { scheme, usd, network, payer, transaction, .. } = &**receipt;
                write!(f, "paid ${usd} on {network} from ")?;
                match (scheme, transaction) {
                    (Scheme::Channel { .. }, None) => write!(f, "the channel of {payer}"),
                    (Scheme::Channel { deposit }, Some(name)) => {
                        write!(f, "the channel of {payer}, after a deposit of ${deposit}: transaction {name}")
                    }
                    (_, None) => write!(f, "the credit of {payer}"),
                    (_, Some(name)) => write!(f, "{payer}: transaction {name}"),
                }
            }
            Self::Balance(usd) => write!(f, "paid ${usd} from the balance"),
            Self::NotPaid => f.write_str("nothing was paid"),
            Self::NoReceipt(usd) => {
                write!(
                    f,
                    "no receipt: a payment of ${usd} was sent, and the seller did not say whether it took it"
                )
            }
        }
    }
}
