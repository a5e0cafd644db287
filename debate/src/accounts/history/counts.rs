//! A tree of counts by status. A row at level 0 counts one debate, and each row above counts 16 below it.

use std::ops::Range;

use crate::record::Status;
use crate::store::{Read, Span, Store, StoreError, Transaction, ordinal};

const BITS: u32 = 4;
/// The top level has as many rows as it needs: one for each million debates.
const TOP: u32 = 5;

/// Its place in its level, and then completed, failed and aborted debates.
type Node = (u64, [u64; 3]);

fn column(status: Status) -> usize {
    match status {
        Status::Completed => 0,
        Status::Failed => 1,
        Status::Aborted | Status::Running => 2,
    }
}

fn row(account: &str, level: u32, place: u64) -> String {
    format!("history-count/{account}/{level}/{}", ordinal(place))
}

pub async fn add(
    change: &mut Transaction,
    account: &str,
    number: u64,
    status: Status,
) -> Result<(), StoreError> {
    for level in 0..=TOP {
        let place = number >> (level * BITS);
        let row = row(account, level, place);
        let mut node: Node = change.get(&row).await?.unwrap_or((place, [0; 3]));
        node.1[column(status)] += 1;
        change.put(row, &node);
    }
    Ok(())
}

/// Of the debates that have `status`, or of all.
pub struct Counts<'a> {
    pub store: &'a Store,
    pub account: &'a str,
    pub status: Option<Status>,
}

impl Counts<'_> {
    async fn read(&self, level: u32, places: Range<u64>) -> Result<Vec<(u64, u64)>, StoreError> {
        let span =
            Span::between(row(self.account, level, places.start), row(self.account, level, places.end));
        let nodes: Vec<Node> = self.store.values(&span, (places.end - places.start) as usize).await?;
        let count =
            |counts: [u64; 3]| self.status.map_or(counts.iter().sum(), |status| counts[column(status)]);
        Ok(nodes.into_iter().map(|(place, counts)| (place, count(counts))).collect())
    }

    /// How many have a lower number.
    pub async fn before(&self, number: u64) -> Result<u64, StoreError> {
        let mut sum = 0;
        for level in 0..=TOP {
            let place = number >> (level * BITS);
            let first = if level == TOP { 0 } else { place >> BITS << BITS };
            sum += self.read(level, first..place).await?.iter().map(|(_, count)| count).sum::<u64>();
        }
        Ok(sum)
    }

    /// The number of the one that has `before` of them before it.
    pub async fn number_at(&self, mut before: u64) -> Result<u64, StoreError> {
        let (mut places, mut chosen) = (0..256, 0);
        for level in (0..=TOP).rev() {
            for (place, count) in self.read(level, places).await? {
                chosen = place;
                let Some(rest) = before.checked_sub(count) else { break };
                before = rest;
            }
            places = chosen << BITS..(chosen + 1) << BITS;
        }
        Ok(chosen)
    }
}
