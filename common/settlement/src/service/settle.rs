//! Moves a verified payment's money, and follows it until its block is final.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Asset, Finality, Payment, Settlement};
use tollmesh_core::run::BoundPayment;
use tollmesh_payments::error::Unavailable;

use super::PaymentService;
use crate::order::PaymentOrder;
use crate::scheme::{Attempt, ChainTransfer, unknown};

/// A short `settle_timeout` spares callers a wait; it must not keep an outcome from ever being learnt.
const RESOLVE_TIMEOUT_MIN: Duration = Duration::from_secs(10);

impl PaymentService {
    /// The first attempt to move a verified payment's money. Takes at most `settle_timeout`.
    pub async fn settle(&self, payment: &Payment) -> Settlement {
        self.attempt(payment, Attempt::First).await
    }

    /// Finds out what became of a payment, and settles it if that is still to do. Safe to call at
    /// any time and any number of times, even if `settle` was never called.
    pub async fn resolve(&self, payment: &Payment) -> Settlement {
        self.attempt(payment, Attempt::Later).await
    }

    async fn attempt(&self, payment: &Payment, attempt: Attempt) -> Settlement {
        let Some(rail) = self.rail(&payment.payer.asset) else {
            let Asset { network, token } = &payment.payer.asset;
            return attempt.unsent(Unavailable(format!("{token} on {network} is no longer configured")));
        };
        let settlement = match PaymentOrder::of(payment) {
            Ok(order) => self.bounded(attempt, rail.handler.settle(&order, attempt)).await,
            Err(reason) => attempt.unsent(Unavailable(reason)),
        };
        let is_final = rail.observer.is_none();
        match settlement {
            Settlement::Landed { transaction, fee, .. } => Settlement::Landed { transaction, fee, is_final },
            Settlement::Unattributed { transaction: Some(transaction), .. } if rail.is_exclusive => {
                Settlement::Landed { transaction, fee: Amount::ZERO, is_final }
            }
            Settlement::NotAttempted { ref reason } => {
                self.note_unavailable(rail, reason);
                settlement
            }
            other => other,
        }
    }

    /// Where each of these payments stands now. Each had landed in a block that was not final.
    pub async fn finality(&self, payments: &[&BoundPayment]) -> Vec<Finality> {
        let permits = payments.iter().map(async |bound| {
            let (rail, permit) = self.permit_of(&bound.payment)?;
            rail.settler.finality(&permit, bound.payment.amount, &bound.transaction).await.ok()
        });
        let found = join_all(permits.collect::<Vec<_>>()).await;
        let mut found: Vec<_> =
            found.into_iter().map(|finality| finality.unwrap_or(Finality::Pending)).collect();
        for rail in &self.rails {
            let on_rail = payments
                .iter()
                .enumerate()
                .filter(|(_, bound)| bound.payment.payer.asset == rail.network.asset);
            let (places, orders): (Vec<usize>, Vec<_>) = on_rail
                .filter_map(|(place, bound)| {
                    Some((place, (PaymentOrder::of(&bound.payment).ok()?, &*bound.transaction)))
                })
                .unzip();
            let answers = match &rail.observer {
                _ if orders.is_empty() => continue,
                Some(observer) => observer.finality(&orders).await,
                // The operator has removed the network's `rpc_url` since.
                None => Ok(vec![Finality::Final; orders.len()]),
            };
            let answers = answers
                .inspect_err(|why| tracing::debug!("payments could not be checked for finality: {why}"));
            places
                .into_iter()
                .zip(answers.unwrap_or_default())
                .for_each(|(place, answer)| found[place] = answer);
        }
        found
    }

    /// Sends a payment again that a reorganisation has dropped.
    pub async fn settle_again(&self, payment: &Payment) -> Settlement {
        if let Some((rail, permit)) = self.permit_of(payment) {
            return match rail.settler.reopen(&permit).await {
                Ok(()) => rail.settler.collect(&permit, payment.amount).await,
                Err(why) => unknown(why),
            };
        }
        let observer = self.rail(&payment.payer.asset).and_then(|rail| rail.observer.as_ref());
        let Some((observer, order)) = observer.zip(PaymentOrder::of(payment).ok()) else {
            return unknown("the payment's chain is not watched");
        };
        match observer.reopen(&order).await {
            Ok(()) => self.attempt(payment, Attempt::Later).await,
            Err(why) => unknown(why),
        }
    }

    /// Whether its chain has a transfer. `None` for a chain that we cannot read transfers from.
    pub async fn is_on_chain(
        &self,
        asset: &Asset,
        transfer: &ChainTransfer<'_>,
    ) -> Result<Option<bool>, Unavailable> {
        match self.rail(asset).and_then(|rail| rail.observer.as_ref()) {
            Some(observer) => observer.has(transfer).await.map(Some),
            None => Ok(None),
        }
    }

    pub(crate) async fn bounded(
        &self,
        attempt: Attempt,
        work: impl Future<Output = Settlement>,
    ) -> Settlement {
        let limit = match attempt {
            Attempt::First => self.settle_timeout,
            Attempt::Later => self.settle_timeout.max(RESOLVE_TIMEOUT_MIN),
        };
        timeout(limit, work).await.unwrap_or_else(|_| unknown(format!("no outcome within {limit:?}")))
    }
}
