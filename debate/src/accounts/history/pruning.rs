//! Deletes the debates that are older than `accounts.keep_history_for`. Ledger entries and usage totals stay.

use std::time::Duration;

use super::rows::{row, time_rows};
use super::{counts, search};
use crate::accounts::account::Account;
use crate::clock::Clock;
use crate::record::{Record, record_row, transcript_row};
use crate::store::{KeyRange, ReadRows, Store, StoreError};

/// The longest time between two passes.
const INTERVAL_MAX: Duration = Duration::from_secs(3_600);
/// How many accounts are read at once, and how many debates are deleted in one transaction.
const PAGE_ROWS: usize = 32;

/// Prunes now, and then for ever at intervals.
pub async fn keep_pruning(store: Store, clock: Clock, keep_for: Duration) {
    loop {
        let before_millis = clock.now().millis().saturating_sub(keep_for.as_millis() as u64);
        if let Err(error) = prune(&store, before_millis).await {
            tracing::error!("old debates could not be pruned: {error}");
        }
        tokio::time::sleep(keep_for.clamp(Duration::from_secs(1), INTERVAL_MAX)).await;
    }
}

/// Deletes every account's debates that began before a time.
pub async fn prune(store: &Store, before_millis: u64) -> Result<(), StoreError> {
    let mut rest = KeyRange::under(Account::row(""));
    while let page = store.range::<Account>(&rest, PAGE_ROWS).await?
        && let Some((last, _)) = page.last()
    {
        rest = rest.past(last);
        for (_, account) in &page {
            prune_account(store, &account.id, before_millis).await?;
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}

async fn prune_account(store: &Store, account: &str, before_millis: u64) -> Result<(), StoreError> {
    let mut rest = KeyRange::between(time_rows(account, 0), time_rows(account, before_millis));
    while let page = store.range::<u64>(&rest, PAGE_ROWS).await?
        && let Some((last, _)) = page.last()
    {
        rest = rest.past(last);
        let mut transaction = store.begin().await;
        for (time_row, number) in page {
            // A debate that is still running is not in the history yet, and is left for a later pass.
            let Some(id) = transaction.get::<String>(&row(account, None, number)).await? else { continue };
            let record: Record = transaction.get_required(&record_row(&id)).await?;
            search::remove(&mut transaction, account, number, &record).await?;
            counts::add(&mut transaction, account, number, record.status, -1).await?;
            let listed = [None, Some(record.status)].map(|status| row(account, status, number));
            for row in listed.into_iter().chain([time_row, record_row(&id), transcript_row(&id)]) {
                transaction.delete(row);
            }
        }
        transaction.commit().await?;
    }
    Ok(())
}
