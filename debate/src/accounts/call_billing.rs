//! Counts a model call outside any debate against its caller's plan, and charges for it.

use std::sync::Arc;

use tollmesh_core::money::Usd;

use super::balance::{BalanceState, Reservation};
use super::caller::{Caller, Identity};
use super::jobs::JobSignal;
use super::ledger;
use super::rate_limit::RateLimiter;
use crate::clock::Clock;
use crate::error::ApiError;
use crate::ids::new_id;
use crate::money::Micros;
use crate::record::Status;
use crate::store::{KeyRange, ReadRows, Store, StoreError};

/// Each row holds an account's id and its reservation while a call runs, so that a start can release what a crash
/// left reserved.
const HOLD_ROWS: &str = "call-hold/";

pub struct CallBilling {
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub(super) rate_limiter: Arc<RateLimiter>,
    pub(super) job_signal: JobSignal,
}

impl CallBilling {
    /// Runs `call`, which returns its result and its cost, if the caller's plan and balance allow `max_cost`. The
    /// ledger entry is named `description`.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        caller: &Caller,
        description: &'static str,
        max_cost: Usd,
        call: impl Future<Output = (T, Usd)> + Send + 'static,
    ) -> Result<T, ApiError> {
        let (billing, caller) = (self.clone(), caller.clone());
        // This has a task of its own, so that a caller cannot avoid the charge by hanging up.
        let running = tokio::spawn(async move {
            let hold_row = billing.reserve(&caller, Micros::covering(max_cost)).await?;
            let (result, cost) = call.await;
            if let Some(row) = hold_row {
                billing.settle(row, Micros::covering(cost), description).await?;
            }
            Ok(result)
        });
        running.await.unwrap_or_else(|_| Err(ApiError::stopping()))
    }

    /// Returns the key of the hold's row, if the caller is an account.
    async fn reserve(&self, caller: &Caller, max_cost: Micros) -> Result<Option<String>, ApiError> {
        let account = match &caller.identity {
            Identity::Account(account, _) => &account.id,
            Identity::Anonymous(_) => return self.rate_limiter.count_anonymous_debate(caller).map(|()| None),
            Identity::Service(_) => return Ok(None),
        };
        let (mut transaction, row) = (self.store.begin().await, format!("{HOLD_ROWS}{}", new_id()));
        let mut state = BalanceState::read(&transaction, account).await?;
        let reservation = state.reserve_call(caller.plan(), max_cost, self.clock.now())?;
        state.write(&mut transaction, account);
        transaction.put(&row, &(account, reservation));
        transaction.commit().await?;
        Ok(Some(row))
    }

    async fn settle(&self, row: String, cost: Micros, description: &str) -> Result<(), StoreError> {
        let (mut transaction, now) = (self.store.begin().await, self.clock.now());
        let (account, reservation): (String, Reservation) = transaction.get_required(&row).await?;
        let mut state = BalanceState::read(&transaction, &account).await?;
        let debit = state.release(reservation, Status::Completed, cost, now);
        ledger::debit(&mut transaction, &account, &mut state, debit, description.into(), None, now).await?;
        state.write(&mut transaction, &account);
        transaction.delete(row);
        transaction.commit().await?;
        self.job_signal.notify_one();
        Ok(())
    }

    /// Releases, for free, the calls that the last process left running.
    pub(super) async fn recover(&self) -> Result<(), StoreError> {
        for (row, _) in self.store.rows(&KeyRange::under(HOLD_ROWS), usize::MAX).await? {
            self.settle(row, Micros::ZERO, "").await?;
        }
        Ok(())
    }
}
