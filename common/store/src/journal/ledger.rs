//! Reading the ledger, auditing it, folding its old entries, and the operator's refunds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tollmesh_core::ledger::{
    AssetAudit, Ending, Entry, EntryKind, LedgerAccount, Position, Sums, Total, fold,
};
use tollmesh_core::payment::Asset;
use tollmesh_core::run::{Backing, RunId};
use tollmesh_core::time::Timestamp;

use super::context::{Context, REFUNDED, change_of, drain_mark, id_key};
use crate::backend::{Change, Edit, EntryQuery, EntryScope, RunWrite};
use crate::codec::{decode, encode};
use crate::error::JournalError;

/// Single charges, captures and earnings are kept for this long.
const UNFOLDED_FOR: Duration = Duration::from_secs(90 * 86_400);
/// A day with more entries than this is folded in parts, and then has several totals for each route and payer.
const FOLDED_AT_ONCE: usize = 50_000;
/// Holds the position up to which the ledger has been folded.
const FOLDING: (&str, &[u8]) = ("ledger.folding", b"done to");
pub(super) const PAGE: usize = 5000;

#[derive(Clone)]
pub struct Ledger(pub(super) Arc<Context>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RefundError {
    #[error("run {0} has no entries: there is no such run, or it is more than 90 days old")]
    Unknown(RunId),
    #[error("run {0} has nothing to refund: it is unfinished, was refunded already, or bought a balance")]
    NothingKept(RunId),
    #[error("run {0} was paid by a flagged payment; resolve that first")]
    Unconfirmed(RunId),
    #[error("run {0} was paid by an upto payment that has not been settled")]
    Unsettled(RunId),
    #[error(transparent)]
    Journal(#[from] JournalError),
}

impl Ledger {
    /// Up to `limit` entries in the ledger's order.
    pub async fn page(&self, range: Range<Position>, limit: usize) -> Result<Vec<Entry>, JournalError> {
        self.0
            .store
            .entries(EntryQuery { scope: EntryScope::All, range, is_newest_first: false, limit })
            .await
    }

    /// The last `limit` entries of a wallet and its balances that come before `end`, newest first.
    pub async fn of_payer(
        &self,
        address: &str,
        end: Position,
        limit: usize,
    ) -> Result<Vec<Entry>, JournalError> {
        let (scope, range) = (EntryScope::Payer(address.to_owned()), Position::default()..end);
        self.0.store.entries(EntryQuery { scope, range, is_newest_first: true, limit }).await
    }

    /// Visits every entry in the range, and holds only a page of them at a time.
    pub async fn scan(
        &self,
        mut range: Range<Position>,
        mut visit: impl FnMut(&Entry),
    ) -> Result<(), JournalError> {
        loop {
            let page = self.page(range.clone(), PAGE).await?;
            page.iter().for_each(&mut visit);
            match page.last().filter(|_| page.len() == PAGE) {
                Some(last) => range.start = last.position.next(),
                None => return Ok(()),
            }
        }
    }

    /// A balance's entries, newest first.
    pub async fn statement(
        &self,
        balance: RunId,
        range: Range<Position>,
        limit: usize,
    ) -> Result<Vec<Entry>, JournalError> {
        self.0
            .store
            .entries(EntryQuery { scope: EntryScope::Balance(balance), range, is_newest_first: true, limit })
            .await
    }

    pub async fn of_run(&self, run: RunId) -> Result<Vec<Entry>, JournalError> {
        self.0
            .store
            .entries(EntryQuery {
                scope: EntryScope::Run(run),
                range: Position::default()..Position::END,
                is_newest_first: false,
                limit: PAGE,
            })
            .await
    }

    /// What was received, served and returned since the journal began.
    pub async fn takings(&self) -> Result<Sums, JournalError> {
        let mut sums = Sums::default();
        for asset in self.0.rates.keys() {
            for total in [Total::Received, Total::Served, Total::Returned] {
                sums.add(asset, total.clone(), self.0.store.total(asset, &total).await?);
            }
        }
        Ok(sums)
    }

    /// Recomputes every account from the entries. It reads the whole ledger.
    pub async fn audit(&self) -> Result<BTreeMap<Asset, AssetAudit>, JournalError> {
        Ok(self.0.store.audit().await?.by_asset())
    }

    /// Gives what was kept of a run's money back to its payer, once. A node keeps what it earned.
    pub async fn refund(&self, run: RunId) -> Result<Entry, RefundError> {
        let (stored, entries) = (self.0.store.run(run).await?, self.of_run(run).await?);
        let charge =
            entries.iter().find(|entry| entry.to == LedgerAccount::Work).ok_or(RefundError::Unknown(run))?;
        let capture = entries
            .iter()
            .find(|entry| entry.kind == EntryKind::Capture)
            .ok_or(RefundError::NothingKept(run))?;
        // A read that is running again may yet refund itself.
        let is_out_of_reach = stored
            .as_ref()
            .is_some_and(|stored| stored.owner.is_some() || stored.backing == Backing::Revoked);
        if is_out_of_reach
            || entries.iter().any(|entry| entry.kind == EntryKind::Refund && entry.from == capture.to)
        {
            return Err(RefundError::NothingKept(run));
        }
        if stored.as_ref().is_some_and(|stored| stored.backing == Backing::Deferred) {
            return Err(RefundError::Unsettled(run));
        }
        let is_confirmed = entries.iter().any(|entry| entry.kind == EntryKind::Payment);
        let to = match &charge.from {
            LedgerAccount::Unconfirmed if is_confirmed => {
                LedgerAccount::Credit(charge.labels.payer.address.clone())
            }
            LedgerAccount::Unconfirmed => return Err(RefundError::Unconfirmed(run)),
            // The run was under way when its store was migrated, so its charge is an opening entry.
            LedgerAccount::Chain => charge.labels.key.map_or_else(
                || LedgerAccount::Credit(charge.labels.payer.address.clone()),
                LedgerAccount::Balance,
            ),
            // What a channel's call used is claimed all the same.
            LedgerAccount::Channel(_) | LedgerAccount::Unsettled(_) => {
                LedgerAccount::Credit(charge.labels.payer.address.clone())
            }
            source => source.clone(),
        };
        let refund = Entry {
            kind: EntryKind::Refund,
            from: capture.to.clone(),
            to,
            ending: Some(Ending::RefundedByOperator),
            ..capture.clone()
        };
        // Rewriting the run keeps a rerun, or a change in its payment's finality, from coming between.
        let mut change = match stored {
            Some(stored) => {
                change_of(Arc::unwrap_or_clone(stored), RunWrite::Replace, vec![refund.clone()]).1
            }
            None => Change {
                entries: vec![refund.clone()],
                ..Change::of_edits(refund.balance().map(drain_mark).into_iter().collect())
            },
        };
        change.edits.push(Edit::put(REFUNDED, id_key(run), "").only_if(None));
        match self.0.store.submit(change).was_applied().await? {
            true => Ok(refund),
            false => Err(RefundError::NothingKept(run)),
        }
    }

    /// Folds the single entries of the whole days that are over 90 days old. Only one task in a cluster may do that.
    pub async fn fold_old_entries(&self) -> Result<(), JournalError> {
        self.fold_before(Timestamp::start_of_day((self.0.store.now() - UNFOLDED_FOR).day())).await
    }

    pub async fn fold_before(&self, end: Timestamp) -> Result<(), JournalError> {
        let (store, (table, key)) = (&self.0.store, FOLDING);
        let mut from = store
            .record(table, key)
            .await?
            .map_or(Ok(Position::default()), |row| decode("a position", &row))?;
        loop {
            let mut page = self.page(from..Position::start_of(end), FOLDED_AT_ONCE).await?;
            let (Some(first), Some(last)) = (page.first(), page.last()) else { return Ok(()) };
            // A day that the page cuts in two is left for the next page.
            let last_day = last.position.time.day();
            if page.len() == FOLDED_AT_ONCE && first.position.time.day() != last_day {
                page.retain(|entry| entry.position.time.day() != last_day);
            }
            from = page[page.len() - 1].position.next();
            let (entries, summaries) = fold(&page);
            store.fold(entries, summaries).await?;
            store.submit(Change::of_edits(vec![Edit::put(table, key, encode(&from))])).await?;
        }
    }
}
