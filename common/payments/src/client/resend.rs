//! Sending one payment until there is an answer, and keeping track of whether it may have been taken.

use std::time::Duration;

use tollmesh_core::money::Usd;

use super::charge::Charge;
use super::error::{Error, Unanswered};
use super::purchase::{Backoff, Client, Credential, read_reply};
use super::request::{Receipt, Reply, Request};
use super::verdict::Verdict;

/// How long to repeat a payment that is known not to have been taken.
const NOT_TAKEN_PATIENCE: Duration = Duration::from_secs(3);

/// A signed payment, and what has been learnt of it.
pub(super) struct SentPayment {
    header: Credential,
    price: Usd,
    receipt: Option<Receipt>,
    /// An attempt got no answer of the seller's, so a later refusal may only mean that it was taken then.
    was_lost: bool,
    /// A gateway said that it is settling. That gateway's later refusal is the settlement's result.
    was_pending: bool,
}

impl SentPayment {
    pub fn new(header: Credential, price: Usd) -> Self {
        Self { header, price, receipt: None, was_lost: false, was_pending: false }
    }

    /// One that an earlier process may have sent.
    pub fn resumed(header: Credential, price: Usd) -> Self {
        Self { was_lost: true, ..Self::new(header, price) }
    }

    fn may_be_taken(&self) -> bool {
        self.was_lost || self.was_pending || self.receipt.is_some()
    }

    fn unresolved(&self, reason: String, is_final: bool) -> Error {
        let charge = Charge::new(self.receipt.as_ref(), Some(self.price), None);
        Error::Unresolved(Unanswered { reason, charge, is_final })
    }

    fn answered(&self, reply: Reply) -> Result<Reply, Error> {
        if self.receipt.is_none() && self.may_be_taken() && reply.says_nothing_was_taken() {
            // That is the word on this attempt alone.
            return Err(self.unresolved(reply.error_field("error").unwrap_or_default(), true));
        }
        Ok(Reply { receipt: self.receipt.clone(), payment_sent: Some(self.price), ..reply })
    }
}

impl Client {
    /// `receipt_in` reads the receipt in the head of an answer.
    pub(super) async fn send_payment(
        &self,
        request: &Request,
        mut payment: SentPayment,
        receipt_in: impl Fn(&Reply) -> Option<Receipt>,
    ) -> Result<Reply, Error> {
        let (mut backoff, mut told) = (Backoff::within(self.patience), String::new());
        loop {
            let attempt = async {
                let response = self.start(request, Some(&payment.header)).await?;
                payment.receipt = receipt_in(&Reply::head_of(&response)).or(payment.receipt.take());
                read_reply(request, response, true).await
            };
            let (reason, reply) = match attempt.await {
                Ok(reply) => match Verdict::of(&reply) {
                    Verdict::Answered => return payment.answered(reply),
                    Verdict::Refused(reason) if !payment.was_lost && payment.receipt.is_none() => {
                        return Err(Error::Refused(reason));
                    }
                    Verdict::Refused(reason) | Verdict::Unknown(reason) => {
                        return Err(payment.unresolved(reason, true));
                    }
                    Verdict::Busy(reason) => (reason, Some(reply)),
                    Verdict::Pending(reason) => {
                        payment.was_pending = true;
                        (reason, Some(reply))
                    }
                    Verdict::Lost(reason) => {
                        payment.was_lost = true;
                        (reason, Some(reply))
                    }
                },
                Err(Error::Unreachable(reason)) => (reason, None),
                Err(Error::Unresolved(Unanswered { reason, is_final: false, .. })) => {
                    payment.was_lost = true;
                    (reason, None)
                }
                Err(Error::Unresolved(Unanswered { reason, .. })) => {
                    return Err(payment.unresolved(reason, true));
                }
                Err(other) => return Err(payment.unresolved(other.to_string(), true)),
            };

            let patience =
                if payment.may_be_taken() { self.patience } else { NOT_TAKEN_PATIENCE.min(self.patience) };
            backoff.patience = if request.is_abandoned() { Duration::ZERO } else { patience };
            if payment.may_be_taken() && !backoff.patience.is_zero() && told != reason {
                self.notify(&format!(
                    "waiting, and sending the same payment again for up to {} s: {reason}",
                    patience.as_secs()
                ));
                told.clone_from(&reason);
            }
            if !backoff.wait(reply.as_ref()).await {
                return match reply {
                    _ if payment.may_be_taken() => Err(payment.unresolved(reason, false)),
                    Some(reply) => payment.answered(reply),
                    None => Err(Error::Unreachable(reason)),
                };
            }
        }
    }
}
