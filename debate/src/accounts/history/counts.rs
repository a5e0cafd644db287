//! Counts an account's debates by status, in a tree, so that a total or the start of a page takes only a few
//! reads.
//!
//! A row at level 0 counts one debate, and each row at a higher level sums 16 rows of the level below.

use std::ops::Range;

use crate::record::Status;
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction, sortable_number};

/// Each row has 2 to this power of children.
const BITS: u32 = 4;
/// The highest level. It has one row for about every million debates.
const TOP: u32 = 5;

/// A row's index within its level, and its counts of completed, failed and aborted debates.
type Node = (u64, [u64; 3]);

fn column(status: Status) -> usize {
    match status {
        Status::Completed => 0,
        Status::Failed => 1,
        Status::Aborted | Status::Running => 2,
    }
}

fn row(account: &str, level: u32, index: u64) -> String {
    format!("history-count/{account}/{level}/{}", sortable_number(index))
}

/// Adds a debate with a `change` of 1, or removes one with -1.
pub async fn add(
    transaction: &mut Transaction,
    account: &str,
    number: u64,
    status: Status,
    change: i64,
) -> Result<(), StoreError> {
    for level in 0..=TOP {
        let index = number >> (level * BITS);
        let row = row(account, level, index);
        let mut node: Node = transaction.get(&row).await?.unwrap_or((index, [0; 3]));
        node.1[column(status)] = node.1[column(status)].saturating_add_signed(change);
        if node.1 == [0; 3] { transaction.delete(row) } else { transaction.put(row, &node) }
    }
    Ok(())
}

/// Reads the counts of an account's debates that have `status`, or of all its debates if that is `None`.
pub struct Counts<'a> {
    pub store: &'a Store,
    pub account: &'a str,
    pub status: Option<Status>,
}

impl Counts<'_> {
    async fn read(&self, level: u32, indexes: Range<u64>) -> Result<Vec<(u64, u64)>, StoreError> {
        let range =
            KeyRange::between(row(self.account, level, indexes.start), row(self.account, level, indexes.end));
        let nodes: Vec<Node> = self.store.values(&range, (indexes.end - indexes.start) as usize).await?;
        let count =
            |counts: [u64; 3]| self.status.map_or(counts.iter().sum(), |status| counts[column(status)]);
        Ok(nodes.into_iter().map(|(index, counts)| (index, count(counts))).collect())
    }

    /// Counts the debates whose number is below `number`.
    pub async fn before(&self, number: u64) -> Result<u64, StoreError> {
        let mut sum = 0;
        for level in 0..=TOP {
            let index = number >> (level * BITS);
            let first = if level == TOP { 0 } else { index >> BITS << BITS };
            sum += self.read(level, first..index).await?.iter().map(|(_, count)| count).sum::<u64>();
        }
        Ok(sum)
    }

    /// Returns the number of the debate that has exactly `before` debates before it.
    pub async fn number_at(&self, mut before: u64) -> Result<u64, StoreError> {
        let (mut indexes, mut chosen) = (0..256, 0);
        for level in (0..=TOP).rev() {
            for (index, count) in self.read(level, indexes).await? {
                chosen = index;
                let Some(rest) = before.checked_sub(count) else { break };
                before = rest;
            }
            indexes = chosen << BITS..(chosen + 1) << BITS;
        }
        Ok(chosen)
    }
}
