//! Payments that have landed in a block which a reorganisation could still undo.
//!
//! Such a payment's run is served at once. But a deposit waits in its balance's clearing account, of which a wallet
//! is released at most [`UNFINAL_SPENDING_MAX`](super::context::UNFINAL_SPENDING_MAX), and nothing that came from
//! it is paid out. Each change here rewrites the run, so that its version keeps two of them from overlapping.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use tollmesh_core::ledger::{Entry, EntryKind, LedgerAccount, Position};
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::{Backing, Event, FundingSource, ProductKind, RunId, State, StoredRun};
use tollmesh_core::time::Timestamp;

use super::context::{Context, change_of, drain_mark, id_key};
use super::ledger::Ledger;
use super::unfinal::{
    LONGEST_WORK, WATCHED, Watch, exposed_runs, exposure_of_run, exposure_of_wallet, exposure_row,
    room_of_wallet,
};
use crate::backend::{Change, Edit, RunWrite};
use crate::codec::decode;
use crate::error::JournalError;

/// By run, the terms of each join that was taken back, until its node has been removed.
const REVOKED_JOINS: &str = "finality.revoked_joins";

#[derive(Clone)]
pub struct FinalityLog(pub(super) Arc<Context>);

fn run_id(key: &[u8]) -> Result<RunId, JournalError> {
    decode("a run's id", key).map(|bytes| RunId(u64::from_be_bytes(bytes)))
}

impl FinalityLog {
    pub async fn watched(&self) -> Result<Vec<(RunId, Watch)>, JournalError> {
        let rows = self.0.store.records(WATCHED, &[]).await?;
        rows.iter().map(|(key, row)| Ok((run_id(key)?, decode("a watched payment", row)?))).collect()
    }

    pub async fn watch_of(&self, run: RunId) -> Result<Option<Watch>, JournalError> {
        self.0
            .store
            .record(WATCHED, &id_key(run))
            .await?
            .map(|row| decode("a watched payment", &row))
            .transpose()
    }

    /// The run, if its payment is not final and no task is working on it.
    async fn idle_run(&self, id: RunId) -> Result<Option<StoredRun>, JournalError> {
        let run =
            self.0.store.run(id).await?.filter(|run| run.backing == Backing::Unfinal && run.owner.is_none());
        Ok(run.map(Arc::unwrap_or_clone))
    }

    pub(super) async fn rewrite(
        &self,
        run: StoredRun,
        mut entries: Vec<Entry>,
        edits: Vec<Edit>,
    ) -> Result<bool, JournalError> {
        entries.retain(|entry| entry.amount != Amount::ZERO);
        let (_, mut change) = change_of(run, RunWrite::Replace, entries);
        change.edits.extend(edits);
        self.0.store.submit(change).was_applied().await
    }

    fn release(&self, run: &StoredRun, balance: RunId, amount: Amount) -> Entry {
        let accounts = (LedgerAccount::Clearing(balance), LedgerAccount::Balance(balance));
        run.entry(EntryKind::Release, accounts, amount, self.0.rate(&run.labels.payer.asset))
    }

    /// Lets a deposit's payer spend as much of it as that wallet's allowance has room for.
    pub async fn release_allowance(&self, id: RunId) -> Result<(), JournalError> {
        let store = &*self.0.store;
        loop {
            let Some(run) = self.idle_run(id).await? else { return Ok(()) };
            let Some(balance) = run.deposited_to() else { return Ok(()) };
            let wallet = &run.labels.payer;
            let (room, mark) = room_of_wallet(store, wallet, self.0.allowance(&wallet.asset)).await?;
            let released = exposure_of_run(store, &run).await?;
            let more = room.min(run.run.amount.saturating_minus(released));
            if more == Amount::ZERO {
                return Ok(());
            }
            let edits = vec![mark, exposure_row(&run, released.plus(more)), drain_mark(balance)];
            let entries = vec![self.release(&run, balance, more)];
            if self.rewrite(run, entries, edits).await? {
                return Ok(());
            }
        }
    }

    /// Ends the watch of a payment that is final. False if a task is working on its run, so that it must be tried again.
    pub async fn finalize(&self, id: RunId) -> Result<bool, JournalError> {
        let Some(mut run) = self.idle_run(id).await? else { return Ok(false) };
        let (mut entries, mut edits) =
            (Vec::new(), vec![Edit::delete(WATCHED, id_key(id)), exposure_row(&run, Amount::ZERO)]);
        if let Some(balance) = run.deposited_to() {
            let clearing = run.run.amount.saturating_minus(exposure_of_run(&*self.0.store, &run).await?);
            entries.push(self.release(&run, balance, clearing));
            edits.push(drain_mark(balance));
        }
        run.backing = Backing::Chain;
        forget_evidence(&mut run);
        self.rewrite(run, entries, edits).await
    }

    /// Notes the transaction in which a dropped payment has landed again.
    pub async fn move_to(&self, id: RunId, transaction: String) -> Result<(), JournalError> {
        let Some(mut run) = self.idle_run(id).await? else { return Ok(()) };
        if let FundingSource::Payment(bound) = &mut run.run.funds {
            bound.transaction = transaction;
        }
        self.rewrite(run, Vec::new(), Vec::new()).await.map(drop)
    }

    /// Asks the operator to decide a payment. It is still watched meanwhile.
    pub async fn flag(&self, id: RunId, reason: String) -> Result<(), JournalError> {
        if let Some((run, watch)) = self.idle_run(id).await?.zip(self.watch_of(id).await?) {
            let flagged = watch.replaced(id, &Watch { flag: Some(reason), ..watch });
            self.rewrite(run, Vec::new(), vec![flagged]).await?;
        }
        Ok(())
    }

    /// Takes back what is left of what a payment bought, and writes off the rest. False if it must be tried again.
    pub async fn take_back(&self, id: RunId) -> Result<bool, JournalError> {
        match self.idle_run(id).await? {
            Some(run) => self.take_back_with(run, Vec::new()).await,
            None => Ok(false),
        }
    }

    pub(super) async fn take_back_with(
        &self,
        mut run: StoredRun,
        mut edits: Vec<Edit>,
    ) -> Result<bool, JournalError> {
        use LedgerAccount::{Balance, Chain, Clearing, Credit, Losses};
        let (store, wallet) = (&*self.0.store, run.labels.payer.clone());
        let (context, exposed) =
            (self.0.step_context(&run, None, store.now()), exposure_of_run(store, &run).await?);
        let mut entries = Vec::new();
        if run.is_unfinished() {
            let Ok(ending) = run.step(Event::Revoked, context) else { return Ok(false) };
            entries = ending;
        }
        let just_credited: Amount =
            entries.iter().filter(|entry| matches!(entry.to, Credit(_))).map(|entry| entry.amount).sum();

        let mut sources = Vec::new();
        if let Some(balance) = run.deposited_to() {
            if run.backing == Backing::Unfinal {
                sources.push((Clearing(balance), run.run.amount.saturating_minus(exposed)));
            }
            sources.push((Balance(balance), self.0.amount(&wallet.asset, Balance(balance)).await?));
        }
        let credit = Credit(wallet.address.clone());
        sources.push((credit.clone(), self.0.amount(&wallet.asset, credit).await?.plus(just_credited)));
        let (mut owed, mut took_spendable) = (run.run.amount, false);
        for (account, available) in sources {
            took_spendable |= !matches!(account, Clearing(_)) && available.min(owed) != Amount::ZERO;
            entries.push(run.entry(EntryKind::Reversal, (account, Chain), available.min(owed), context.rate));
            owed = owed.saturating_minus(available);
        }
        entries.push(run.entry(EntryKind::WriteOff, (Losses, Chain), owed, context.rate));

        if let Some(watch) = self.watch_of(run.id).await? {
            let closes_at = if exposed == Amount::ZERO { context.now } else { context.now + LONGEST_WORK };
            if took_spendable {
                edits.extend(self.backdate_others(&run, watch.since).await?);
            }
            edits.push(watch.replaced(run.id, &Watch { flag: None, closes_at: Some(closes_at), ..watch }));
        }
        let join = run
            .run
            .purchase()
            .filter(|purchase| purchase.product == ProductKind::Join && run.run.state == State::Delivered);
        edits.extend(join.map(|join| Edit::put(REVOKED_JOINS, id_key(run.id), join.terms.clone())));
        edits.push(exposure_row(&run, owed));
        run.backing = Backing::Revoked;
        forget_evidence(&mut run);
        self.rewrite(run, entries, edits).await
    }

    /// The money that has just made good `run`'s payment may have come from the wallet's other payments, which are not
    /// final either. They then stand behind what it bought, and so behind what nodes have earned `since` it was made.
    pub(super) async fn backdate_others(
        &self,
        run: &StoredRun,
        since: Timestamp,
    ) -> Result<Vec<Edit>, JournalError> {
        let mut edits = Vec::new();
        for other in exposed_runs(&*self.0.store, &run.labels.payer).await? {
            if let Some(watch) =
                self.watch_of(other).await?.filter(|watch| other != run.id && since < watch.since)
            {
                edits.push(watch.replaced(other, &Watch { since, ..watch.clone() }));
            }
        }
        Ok(edits)
    }

    /// What each node has earned that may have come from a payment or a claim which is not final. It must not be
    /// paid out.
    ///
    /// Read what nodes are owed first, and this afterwards, so that a new earning is never missed.
    pub async fn unfinal_earnings(&self) -> Result<BTreeMap<(NodeId, Asset), Amount>, JournalError> {
        let (watched, store) = (self.watched().await?, &*self.0.store);
        let mut held = super::channels::unclaimed_earnings(&self.0).await?;
        let mut exposed_since = BTreeMap::<Arc<Account>, Timestamp>::new();
        let Some(oldest) = watched.iter().map(|(_, watch)| watch.since).min() else { return Ok(held) };
        for (id, watch) in &watched {
            if let Some(run) = store.run(*id).await?
                && (run.deposited_to().is_some() || exposure_of_run(store, &run).await? != Amount::ZERO)
            {
                let since = exposed_since.entry(run.labels.payer.clone()).or_insert(watch.since);
                *since = watch.since.min(*since);
            }
        }
        let runs: BTreeSet<RunId> = watched.iter().map(|(id, _)| *id).collect();
        let add = |entry: &Entry| {
            let (EntryKind::Earning, Some(node)) = (entry.kind, entry.node) else { return };
            let is_exposed =
                exposed_since.get(&entry.labels.payer).is_some_and(|since| *since <= entry.position.time);
            if is_exposed || entry.run.is_some_and(|run| runs.contains(&run)) {
                let sum = held.entry((node, entry.asset().clone())).or_default();
                *sum = sum.plus(entry.amount);
            }
        };
        Ledger(self.0.clone()).scan(Position::start_of(oldest)..Position::END, add).await?;
        Ok(held)
    }

    /// How much of a wallet's credit must not be paid out.
    pub async fn unfinal_credit(&self, wallet: &Account) -> Result<Amount, JournalError> {
        exposure_of_wallet(&*self.0.store, wallet).await
    }

    /// The joins that were taken back and whose nodes may still be members, each with its terms.
    pub async fn revoked_joins(&self) -> Result<Vec<(RunId, Bytes)>, JournalError> {
        let rows = self.0.store.records(REVOKED_JOINS, &[]).await?;
        rows.into_iter().map(|(key, terms)| Ok((run_id(&key)?, terms))).collect()
    }

    pub async fn forget_revoked_join(&self, run: RunId) -> Result<(), JournalError> {
        self.0.store.submit(Change::of_edits(vec![Edit::delete(REVOKED_JOINS, id_key(run))])).await
    }
}

/// The signed payment is needed only for as long as it may have to be sent again.
fn forget_evidence(run: &mut StoredRun) {
    if let FundingSource::Payment(bound) = &mut run.run.funds {
        bound.payment.evidence = Bytes::new();
    }
}
