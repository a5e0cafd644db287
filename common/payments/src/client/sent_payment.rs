//! A payment that has left, and whether it may have been taken.

use http::{HeaderName, HeaderValue};
use tollmesh_core::money::Usd;

use super::charge::Charge;
use super::error::{Error, Unanswered};
use super::request::{Receipt, Reply};

/// A signed payment, and what has been learnt of it.
pub(super) struct SentPayment {
    pub header: (HeaderName, HeaderValue),
    price: Usd,
    pub receipt: Option<Receipt>,
    /// An attempt got no answer of the seller's, so a later refusal may only mean that it was taken then.
    pub was_lost: bool,
    /// A gateway said that it is settling. That gateway's later refusal is the settlement's result.
    pub was_pending: bool,
    /// The seller said that it has moved already.
    pub was_used: bool,
}

impl SentPayment {
    pub fn new(header: (HeaderName, HeaderValue), price: Usd) -> Self {
        Self { header, price, receipt: None, was_lost: false, was_pending: false, was_used: false }
    }

    /// One that an earlier process may have sent.
    pub fn resumed(header: (HeaderName, HeaderValue), price: Usd) -> Self {
        Self { was_lost: true, ..Self::new(header, price) }
    }

    pub fn may_be_taken(&self) -> bool {
        self.was_lost || self.was_pending || self.receipt.is_some()
    }

    pub fn unresolved(&self, reason: String, is_final: bool) -> Error {
        let charge = Charge::new(self.receipt.as_ref(), Some(self.price), None);
        Error::Unresolved(Unanswered { reason, charge, is_final, was_used: self.was_used })
    }

    pub fn answered(&self, reply: Reply) -> Result<Reply, Error> {
        if self.receipt.is_none() && self.may_be_taken() && reply.says_nothing_was_taken() {
            // That is the word on this attempt alone.
            return Err(self.unresolved(reply.error_field("error").unwrap_or_default(), true));
        }
        Ok(Reply { receipt: self.receipt.clone(), payment_sent: Some(self.price), ..reply })
    }
}
