//! Keeps one balance from backing several payments at once, all but one of which would fail at our cost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tollmesh_core::payment::Refusal;
use tollmesh_payments::error::{Unavailable, VerifyError};

const RECHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Running totals for one payer, kept while any of its payments is here.
#[derive(Default)]
struct Totals {
    admitted: u128,
    released: u128,
    holders: usize,
}

#[derive(Clone, Default)]
pub(crate) struct Reservations(Arc<Mutex<HashMap<String, Totals>>>);

/// Part of a payer's balance, promised to a transfer until this is dropped.
pub(crate) struct Reservation {
    reservations: Reservations,
    account: String,
    amount: u128,
    permits: Vec<OwnedSemaphorePermit>,
}

impl Reservation {
    /// Keeps `permits` for as long as the transfer is under way.
    pub fn with(mut self, permits: Vec<OwnedSemaphorePermit>) -> Self {
        self.permits = permits;
        self
    }

    fn totals<T>(&self, use_totals: impl FnOnce(&mut Totals) -> T) -> T {
        use_totals(self.reservations.0.lock().get_mut(&self.account).expect("kept while it has holders"))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut accounts = self.reservations.0.lock();
        let Some(totals) = accounts.get_mut(&self.account) else { return };
        totals.released += self.amount;
        totals.holders -= 1;
        if totals.holders == 0 {
            accounts.remove(&self.account);
        }
    }
}

impl Reservations {
    /// Waits until the balance covers `amount` as well as all transfers that are under way.
    pub async fn take<F: Future<Output = Result<u128, Unavailable>>>(
        &self,
        account: String,
        amount: u128,
        read_balance: impl Fn() -> F,
    ) -> Result<Reservation, VerifyError> {
        self.0.lock().entry(account.clone()).or_default().holders += 1;
        let mut hold = Reservation { reservations: self.clone(), account, amount: 0, permits: Vec::new() };
        loop {
            // Only what had ended before the question is sure to show in its answer.
            let released = hold.totals(|totals| totals.released);
            let balance = read_balance().await?;
            if balance < amount {
                return Err(VerifyError::Refused(Refusal::insufficient_funds(balance, amount)));
            }
            let admitted = hold.totals(|totals| {
                let is_covered = balance - amount >= totals.admitted - released;
                totals.admitted += if is_covered { amount } else { 0 };
                is_covered
            });
            if admitted {
                hold.amount = amount;
                return Ok(hold);
            }
            tokio::time::sleep(RECHECK_INTERVAL).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_balance_backs_exactly_as_many_payments_as_it_covers() {
        let (reservations, balance) = (Reservations::default(), Mutex::new(30u128));
        let pay = async |_| {
            let _hold = reservations.take("payer".to_owned(), 10, || async { Ok(*balance.lock()) }).await?;
            tokio::task::yield_now().await;
            let left = balance.lock().checked_sub(10).expect("an admitted payment is covered");
            *balance.lock() = left;
            tokio::task::yield_now().await;
            Ok::<_, VerifyError>(())
        };
        let outcomes = join_all((0..8).map(pay)).await;
        assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 3);
        assert!(reservations.0.lock().is_empty());
    }
}
