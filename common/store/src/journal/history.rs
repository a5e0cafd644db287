//! Every payment that was ever bound to a run, for the operator.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollmesh_core::money::Amount;
use tollmesh_core::run::{Run, RunId};

use super::Journal;
use super::table::HISTORY;
use crate::{JournalError, decode};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub id: RunId,
    pub run: Run,
    pub refund: Amount,
    pub is_over: bool,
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

    /// The next runs from `from` on that a payment paid for, live or over; none at the end.
    pub async fn payments(&self, mut from: RunId) -> Result<Vec<Entry>, JournalError> {
        const PAGE: u64 = 4096;
        loop {
            // Live ones first: one that ends meanwhile is then in the history by the time that is read.
            let until = RunId(from.0.saturating_add(PAGE));
            let mut entries: BTreeMap<RunId, Entry> = BTreeMap::new();
            let last_live = {
                let books = self.books()?;
                for (&id, live) in
                    books.runs.range(from..until).filter(|(_, live)| live.run.tender().is_some())
                {
                    entries.insert(
                        id,
                        Entry { id, run: live.run.clone(), refund: Amount::ZERO, is_over: false },
                    );
                }
                books.runs.range(until..).next().map(|(id, _)| *id)
            };
            self.commit().await?;
            let mut next = last_live;
            let (first, count) = (from.0.to_be_bytes(), PAGE as usize + 1);
            let rows = match &self.0.cluster {
                Some(cluster) => cluster.archived(HISTORY, (&first, &[0xff; 8]), count).await?,
                None => self.0.disk.page(HISTORY, &first, count)?,
            };
            for (_, row) in rows {
                let entry: Entry = decode("a payment", &row)?;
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
