//! An account's sums, a row for each day on which it began a debate.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::calendar::Day;
use crate::dollars::Micros;
use crate::record::{Record, Status};
use crate::store::{Read, Span, Store, StoreError, Transaction, ordinal};

#[derive(Default, Serialize, Deserialize)]
pub struct Usage {
    pub day: Day,
    /// However they ended.
    pub debates: u64,
    pub completed: u64,
    /// Of the completed ones, like `agreed`.
    pub rounds: u64,
    pub agreed: u64,
    pub tokens_in: u64,
    pub tokens_out: u64,
    pub cost: Micros,
}

fn row(account: &str, day: Day) -> String {
    format!("usage/{account}/{}", ordinal(day.0))
}

pub(super) async fn add(change: &mut Transaction, account: &str, record: &Record) -> Result<(), StoreError> {
    let (day, tally) = (Day::of(record.created_at), record.tally);
    let mut usage = change.get(&row(account, day)).await?.unwrap_or(Usage { day, ..Usage::default() });
    usage.debates += 1;
    // A provider may report any number.
    usage.tokens_in = usage.tokens_in.saturating_add(tally.tokens_in);
    usage.tokens_out = usage.tokens_out.saturating_add(tally.tokens_out);
    usage.cost += record.cost;
    if record.status == Status::Completed {
        usage.completed += 1;
        usage.rounds += u64::from(tally.rounds);
        usage.agreed += u64::from(tally.consensus_reached);
    }
    change.put(row(account, day), &usage);
    Ok(())
}

/// Oldest first.
pub async fn of_days(store: &Store, account: &str, days: Range<Day>) -> Result<Vec<Usage>, StoreError> {
    store.values(&Span::between(row(account, days.start), row(account, days.end)), usize::MAX).await
}
