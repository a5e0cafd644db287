//! An account's usage totals, with one row for each day on which it began a debate.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::calendar::Day;
use crate::money::Micros;
use crate::record::{Record, Status};
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction, sortable_number};

#[derive(Default, Serialize, Deserialize)]
pub struct DailyUsage {
    pub day: Day,
    /// All debates, however they ended.
    pub debates: u64,
    pub completed: u64,
    /// The rounds of the completed debates.
    pub rounds: u64,
    /// The completed debates that reached consensus.
    pub agreed: u64,
    pub tokens_in: u64,
    pub tokens_out: u64,
    pub cost: Micros,
}

fn row(account: &str, day: Day) -> String {
    format!("usage/{account}/{}", sortable_number(day.0))
}

pub(super) async fn add(
    transaction: &mut Transaction,
    account: &str,
    record: &Record,
) -> Result<(), StoreError> {
    let (day, stats) = (Day::of(record.created_at), record.stats);
    let mut usage =
        transaction.get(&row(account, day)).await?.unwrap_or(DailyUsage { day, ..DailyUsage::default() });
    usage.debates += 1;
    // These sums saturate, because the counts come from a provider, which may report any number.
    usage.tokens_in = usage.tokens_in.saturating_add(stats.tokens_in);
    usage.tokens_out = usage.tokens_out.saturating_add(stats.tokens_out);
    usage.cost += record.cost;
    if record.status == Status::Completed {
        usage.completed += 1;
        usage.rounds += u64::from(stats.rounds);
        usage.agreed += u64::from(stats.consensus_reached);
    }
    transaction.put(row(account, day), &usage);
    Ok(())
}

/// Returns the usage of those `days` that had any, oldest first.
pub async fn of_days(store: &Store, account: &str, days: Range<Day>) -> Result<Vec<DailyUsage>, StoreError> {
    store.values(&KeyRange::between(row(account, days.start), row(account, days.end)), usize::MAX).await
}
