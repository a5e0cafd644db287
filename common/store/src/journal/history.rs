//! The payments that were bound to runs, for the operator, until they are forgotten.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollmesh_core::money::Amount;
use tollmesh_core::run::{Run, RunId};
use tollmesh_core::time::Timestamp;

use super::Journal;
use super::table::{HISTORY, SPENT};
use crate::{Edit, JournalError, decode};

/// Of run numbers.
const PAGE: u64 = 4096;
const FORGOTTEN_AT_ONCE: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub id: RunId,
    pub run: Run,
    pub refund: Amount,
}

impl Entry {
    pub fn live(id: RunId, run: Run) -> Self {
        Self { id, run, refund: Amount::ZERO }
    }
}

impl Journal {
    /// A row of one of the tables that a shared journal leaves in its database.
    pub(super) async fn archived(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        let staged = self.books()?.staged.get(table, key);
        match (staged, &self.0.cluster) {
            (Some(staged), _) => Ok(staged),
            (None, None) => self.0.disk.get(table, key),
            (None, Some(cluster)) => {
                Ok(Box::pin(cluster.archived(table, (key, key), 1)).await?.pop().map(|(_, row)| row))
            }
        }
    }

    async fn history_from(&self, from: RunId, count: usize) -> Result<Vec<Entry>, JournalError> {
        let first = from.0.to_be_bytes();
        let rows = match &self.0.cluster {
            Some(cluster) => cluster.archived(HISTORY, (&first, &[0xff; 8]), count).await?,
            None => self.0.disk.page(HISTORY, &first, count)?,
        };
        rows.iter().map(|(_, row)| decode("a payment", row)).collect()
    }

    /// Forgets the payments that were bound before `before`, are over, and can no longer be used. A flagged one
    /// stays, for the operator.
    pub async fn forget_payments(&self, before: Timestamp, now: Timestamp) -> Result<(), JournalError> {
        let mut from = RunId(0);
        loop {
            let page = self.history_from(from, FORGOTTEN_AT_ONCE).await?;
            let payments = page.iter().filter_map(|entry| Some((entry.id, entry.run.bound_payment()?)));
            let old: Vec<_> = payments.take_while(|(_, bound)| bound.bound_at < before).collect();
            let dead = old.iter().filter(|(_, bound)| bound.flag.is_none() && bound.payment.expires_at < now);
            let edits = dead.flat_map(|(id, bound)| {
                [Edit::delete(HISTORY, id.0.to_be_bytes()), Edit::delete(SPENT, bound.payment.id.0.0)]
            });
            self.records().write(edits.collect()).await?;
            match old.last().filter(|_| old.len() == FORGOTTEN_AT_ONCE) {
                Some((last, _)) => from = RunId(last.0 + 1),
                None => return Ok(()),
            }
        }
    }

    /// The newest `count`, or fewer if debits have taken nearly all of the latest runs.
    pub async fn latest_payments(&self, count: usize) -> Result<Vec<Entry>, JournalError> {
        let last = self.books()?.last_id.0;
        let mut entries = self.payments(RunId(last.saturating_sub(PAGE - 1))).await?;
        entries.reverse();
        entries.truncate(count);
        Ok(entries)
    }

    /// The next runs from `from` on that a payment paid for, live or over; none at the end.
    pub async fn payments(&self, mut from: RunId) -> Result<Vec<Entry>, JournalError> {
        loop {
            // Live ones first: one that ends meanwhile is then in the history by the time that is read.
            let until = RunId(from.0.saturating_add(PAGE));
            let mut entries: BTreeMap<RunId, Entry> = BTreeMap::new();
            let last_live = {
                let books = self.books()?;
                for (&id, live) in
                    books.runs.range(from..until).filter(|(_, live)| live.run.bound_payment().is_some())
                {
                    entries.insert(id, Entry::live(id, live.run.clone()));
                }
                books.runs.range(until..).next().map(|(id, _)| *id)
            };
            self.commit().await?;
            let mut next = last_live;
            for entry in self.history_from(from, PAGE as usize + 1).await? {
                if entry.id >= until {
                    next = Some(next.map_or(entry.id, |next| next.min(entry.id)));
                    break;
                }
                entries.insert(entry.id, entry);
            }
            match next {
                Some(next) if entries.is_empty() => from = next,
                _ => return Ok(entries.into_values().collect()),
            }
        }
    }
}
