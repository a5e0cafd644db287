//! Lists an account's debates, newest first, with filters and pages.
//!
//! Debates are numbered when they are admitted, and appear in the history when they end. These indexes keep a
//! page fast however long the history is:
//!
//! | Rows | Used to find |
//! |---|---|
//! | `history/<account>/<status>/<number>` | the debates on a page |
//! | `history-time/<account>/<time>/<number>` | the range of numbers that `from` and `to` select |
//! | `history-count/…` | the total, and where a page starts, without reading the earlier pages |
//! | `history-word/…`, `history-text/…` | the debates that match a search |
//! | `usage/<account>/<day>` | one day's totals |

mod counts;
pub mod pruning;
mod rows;
mod search;
pub mod usage;

use std::ops::Range;

use futures_util::future::try_join_all;
use tollmesh_core::time::Timestamp;

use self::counts::Counts;
use self::rows::{row, time_rows};
use crate::record::{Record, Status, record_row};
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction, sortable_number};

#[derive(Clone, Default)]
pub struct Filter {
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    pub status: Option<Status>,
    pub search: Option<String>,
}

pub struct Page {
    pub records: Vec<Record>,
    pub total: u64,
}

/// Records when a debate was admitted.
pub fn begin(transaction: &mut Transaction, account: &str, number: u64, created_at: Timestamp) {
    transaction
        .put(format!("{}{}", time_rows(account, created_at.millis()), sortable_number(number)), &number);
}

/// Adds a debate that has ended to every index.
pub async fn end(
    transaction: &mut Transaction,
    account: &str,
    number: u64,
    record: &Record,
) -> Result<(), StoreError> {
    for status in [None, Some(record.status)] {
        transaction.put(row(account, status, number), &record.id);
    }
    search::index(transaction, account, number, record);
    counts::add(transaction, account, number, record.status, 1).await?;
    usage::add(transaction, account, record).await
}

/// Returns the range of numbers of the debates that began within the filter's times.
async fn numbers(store: &Store, account: &str, filter: &Filter) -> Result<Range<u64>, StoreError> {
    let from = time_rows(account, filter.from.map_or(0, Timestamp::millis));
    let range = KeyRange::between(from, time_rows(account, filter.to.map_or(u64::MAX, |to| to.millis() + 1)));
    let first: Option<u64> = store.values(&range, 1).await?.pop();
    let last: Option<u64> = store.values(&range.backwards(), 1).await?.pop();
    Ok(first.zip(last).map_or(0..0, |(first, last)| first..last + 1))
}

async fn records(store: &Store, ids: &[String]) -> Result<Vec<Record>, StoreError> {
    // A debate can be pruned while its page is being read.
    let records = try_join_all(ids.iter().map(async |id| store.get(&record_row(id)).await)).await?;
    Ok(records.into_iter().flatten().collect())
}

/// Returns one page of the debates that match `filter`. Without a search, the work grows only with the
/// logarithm of the history's length.
pub async fn page(
    store: &Store,
    account: &str,
    filter: &Filter,
    skip: u64,
    limit: usize,
) -> Result<Page, StoreError> {
    let numbers = numbers(store, account, filter).await?;
    if let Some(text) = &filter.search {
        let found = search::find(store, account, text, &numbers, filter.status).await?;
        let on_page = found.iter().rev().skip(skip as usize).take(limit);
        let ids =
            try_join_all(on_page.map(async |&number| store.get(&row(account, None, number)).await)).await?;
        let ids: Vec<String> = ids.into_iter().flatten().collect();
        return Ok(Page { records: records(store, &ids).await?, total: found.len() as u64 });
    }
    let counts = Counts { store, account, status: filter.status };
    let (before, through) = (counts.before(numbers.start).await?, counts.before(numbers.end).await?);
    let total = through.saturating_sub(before);
    if skip >= total {
        return Ok(Page { records: Vec::new(), total });
    }
    let end = if skip == 0 { numbers.end } else { counts.number_at(through - 1 - skip).await? + 1 };
    let range =
        KeyRange::between(row(account, filter.status, numbers.start), row(account, filter.status, end));
    let ids = store.values(&range.backwards(), limit).await?;
    Ok(Page { records: records(store, &ids).await?, total })
}
