//! An account's debates, newest first. They are numbered as they are admitted, and listed once they end.
//!
//! | Rows | Find |
//! |---|---|
//! | `history/<account>/<status>/<number>` | a page's debates |
//! | `history-time/<account>/<time>/<number>` | the numbers that `from` and `to` stand for |
//! | `history-count/…` | a total, and where a page starts, without reading what lies between |
//! | `history-word/…` | a search's matches |
//! | `usage/<account>/<day>` | a day's sums |

pub mod calendar;
mod counts;
mod search;
pub mod usage;

use std::ops::Range;

use futures_util::future::try_join_all;
use tollmesh_core::time::Timestamp;

use self::counts::Counts;
use super::admission::record_row;
use crate::record::{Record, Status};
use crate::store::{Read, Span, Store, StoreError, Transaction, ordinal};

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

fn row(account: &str, status: Option<Status>, number: u64) -> String {
    let status = match status {
        None => "any",
        Some(Status::Completed) => "completed",
        Some(Status::Failed) => "failed",
        Some(Status::Aborted | Status::Running) => "aborted",
    };
    format!("history/{account}/{status}/{}", ordinal(number))
}

fn time_rows(account: &str, millis: u64) -> String {
    format!("history-time/{account}/{}/", ordinal(millis))
}

pub fn begin(change: &mut Transaction, account: &str, number: u64, created_at: Timestamp) {
    change.put(format!("{}{}", time_rows(account, created_at.millis()), ordinal(number)), &number);
}

pub async fn end(
    change: &mut Transaction,
    account: &str,
    number: u64,
    record: &Record,
) -> Result<(), StoreError> {
    for status in [None, Some(record.status)] {
        change.put(row(account, status, number), &record.id);
    }
    search::index(change, account, number, record);
    counts::add(change, account, number, record.status).await?;
    usage::add(change, account, record).await
}

/// The numbers of the debates that began in the filter's time.
async fn numbers(store: &Store, account: &str, filter: &Filter) -> Result<Range<u64>, StoreError> {
    let from = time_rows(account, filter.from.map_or(0, Timestamp::millis));
    let span = Span::between(from, time_rows(account, filter.to.map_or(u64::MAX, |to| to.millis() + 1)));
    let first: Option<u64> = store.values(&span, 1).await?.pop();
    let last: Option<u64> = store.values(&span.backwards(), 1).await?.pop();
    Ok(first.zip(last).map_or(0..0, |(first, last)| first..last + 1))
}

async fn records(store: &Store, ids: &[String]) -> Result<Vec<Record>, StoreError> {
    try_join_all(ids.iter().map(async |id| store.expect(&record_row(id)).await)).await
}

/// Without a search, its work grows only with the logarithm of the history's length.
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
        let ids = try_join_all(on_page.map(async |&number| store.expect(&row(account, None, number)).await))
            .await?;
        return Ok(Page { records: records(store, &ids).await?, total: found.len() as u64 });
    }
    let counts = Counts { store, account, status: filter.status };
    let (before, through) = (counts.before(numbers.start).await?, counts.before(numbers.end).await?);
    let total = through.saturating_sub(before);
    if skip >= total {
        return Ok(Page { records: Vec::new(), total });
    }
    let end = if skip == 0 { numbers.end } else { counts.number_at(through - 1 - skip).await? + 1 };
    let span = Span::between(row(account, filter.status, numbers.start), row(account, filter.status, end));
    let ids = store.values(&span.backwards(), limit).await?;
    Ok(Page { records: records(store, &ids).await?, total })
}
