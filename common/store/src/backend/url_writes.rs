//! The last write to each URL, by which stored reads go stale and stored writes are superseded.
//!
//! Runs are numbered in the order in which they begin, on all coordinators together. So each write notes the
//! newest run at the moment of its reply, and a read is out of date if its number is not above that. No clock
//! is involved, and a read that was still in flight is caught too.
//!
//! This is an index in memory, with a lock of its own, because every cache hit asks it.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::FastMap;
use tollmesh_core::key::UrlKey;
use tollmesh_core::reply::UrlWrite;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

/// No reply is kept for longer.
const KEPT_FOR: Duration = Duration::from_secs(86_400);
/// This many take about 40 MB. Past it, the oldest are forgotten and all reads from before them count as
/// out of date, so reads are kept for a shorter time, and none is ever wrong.
const URLS_MAX: usize = if cfg!(test) { 4 } else { 250_000 };
const FORGOTTEN_AT_ONCE: usize = 10_000;

/// This is a stored format.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct UrlWriteRow {
    pub(crate) write: UrlWrite,
    pub(crate) stale_through: RunId,
}

impl UrlWriteRow {
    pub(crate) fn expires_at(&self) -> Timestamp {
        self.write.needed_until + KEPT_FOR
    }
}

#[derive(Default)]
struct Index {
    by_url: FastMap<UrlKey, UrlWriteRow>,
    /// In the order in which they can be forgotten.
    by_age: BTreeSet<(Timestamp, UrlKey)>,
    /// Stands in for all the writes that were forgotten, whatever their URLs.
    floor: RunId,
}

#[derive(Default)]
pub struct UrlWrites(RwLock<Index>);

impl UrlWrites {
    /// Reads of `url` whose runs are numbered up to this are out of date.
    pub fn stale_through(&self, url: UrlKey) -> RunId {
        let index = self.0.read();
        index.by_url.get(&url).map_or(RunId(0), |row| row.stale_through).max(index.floor)
    }

    pub fn last(&self, url: UrlKey) -> Option<UrlWrite> {
        self.0.read().by_url.get(&url).map(|row| row.write)
    }

    /// Notes a write, unless a later one is known, and returns what is now known of its URL.
    pub(crate) fn note(&self, url: UrlKey, mut row: UrlWriteRow) -> UrlWriteRow {
        let mut index = self.0.write();
        if let Some(old) = index.by_url.get(&url).copied() {
            index.by_age.remove(&(old.write.needed_until, url));
            let needed_until = old.write.needed_until.max(row.write.needed_until);
            if (old.stale_through, old.write.at) > (row.stale_through, row.write.at) {
                row = old;
            }
            row.write.needed_until = needed_until;
        }
        index.by_age.insert((row.write.needed_until, url));
        index.by_url.insert(url, row);
        row
    }

    pub(crate) fn floor(&self) -> RunId {
        self.0.read().floor
    }

    pub(crate) fn raise_floor(&self, floor: RunId) {
        let mut index = self.0.write();
        index.floor = index.floor.max(floor);
    }

    /// Forgets some of the writes that are too old or too many, and returns their URLs.
    pub(crate) fn forget_some(&self, now: Timestamp) -> Vec<UrlKey> {
        let (mut index, mut forgotten) = (self.0.write(), Vec::new());
        while let Some(&(needed_until, url)) = index.by_age.first()
            && forgotten.len() < FORGOTTEN_AT_ONCE
            && (needed_until + KEPT_FOR <= now || (index.by_url.len() > URLS_MAX && needed_until <= now))
        {
            index.by_age.pop_first();
            let row = index.by_url.remove(&url).expect("both maps have the same URLs");
            index.floor = index.floor.max(row.stale_through);
            forgotten.push(url);
        }
        forgotten
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::digest::Digest;

    use super::*;

    #[test]
    fn a_forgotten_write_still_outdates_the_reads_that_came_before_it() {
        let (writes, at) = (UrlWrites::default(), Timestamp::from_millis);
        for number in 1..=6 {
            let write =
                UrlWrite { run: None, content: Digest([0; 32]), at: at(number), needed_until: at(number) };
            writes.note(UrlKey([number as u8; 16]), UrlWriteRow { write, stale_through: RunId(number * 10) });
        }
        assert_eq!(writes.forget_some(at(0)), []);
        assert_eq!(writes.forget_some(at(100)), [UrlKey([1; 16]), UrlKey([2; 16])]);
        assert_eq!([1, 2, 3, 9].map(|url| writes.stale_through(UrlKey([url; 16])).0), [20, 20, 30, 20]);
        assert_eq!(writes.forget_some(at(100) + KEPT_FOR).len(), URLS_MAX);
    }
}
