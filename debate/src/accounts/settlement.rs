//! Ends a debate in the store. Its charge, transcript, history and webhooks are written in one transaction,
//! exactly once.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::balance::{BalanceState, Reservation};
use super::delivery::WebhookSender;
use super::jobs::{Job, JobSignal};
use super::{history, ledger};
use crate::clock::Clock;
use crate::money::Micros;
use crate::record::{Dialect, Owner, Record, Status, Transcript, record_row, transcript_row};
use crate::store::{ReadRows, Store, StoreError};

pub const HOLD_ROWS: &str = "hold/";

/// The row that exists while a debate is running. Only the transaction that deletes it may settle the debate,
/// so a debate is settled once.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DebateHold {
    pub reserve: Reservation,
    /// The debate's number in its account's history.
    pub number: u64,
    /// The most that the debate may be charged.
    pub cap: Micros,
    /// Set if the debate runs on the caller's own provider key.
    pub is_free: bool,
    /// Set by release 1 on an AI Council request that a gateway sold, and could not credit. It is run once more after
    /// a restart.
    pub survives_restart: bool,
}

pub struct Settlement {
    pub store: Store,
    pub clock: Clock,
    pub webhook_sender: Arc<WebhookSender>,
    pub job_signal: JobSignal,
    /// How long a debate that belongs to no account is kept.
    pub keep_for: Duration,
    /// Counts each admitted debate until it has been settled.
    pub unsettled: TaskTracker,
    pub stopping: CancellationToken,
}

impl Settlement {
    /// Stores `record` as ended, and makes every change that follows from that. A second call for the same
    /// debate does nothing.
    pub async fn settle(&self, mut record: Record, transcript: &Transcript) -> Result<Record, StoreError> {
        let (mut transaction, hold_row) = (self.store.begin().await, format!("{HOLD_ROWS}{}", record.id));
        let Some(hold) = transaction.get::<DebateHold>(&hold_row).await? else {
            return transaction.commit().await.map(|()| record);
        };
        let now = self.clock.now();
        record.ended_at = Some(now.max(record.created_at));
        let rows = [record_row(&record.id), transcript_row(&record.id)];
        transaction.delete(hold_row);
        transaction.put(&rows[0], &record);
        transaction.put(&rows[1], transcript);
        if let Owner::Account(account) = &record.owner {
            let mut state = BalanceState::read(&transaction, account).await?;
            let debit = state.release(hold.reserve, record.status, record.cost, now);
            let (description, debate) = (format!("Debate: {}", record.title), Some(record.id.clone()));
            ledger::debit(&mut transaction, account, &mut state, debit, description, debate, now).await?;
            state.write(&mut transaction, account);
            history::end(&mut transaction, account, hold.number, &record).await?;
            if record.dialect == Dialect::Consensable && record.status == Status::Completed {
                self.webhook_sender.enqueue(&mut transaction, account, &record, transcript).await?;
            }
        } else {
            Job::DeleteRows(rows.into()).schedule(&mut transaction, now + self.keep_for);
        }
        transaction.commit().await?;
        self.job_signal.notify_one();
        Ok(record)
    }
}
