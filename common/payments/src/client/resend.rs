//! Sending one payment until there is an answer.

use std::time::Duration;

use super::error::{Error, Unanswered};
use super::purchase::{Backoff, Client, read_reply};
use super::request::{Receipt, Reply, Request};
use super::sent_payment::SentPayment;
use super::verdict::Verdict;

/// How long to repeat a payment that is known not to have been taken.
const NOT_TAKEN_TIMEOUT: Duration = Duration::from_secs(3);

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
                    Verdict::Used(reason) => {
                        payment.was_used = true;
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
                if payment.may_be_taken() { self.patience } else { NOT_TAKEN_TIMEOUT.min(self.patience) };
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
