//! What a wallet still owes for a payment that was taken back. The debt is collected from the wallet as far as it can
//! be, and what nodes earned from the rest is reversed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tollmesh_core::ledger::{Entry, EntryKind, LedgerAccount, Position};
use tollmesh_core::money::Amount;
use tollmesh_core::run::{Backing, RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::context::id_key;
use super::finality::FinalityLog;
use super::ledger::{Ledger, PAGE};
use super::unfinal::{LONGEST_WORK, WATCHED, Watch, exposed_runs, exposure_of_run, exposure_row};
use crate::backend::{Change, Edit};
use crate::error::JournalError;

/// Nodes are paid nothing of a debtor's work while its debt is being collected, so that has to end.
const COLLECTION_MAX: Duration = Duration::from_secs(7 * 86_400);

/// Whether its money went to its wallet, and so may have bought other runs.
fn was_spent_again(run: &StoredRun) -> bool {
    run.deposited_to().is_some() || run.refunded() != Amount::ZERO
}

fn end_of(id: RunId, watch: &Watch) -> Edit {
    Edit::delete(WATCHED, id_key(id)).only_if(watch.row(id).value)
}

impl FinalityLog {
    /// Ends the watch of a payment that was taken back, or puts that off while its debt can be collected.
    pub async fn close(&self, id: RunId, watch: &Watch) -> Result<(), JournalError> {
        let mut entries = Vec::new();
        if let Some(run) = self.0.store.run(id).await? {
            let unpaid = exposure_of_run(&*self.0.store, &run).await?;
            if was_spent_again(&run)
                && unpaid != Amount::ZERO
                && (self.merge_debt(&run, watch, unpaid).await?
                    || self.collect_debt(&run, watch, unpaid).await?)
            {
                return Ok(());
            }
            entries = self.reverse_earnings(&run, watch.since, unpaid).await?;
        }
        let change = Change { entries, ..Change::of_edits(vec![end_of(id, watch)]) };
        self.0.store.submit(change).was_applied().await.map(drop)
    }

    /// Adds the debt to another of its wallet's, so that no earning is reversed for both. False if there is no other.
    async fn merge_debt(&self, run: &StoredRun, watch: &Watch, unpaid: Amount) -> Result<bool, JournalError> {
        let store = &*self.0.store;
        for id in exposed_runs(store, &run.labels.payer).await? {
            if let Some(its) = self.watch_of(id).await?.filter(|its| id != run.id && its.closes_at.is_some())
                && let Some(other) = store.run(id).await?.filter(|other| was_spent_again(other))
            {
                let merged = Watch { since: its.since.min(watch.since), ..its.clone() };
                let edits = vec![
                    end_of(run.id, watch),
                    its.replaced(id, &merged),
                    exposure_row(run, Amount::ZERO),
                    exposure_row(&other, exposure_of_run(store, &other).await?.plus(unpaid)),
                ];
                // It is rewritten, so that this cannot overlap the collection of its own debt.
                return self.rewrite(StoredRun::clone(&other), Vec::new(), edits).await.map(|_| true);
            }
        }
        Ok(false)
    }

    /// Money that was written off may only have been held by work, or moved to another of the wallet's balances. This
    /// takes `unpaid` from what the wallet has by now, and keeps the watch open for what work may still give back.
    /// False if there is nothing to take and nothing to wait for.
    async fn collect_debt(
        &self,
        run: &StoredRun,
        watch: &Watch,
        mut unpaid: Amount,
    ) -> Result<bool, JournalError> {
        let (wallet, now) = (&run.labels.payer, self.0.store.now());
        let (mut accounts, mut unfinished) = (BTreeSet::new(), BTreeSet::new());
        let note = |entry: &Entry| match (&entry.from, &entry.to) {
            _ if entry.labels.payer != *wallet => {}
            (_, LedgerAccount::Work) => unfinished.extend(entry.run),
            (from, to) => {
                if let (LedgerAccount::Work, Some(ended)) = (from, entry.run) {
                    unfinished.remove(&ended);
                }
                if matches!(to, LedgerAccount::Balance(_) | LedgerAccount::Credit(_)) {
                    accounts.insert(to.clone());
                }
            }
        };
        Ledger(self.0.clone()).scan(Position::start_of(watch.since)..Position::END, note).await?;

        let mut entries = Vec::new();
        for account in accounts {
            let amount = unpaid.min(self.0.amount(&wallet.asset, account.clone()).await?);
            let accounts = (account, LedgerAccount::Losses);
            let entry = run.entry(EntryKind::Reversal, accounts, amount, self.0.rate(&wallet.asset));
            entries.extend((amount != Amount::ZERO).then_some(entry));
            unpaid = unpaid.saturating_minus(amount);
        }
        let waits = !unfinished.is_empty() && unpaid != Amount::ZERO && now < watch.since + COLLECTION_MAX;
        if entries.is_empty() && !waits {
            return Ok(false);
        }
        let closes_at = Some(if waits { now + LONGEST_WORK } else { now });
        let mut edits = self.backdate_others(run, watch.since).await?;
        edits.extend([
            watch.replaced(run.id, &Watch { closes_at, ..watch.clone() }),
            exposure_row(run, unpaid),
        ]);
        self.rewrite(run.clone(), entries, edits).await.map(|_| true)
    }

    /// How much of a capture may have been paid with `run`'s money.
    async fn part_bought_by(&self, run: &StoredRun, capture: &Entry) -> Result<Amount, JournalError> {
        let store = &*self.0.store;
        let other = match capture.run {
            Some(id) if id == run.id => return Ok(capture.amount),
            // A voucher draws on its channel's own deposit.
            _ if matches!(capture.from, LedgerAccount::Channel(_)) => return Ok(Amount::ZERO),
            Some(id) if was_spent_again(run) && capture.labels.payer == run.labels.payer => {
                store.run(id).await?
            }
            _ => return Ok(Amount::ZERO),
        };
        Ok(match other.filter(|other| other.run.bound_payment().is_some_and(|bound| !bound.from_credit)) {
            None => capture.amount,
            // It answers only for what it still owes. The rest was made good with the wallet's other money.
            Some(other) if other.backing == Backing::Revoked => {
                capture.amount.saturating_minus(exposure_of_run(store, &other).await?)
            }
            // It had a payment of its own.
            Some(_) => Amount::ZERO,
        })
    }

    /// The entries that undo nodes' earnings from the first `unpaid` that the run's money may have bought. None of
    /// that was paid out, because of [`Self::unfinal_earnings`].
    async fn reverse_earnings(
        &self,
        run: &StoredRun,
        since: Timestamp,
        mut unpaid: Amount,
    ) -> Result<Vec<Entry>, JournalError> {
        let (wallet, ledger, mut from) =
            (&run.labels.payer, Ledger(self.0.clone()), Position::start_of(since));
        // By run, the part of its last capture that was never paid, and the whole.
        let (mut unbacked, mut earned) = (BTreeMap::new(), BTreeMap::<_, Amount>::new());
        while let page @ [.., last] = &ledger.page(from..Position::END, PAGE).await?[..] {
            for entry in page {
                if entry.kind == EntryKind::Capture {
                    unbacked.remove(&entry.run);
                    if unpaid != Amount::ZERO {
                        let part = self.part_bought_by(run, entry).await?.min(unpaid);
                        unbacked.extend((part != Amount::ZERO).then_some((entry.run, (part, entry.amount))));
                        unpaid = unpaid.saturating_minus(part);
                    }
                } else if let (EntryKind::Earning, Some(node), Some((part, whole))) =
                    (entry.kind, entry.node, unbacked.get(&entry.run))
                {
                    let sum = earned.entry(node).or_default();
                    *sum = sum.plus(entry.amount.scaled(*part, *whole));
                }
            }
            if page.len() < PAGE {
                break;
            }
            from = last.position.next();
        }

        let mut entries = Vec::new();
        for (node, amount) in earned {
            let amount = amount.min(self.0.amount(&wallet.asset, LedgerAccount::Node(node)).await?);
            let accounts = (LedgerAccount::Node(node), LedgerAccount::Revenue);
            let entry = run.entry(EntryKind::Reversal, accounts, amount, self.0.rate(&wallet.asset));
            entries.extend((amount != Amount::ZERO).then_some(Entry { node: Some(node), ..entry }));
        }
        Ok(entries)
    }
}
