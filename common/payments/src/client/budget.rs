//! What a client has spent, and what its calls under way have reserved. Together they never pass the limit.

use parking_lot::Mutex;
use tokio::sync::Notify;
use tollmesh_core::money::Usd;

use super::error::Error;
use super::spending::SpendingFile;

#[derive(Default)]
pub(super) struct Budget {
    pub limit: Option<Usd>,
    /// If there is one, the limit applies to its total, which other processes add to as well.
    pub file: Option<SpendingFile>,
    totals: Mutex<Totals>,
    reservation_ended: Notify,
}

#[derive(Default)]
struct Totals {
    /// Includes the open reservations.
    spent: Usd,
    open_reservations: usize,
}

/// Part of the budget, set aside for one call. Dropping it gives back all that was not charged.
pub(super) struct Reservation<'a> {
    budget: &'a Budget,
    amount: Usd,
    charged: Usd,
}

impl Budget {
    pub fn spent(&self) -> Usd {
        self.totals.lock().spent
    }

    /// Whether this much could be reserved now.
    pub fn covers(&self, price: Usd) -> bool {
        let spent = || self.file.as_ref().and_then(|file| file.total().ok()).unwrap_or_else(|| self.spent());
        self.limit.is_none_or(|limit| spent().plus(price) <= limit)
    }

    pub async fn reserve(&self, price: Usd) -> Result<Reservation<'_>, Error> {
        let reservation = self.reserve_up_to(price).await?;
        match reservation.amount {
            left if left < price => Err(Error::OverBudget { price, left }),
            _ => Ok(reservation),
        }
    }

    /// Reserves `wanted`, or else all that is left. While other calls may still give some back, it waits for
    /// them, so that calls in parallel are not refused for money that nobody spends.
    pub async fn reserve_up_to(&self, wanted: Usd) -> Result<Reservation<'_>, Error> {
        loop {
            let ended = self.reservation_ended.notified();
            if let Some(amount) = self.try_reserve(wanted)? {
                return Ok(Reservation { budget: self, amount, charged: Usd::ZERO });
            }
            ended.await;
        }
    }

    fn try_reserve(&self, wanted: Usd) -> Result<Option<Usd>, Error> {
        let mut totals = self.totals.lock();
        let grant = |spent: Usd| match self.limit.map(|limit| limit.minus(spent).unwrap_or_default()) {
            Some(left) if left < wanted => (totals.open_reservations == 0).then_some(left),
            _ => Some(wanted),
        };
        let mut granted = None;
        match &self.file {
            Some(file) => file.change(|total| {
                granted = grant(total);
                total.plus(granted.unwrap_or_default())
            })?,
            None => granted = grant(totals.spent),
        }
        if let Some(amount) = granted {
            totals.spent = totals.spent.plus(amount);
            totals.open_reservations += 1;
        }
        Ok(granted)
    }
}

impl Reservation<'_> {
    pub fn amount(&self) -> Usd {
        self.amount
    }

    /// From now on the whole amount stays spent if the call is cancelled or gets no answer.
    pub fn assume_charged(&mut self) {
        self.charged = self.amount;
    }

    /// This much stays spent when it is dropped.
    pub fn set_charged(&mut self, cost: Usd) {
        self.charged = cost;
    }

    pub fn charge(mut self, cost: Usd) {
        self.charged = cost;
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let correct = |spent: Usd| spent.minus(self.amount).unwrap_or_default().plus(self.charged);
        let mut totals = self.budget.totals.lock();
        totals.spent = correct(totals.spent);
        totals.open_reservations -= 1;
        if let Some(file) = self.budget.file.as_ref().filter(|_| self.charged != self.amount) {
            // If this fails, the whole reservation stays counted, which errs on the safe side.
            let _ = file.change(correct);
        }
        self.budget.reservation_ended.notify_waiters();
    }
}
