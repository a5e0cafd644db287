//! A running debate's claim on the books, and its ending.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tollmesh_core::money::Usd;

use super::admission::{HOLDS, Hold, record_row, transcript_row};
use super::books::Books;
use super::upkeep::Job;
use super::{Accounts, Refusal, history};
use crate::dollars::Micros;
use crate::record::{Dialect, Owner, Record, Status, Tally, Transcript};
use crate::store::{Read, StoreError};

const BETWEEN_RELEASES: Duration = Duration::from_secs(5);

pub struct Ending {
    /// Only `Completed` is charged.
    pub status: Status,
    /// What its model calls and searches cost.
    pub cost: Usd,
    pub tally: Tally,
    pub transcript: Transcript,
}

pub(super) struct Flight {
    pub owner: Owner,
    pub key: Option<String>,
    cancel: CancellationToken,
    why: OnceLock<Refusal>,
}

/// Only [`Accounts::admit`] makes one. Dropped unfinished, it ends its debate as aborted, for free.
#[must_use]
pub struct Ticket {
    accounts: Arc<Accounts>,
    record: Record,
    hold: Hold,
    flight: Arc<Flight>,
    /// Taken by whatever stores its ending.
    open: Option<TaskTrackerToken>,
}

impl Ticket {
    pub(super) fn new(accounts: &Arc<Accounts>, record: Record, hold: Hold, key: Option<String>) -> Self {
        let (owner, cancel) = (record.owner.clone(), CancellationToken::new());
        let flight = Arc::new(Flight { owner, key, cancel, why: OnceLock::new() });
        accounts.flights.lock().insert(record.id.clone(), flight.clone());
        Self { accounts: accounts.clone(), record, hold, flight, open: Some(accounts.tickets.token()) }
    }

    /// As it was admitted: with its id, title, privacy and time.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// What completing at `cost` is charged at, for the closing events. It is never above the cap.
    pub fn charge_for(&self, cost: Usd) -> Micros {
        if self.hold.is_free { Micros::ZERO } else { Micros::covering(cost).min(self.hold.cap) }
    }

    /// Ends if the debate's key is revoked, its account is disabled or the server stops. Then stop the
    /// models, finish as `Aborted`, and send the refusal as the dialect's error event.
    pub fn cancelled(&self) -> impl Future<Output = Refusal> + Send + use<> {
        let flight = self.flight.clone();
        async move {
            flight.cancel.cancelled().await;
            flight.why.get().cloned().unwrap_or_else(Refusal::stopping)
        }
    }

    /// Durable when it returns, so send the closing events after it. It happens even if it is dropped.
    /// After an error the debate counts as failed.
    pub fn finish(mut self, ending: Ending) -> impl Future<Output = Result<Record, Refusal>> + Send {
        let Ending { status, cost, tally, transcript } = ending;
        let status = if status == Status::Running { Status::Aborted } else { status };
        let cost = if status == Status::Completed { self.charge_for(cost) } else { Micros::ZERO };
        let stored = self.store_ending(Record { status, cost, tally, ..self.record.clone() }, transcript);
        async move { stored.await.unwrap_or_else(|_| Err(Refusal::stopping())) }
    }

    fn store_ending(
        &mut self,
        record: Record,
        transcript: Transcript,
    ) -> tokio::sync::oneshot::Receiver<Result<Record, Refusal>> {
        let (accounts, open) = (self.accounts.clone(), self.open.take());
        let (answer, answered) = tokio::sync::oneshot::channel();
        accounts.flights.lock().remove(&record.id);
        let is_cut_short = record.status != Status::Completed && accounts.stopping.is_cancelled();
        let is_for_next_start = is_cut_short && self.hold.survives_restart;
        // With no runtime the process is ending, and the next start releases the debate.
        let runtime = tokio::runtime::Handle::try_current().ok().filter(|_| !is_for_next_start);
        let Some(runtime) = runtime else { return answered };
        runtime.spawn(async move {
            let ended = accounts.end(record.clone(), &transcript).await;
            let mut is_stored = ended.is_ok();
            let _ = answer.send(ended.map_err(Refusal::from));
            while !is_stored && !accounts.stopping.is_cancelled() {
                tokio::time::sleep(BETWEEN_RELEASES).await;
                let failed = Record { status: Status::Failed, cost: Micros::ZERO, ..record.clone() };
                is_stored = accounts.end(failed, &Transcript::default()).await.is_ok();
            }
            drop(open);
        });
        answered
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.open.is_some() {
            let record = Record { status: Status::Aborted, ..self.record.clone() };
            drop(self.store_ending(record, Transcript::default()));
        }
    }
}

impl Accounts {
    pub(super) fn cancel_flights(&self, is_chosen: impl Fn(&Flight) -> bool, why: &Refusal) {
        for flight in self.flights.lock().values().filter(|flight| is_chosen(flight)) {
            let _ = flight.why.set(why.clone());
            flight.cancel.cancel();
        }
    }

    /// All that follows from a debate's end, in one transaction. It does nothing the second time.
    pub(super) async fn end(
        &self,
        mut record: Record,
        transcript: &Transcript,
    ) -> Result<Record, StoreError> {
        let (mut change, hold_row) = (self.store.begin().await, format!("{HOLDS}{}", record.id));
        let Some(hold) = change.get::<Hold>(&hold_row).await? else {
            return change.commit().await.map(|()| record);
        };
        let now = self.now();
        record.ended_at = Some(now.max(record.created_at));
        let rows = [record_row(&record.id), transcript_row(&record.id)];
        change.delete(hold_row);
        change.put(&rows[0], &record);
        change.put(&rows[1], transcript);
        if let Owner::Account(account) = &record.owner {
            let mut books = Books::read(&change, account).await?;
            let debit = books.release(hold.reserve, record.status, record.cost, now);
            self.debit_debate(&mut change, account, &mut books, debit, &record).await?;
            books.write(&mut change, account);
            history::end(&mut change, account, hold.number, &record).await?;
            if record.dialect == Dialect::Consensable && record.status == Status::Completed {
                self.queue_webhooks(&mut change, account, &record, transcript).await?;
            }
        } else {
            Job::Forget(rows.into()).schedule(&mut change, now + self.config.keep_for);
        }
        change.commit().await?;
        self.job_added.notify_one();
        Ok(record)
    }
}
