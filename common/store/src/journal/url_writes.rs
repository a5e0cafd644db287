//! The last write to each URL, by which stored reads go stale and stored writes are superseded.
//!
//! Runs are numbered in the order in which they begin, on all coordinators together. So each write notes the
//! newest run at the moment of its reply, and a read is out of date if its number is not above that. No clock
//! is involved, and a read that was still in flight is caught too.
//!
//! This index mirrors a table of the journal. It has a lock of its own, because every cache hit asks it.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::FastMap;
use tollmesh_core::key::UrlKey;
use tollmesh_core::reply::UrlWrite;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

use crate::disk::Edit;
use crate::encode;

pub(super) const TABLE: &str = "journal.url_writes";
/// The key of the row that holds [`Index::stale_through`].
const ALL_URLS: &[u8] = b"";
/// No reply is kept for longer.
const KEPT_FOR: Duration = Duration::from_secs(86_400);
/// This many take about 40 MB. Past it, the oldest are forgotten and all reads from before them count as
/// out of date, so reads are kept for a shorter time, and none is ever wrong.
const URLS_MAX: usize = if cfg!(test) { 4 } else { 250_000 };
const FORGOTTEN_AT_ONCE: usize = 1000;

/// This is a stored format.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Row {
    write: UrlWrite,
    stale_through: RunId,
}

#[derive(Default)]
struct Index {
    by_url: FastMap<UrlKey, Row>,
    /// In the order in which they can be forgotten.
    by_age: BTreeSet<(Timestamp, UrlKey)>,
    /// Stands in for all the writes that were forgotten, whatever their URLs.
    stale_through: RunId,
}

#[derive(Default)]
pub(super) struct UrlWrites(RwLock<Index>);

impl UrlWrites {
    pub fn stale_through(&self, url: UrlKey) -> RunId {
        let index = self.0.read();
        index.by_url.get(&url).map_or(RunId(0), |row| row.stale_through).max(index.stale_through)
    }

    pub fn last(&self, url: UrlKey) -> Option<UrlWrite> {
        self.0.read().by_url.get(&url).map(|row| row.write)
    }

    /// The edit that records a write whose reply came when `newest_run` was the last run to have begun.
    pub fn record(&self, url: UrlKey, mut write: UrlWrite, newest_run: RunId) -> Edit {
        write.needed_until =
            self.last(url).map_or(write.at, |last| last.needed_until).max(write.needed_until);
        Edit::put(TABLE, url.0, encode(&Row { write, stale_through: newest_run }))
    }

    /// The edits that forget some of the writes which are too old, or too many.
    pub fn forget_some(&self, now: Timestamp) -> Vec<Edit> {
        let index = self.0.read();
        let excess = index.by_url.len().saturating_sub(URLS_MAX);
        let oldest = index.by_age.iter().take(FORGOTTEN_AT_ONCE).enumerate();
        let due = oldest.take_while(|&(place, &(needed_until, _))| {
            needed_until + KEPT_FOR <= now || (place < excess && needed_until <= now)
        });
        let (mut edits, mut stale_through) = (Vec::new(), index.stale_through);
        for (_, (_, url)) in due {
            stale_through = stale_through.max(index.by_url[url].stale_through);
            edits.push(Edit::delete(TABLE, url.0));
        }
        // It goes first, so that no reader finds a write gone before its stand-in is there.
        if !edits.is_empty() {
            edits.insert(0, Edit::put(TABLE, ALL_URLS, encode(&stale_through)));
        }
        edits
    }

    /// Follows a change to the table, made here or by another coordinator.
    pub fn apply(&self, key: &[u8], value: Option<&[u8]>) {
        let mut index = self.0.write();
        let Ok(url) = key.try_into().map(UrlKey) else {
            index.stale_through = value.and_then(|row| postcard::from_bytes(row).ok()).unwrap_or_default();
            return;
        };
        if let Some(old) = index.by_url.remove(&url) {
            index.by_age.remove(&(old.write.needed_until, url));
        }
        if let Some(row) = value.and_then(|row| postcard::from_bytes::<Row>(row).ok()) {
            index.by_age.insert((row.write.needed_until, url));
            index.by_url.insert(url, row);
        }
    }

    pub fn take_from(&self, other: &Self) {
        *self.0.write() = std::mem::take(&mut other.0.write());
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::digest::Digest;

    use super::*;

    #[test]
    fn a_write_that_is_forgotten_still_ends_the_reads_before_it() {
        let (writes, at) = (UrlWrites::default(), Timestamp::from_millis);
        let apply = |edit: Edit| writes.apply(&edit.key, edit.value.as_deref());
        for n in 1..=7 {
            let needed_until = if n == 1 { at(1000) } else { at(n) };
            let write = UrlWrite { run: None, content: Digest([0; 32]), at: at(n), needed_until };
            apply(writes.record(UrlKey([n as u8; 16]), write, RunId(n * 10)));
        }
        let remembered = || (1..=7).filter(|n| writes.last(UrlKey([*n; 16])).is_some()).collect::<Vec<_>>();

        writes.forget_some(at(100)).into_iter().for_each(apply);
        assert_eq!(remembered(), [1, 5, 6, 7]);
        assert_eq!([2, 6, 9].map(|n| writes.stale_through(UrlKey([n; 16])).0), [40, 60, 40]);
        assert!(writes.forget_some(at(100)).is_empty());

        writes.forget_some(at(1000) + KEPT_FOR).into_iter().for_each(apply);
        assert_eq!((remembered(), writes.stale_through(UrlKey([7; 16]))), (vec![], RunId(70)));
    }
}
