//! The books on disk: numbered batches of rows, each the whole new state of one thing.
//!
//! Appending under rising numbers is what redb does fastest. The log is kept short by writing every
//! live thing again, a little with each batch, and then dropping the batches from before that began.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound;

use serde::{Deserialize, Serialize};
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::{Run, RunId};

use super::books::{Books, Live, MIRRORED_TABLES};
use super::ledger::{Balance, Earnings, Payout, Slot, Totals};
use super::shared::{Member, Sharing};
use super::table::LOG;
use crate::JournalError;
use crate::disk::{self, Disk, Edit};

/// Rewriting starts when the log has this many rows for each live thing, and some to spare.
const ROWS_PER_LIVE: usize = 3;
const ROWS_TO_SPARE: usize = if cfg!(test) { 50 } else { 50_000 };
const REWRITES_PER_BATCH: usize = if cfg!(test) { 3 } else { 256 };
const DROPS_PER_BATCH: u64 = if cfg!(test) { 4 } else { 256 };

/// Part of the stored format. `None` says that the thing is gone.
#[derive(Serialize, Deserialize)]
enum Row<'a> {
    Head {
        last_id: RunId,
        totals: Cow<'a, BTreeMap<Asset, Totals>>,
    },
    Run(RunId, Option<(Cow<'a, Run>, u32)>),
    Credit(Cow<'a, Account>, Option<Amount>),
    Balance(RunId, Option<Cow<'a, Balance>>),
    Earnings(NodeId, Option<Cow<'a, [Earnings]>>),
    Payout(RunId, Option<Cow<'a, Payout>>),
    /// In a shared journal: who holds the run in the row before.
    Held(Member),
}

pub(super) struct Stored {
    pub run: Run,
    pub reply_bytes: u32,
    pub owner: Option<Member>,
}

#[derive(Default)]
pub(super) struct Log {
    /// The batches on disk are `first..next`. Those before `needed_from` say nothing that later ones do not.
    first: u64,
    pub needed_from: u64,
    pub next: u64,
    rows: usize,
    rewrite: Option<Rewrite>,
}

struct Rewrite {
    began_at: u64,
    done_to: RunId,
    last: RunId,
}

fn put<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

/// Takes the next batch's money into `books`, and returns its runs.
pub(super) fn read_batch(
    books: &mut Books,
    number: u64,
    mut rest: &[u8],
) -> Result<Vec<(RunId, Option<Stored>)>, JournalError> {
    let Books { log, ledger, last_id, .. } = books;
    if number != log.next || number == u64::MAX {
        return Err(JournalError::Damaged(format!("batch {} is missing", log.next)));
    }
    log.next += 1;
    let mut runs: Vec<(RunId, Option<Stored>)> = Vec::new();
    while !rest.is_empty() {
        let unreadable = |error| JournalError::Damaged(format!("batch {number} cannot be read: {error}"));
        let row;
        (row, rest) = postcard::take_from_bytes(rest).map_err(unreadable)?;
        log.rows += 1;
        match row {
            Row::Head { last_id: last, totals } => (*last_id, ledger.totals) = (last, totals.into_owned()),
            Row::Run(id, run) => runs.push((
                id,
                run.map(|(run, reply_bytes)| Stored { run: run.into_owned(), reply_bytes, owner: None }),
            )),
            Row::Held(owner) => {
                if let Some((_, Some(stored))) = runs.last_mut() {
                    stored.owner = Some(owner);
                }
            }
            Row::Credit(account, credit) => put(&mut ledger.credits, account.into_owned(), credit),
            Row::Balance(id, balance) => ledger.put_balance(id, balance.map(Cow::into_owned)),
            Row::Earnings(node, earnings) => put(&mut ledger.earnings, node, earnings.map(Cow::into_owned)),
            Row::Payout(id, payout) => put(&mut ledger.payouts, id, payout.map(Cow::into_owned)),
        }
    }
    Ok(runs)
}

pub(super) fn replay(disk: &dyn Disk, sharing: Option<Sharing>) -> Result<Books, JournalError> {
    let (mut books, mut runs, mut owners) = (Books::default(), BTreeMap::new(), BTreeMap::new());
    disk::walk(disk, LOG, |key, batch| {
        let (number, log) = (key.try_into().map(u64::from_be_bytes).unwrap_or(u64::MAX), &mut books.log);
        if log.rows == 0 {
            (log.first, log.needed_from, log.next) = (number, number, number);
        }
        for (id, stored) in read_batch(&mut books, number, batch)? {
            put(&mut owners, id, stored.as_ref().and_then(|stored| stored.owner));
            put(&mut runs, id, stored.map(|stored| Live::new(stored.run, stored.reply_bytes)));
        }
        Ok(())
    })?;

    books.sharing = sharing;
    if let Some(sharing) = &mut books.sharing {
        for id in owners.keys() {
            runs.entry(*id).and_modify(|live| live.held = true);
        }
        sharing.owners = owners;
    }
    for (id, live) in runs {
        books.check_funds(id, &live.run)?;
        books.insert(id, live);
    }
    for table in MIRRORED_TABLES {
        disk::walk(disk, table, |key, value| {
            books.mirror(table, key, Some(value));
            Ok(())
        })?;
    }
    Ok(books)
}

impl Books {
    /// The edits that bring the log up to date. They must be written before the next are taken.
    pub(super) fn take_log_edits(&mut self) -> Vec<Edit> {
        let Log { first, needed_from, .. } = self.log;
        self.log.first = needed_from.min(first + DROPS_PER_BATCH);
        let mut edits: Vec<Edit> =
            (first..self.log.first).map(|old| Edit::delete(LOG, old.to_be_bytes())).collect();
        self.rewrite_some();
        if self.has_changes() {
            edits.push(self.take_batch_row());
        }
        edits
    }

    pub(super) fn take_batch_row(&mut self) -> Edit {
        self.log.next += 1;
        Edit::put(LOG, (self.log.next - 1).to_be_bytes(), self.take_rows())
    }

    /// The same for a shared journal, where only one member rewrites, and every change has a batch.
    pub(super) fn take_shared_rows(&mut self, rewrites: bool) -> Option<(u64, Vec<u8>)> {
        if rewrites {
            self.rewrite_some();
        }
        (self.has_changes() || self.staged.is_waiting()).then(|| {
            self.log.next += 1;
            (self.log.next - 1, self.take_rows())
        })
    }

    fn has_changes(&self) -> bool {
        !self.changed_runs.is_empty() || !self.ledger.changed.is_empty()
    }

    fn rewrite_some(&mut self) {
        let is_long = self.log.rows > ROWS_PER_LIVE * (self.runs.len() + self.ledger.len()) + ROWS_TO_SPARE;
        // Begun only with a batch, so that the log never loses its last head.
        if self.log.rewrite.is_none() && is_long && self.has_changes() {
            self.log.rewrite =
                Some(Rewrite { began_at: self.log.next, done_to: RunId(0), last: self.last_id });
            self.log.rows = 0;
        }
        let Some(rewrite) = self.log.rewrite.take() else { return };
        let rest = self.runs.range((Bound::Excluded(rewrite.done_to), Bound::Included(rewrite.last)));
        let some: Vec<RunId> = rest.map(|(id, _)| *id).take(REWRITES_PER_BATCH).collect();
        match some.last() {
            Some(&done_to) => self.log.rewrite = Some(Rewrite { done_to, ..rewrite }),
            None => {
                self.ledger.mark_all_changed();
                self.log.needed_from = rewrite.began_at;
            }
        }
        some.into_iter().for_each(|id| self.mark_changed(id));
    }

    fn take_rows(&mut self) -> Vec<u8> {
        let slots = std::mem::take(&mut self.ledger.changed);
        let ledger = &self.ledger;
        self.log.rows += 1 + self.changed_runs.len() + slots.len();
        let mut batch = Vec::with_capacity(512 + 80 * self.changed_runs.len());
        let mut push = |row: Row<'_>| {
            batch = postcard::to_extend(&row, std::mem::take(&mut batch))
                .expect("a row can be written to memory");
        };
        push(Row::Head { last_id: self.last_id, totals: Cow::Borrowed(&ledger.totals) });
        for id in self.changed_runs.drain(..) {
            let Some(live) = self.runs.get_mut(&id) else {
                push(Row::Run(id, None));
                continue;
            };
            live.changed = false;
            push(Row::Run(id, Some((Cow::Borrowed(&live.run), live.reply_bytes))));
            if let Some(sharing) = self.sharing.as_ref().filter(|_| live.held) {
                push(Row::Held(sharing.owners.get(&id).copied().unwrap_or(sharing.me)));
            }
        }
        for slot in &slots {
            push(match slot {
                Slot::Credit(account) => {
                    Row::Credit(Cow::Borrowed(account), ledger.credits.get(account).copied())
                }
                Slot::Balance(id) => Row::Balance(*id, ledger.balances.get(id).map(Cow::Borrowed)),
                Slot::Earnings(node) => Row::Earnings(*node, ledger.earnings.get(node).map(Cow::from)),
                Slot::Payout(id) => Row::Payout(*id, ledger.payouts.get(id).map(Cow::Borrowed)),
            });
        }
        batch
    }
}
