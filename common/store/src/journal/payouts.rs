//! What nodes have earned, and the payouts to nodes and to payers.
//!
//! A payout is set aside under a reference before anything is sent, and is finished once its outcome is known.

use std::collections::BTreeMap;
use std::sync::Arc;

use tollmesh_core::digest::Digest;
use tollmesh_core::ledger::{Entry, EntryKind, Labels, LedgerAccount, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::RunId;

use super::context::{Context, id_key};
use super::unfinal::guarded_exposure;
use crate::backend::payout::{
    Creditor, Earnings, HELD, HOLD, OPEN, PAID, PaidPayout, Payout, hold_row, open_row, paid_row,
};
use crate::backend::{Change, Edit};
use crate::codec::{decode, encode};
use crate::error::JournalError;

/// The store's fingerprint when a daemon last started on it.
const FINGERPRINT: &[u8] = b"database";

/// By payout, the part of a refund that is kept to cover its fee.
const KEPT_FEES: &str = "payouts.fees";

/// See [`Payouts::begin`].
#[derive(Clone, Copy, Default)]
pub struct PayoutAmounts {
    pub amount: Amount,
    pub fee: Amount,
    pub reserved: Amount,
}

#[derive(Clone)]
pub struct Payouts(pub(super) Arc<Context>);

impl Payouts {
    /// By asset, for one node or for all.
    pub async fn earnings(
        &self,
        node: Option<NodeId>,
    ) -> Result<BTreeMap<NodeId, Vec<Earnings>>, JournalError> {
        let (store, node) = (&self.0.store, node.map(|node| node.to_string()).unwrap_or_default());
        let (owed, paid) = (
            store.totals(&format!("node:{node}")).await?,
            store.totals(&format!("total:paid:{node}")).await?,
        );
        let mut all: BTreeMap<NodeId, Vec<Earnings>> = BTreeMap::new();
        for (asset, total, earned) in store.totals(&format!("total:earned:{node}")).await?.iter() {
            if let Total::NodeEarned(node) = *total {
                let (owed, paid) = (
                    owed.amount(asset, &Total::Account(LedgerAccount::Node(node))),
                    paid.amount(asset, &Total::NodePaid(node)),
                );
                all.entry(node).or_default().push(Earnings {
                    asset: asset.clone(),
                    earned: Amount::at_least_zero(earned),
                    owed,
                    paid,
                });
            }
        }
        Ok(all)
    }

    /// What a node earned on each day, which is counted from 1970 in UTC.
    pub async fn earnings_by_day(&self, node: NodeId) -> Result<Vec<(u32, Asset, Amount)>, JournalError> {
        let sums = self.0.store.totals(&Total::node_days_prefix(node)).await?;
        let days = sums.iter().filter_map(|(asset, total, sum)| match total {
            Total::NodeDay(_, day) => Some((*day, asset.clone(), Amount::at_least_zero(sum))),
            _ => None,
        });
        let mut days: Vec<_> = days.collect();
        days.sort();
        Ok(days)
    }

    /// The payouts that have reached a node, oldest first.
    pub async fn paid_to(&self, node: NodeId) -> Result<Vec<PaidPayout>, JournalError> {
        self.0.store.records(PAID, &node.0).await?.iter().map(|(_, row)| decode("a payout", row)).collect()
    }

    /// Sets aside `amount` of what the creditor is owed in the asset of `to`, of which `fee` is kept and the rest
    /// is sent. `None` if that would no longer leave `reserved`, because the money was spent meanwhile.
    pub async fn begin(
        &self,
        creditor: Creditor,
        to: Account,
        PayoutAmounts { amount, fee, reserved }: PayoutAmounts,
    ) -> Result<Option<(RunId, Payout)>, JournalError> {
        let (store, accounts) = (&self.0.store, creditor.accounts(&to.address));
        let Some(sent) = amount.minus(fee).filter(|sent| *sent != Amount::ZERO) else { return Ok(None) };
        let (id, payout) = (
            store.next_id().await?,
            Payout { reference: Digest(rand::random()), creditor, to, amount: sent },
        );
        let mut change = Change { reserved, ..Change::of_edits(vec![open_row(id, &payout)]) };
        if creditor == Creditor::Payer {
            // Its final credit may have been spent since `reserved` was read, and replaced by some that is not final.
            let (exposure, mark) = guarded_exposure(&**store, &payout.to).await?;
            change.reserved = reserved.max(exposure);
            change.edits.push(mark);
        }
        change.entries.push(self.entry(EntryKind::Hold, accounts, &payout, amount));
        change.edits.extend((fee != Amount::ZERO).then(|| Edit::put(KEPT_FEES, id_key(id), encode(&fee))));
        Ok(store.submit(change).was_applied().await?.then_some((id, payout)))
    }

    /// Whether a payout to this creditor is on record under `transaction`.
    pub async fn is_recorded(
        &self,
        creditor: Creditor,
        to: &Account,
        transaction: &str,
    ) -> Result<bool, JournalError> {
        for (_, row) in self.0.store.records(PAID, &creditor.node().map_or([0; 6], |node| node.0)).await? {
            let earlier: PaidPayout = decode("a payout", &row)?;
            if earlier.payout.to == *to && earlier.transaction.eq_ignore_ascii_case(transaction) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Records a transfer that the operator made, in one commit, so that it is never open and so never sent.
    /// `None` if that much is not owed.
    pub async fn record_by_hand(
        &self,
        creditor: Creditor,
        to: Account,
        amount: Amount,
        transaction: &str,
    ) -> Result<Option<Payout>, JournalError> {
        let (store, (owed, sending)) = (&self.0.store, creditor.accounts(&to.address));
        let (id, payout) =
            (store.next_id().await?, Payout { reference: Digest(rand::random()), creditor, to, amount });
        let paid =
            PaidPayout { payout: payout.clone(), transaction: transaction.to_owned(), at: Some(store.now()) };
        let sent = self.entry(EntryKind::Payout, (sending.clone(), LedgerAccount::Chain), &payout, amount);
        let entries = vec![
            self.entry(EntryKind::Hold, (owed, sending), &payout, amount),
            Entry { transaction: Some(transaction.into()), ..sent },
        ];
        let change = Change { entries, ..Change::of_edits(vec![paid_row(id, &paid)]) };
        Ok((amount != Amount::ZERO && store.submit(change).was_applied().await?).then_some(payout))
    }

    /// The payouts that were begun and are not finished.
    pub async fn open(&self) -> Result<BTreeMap<RunId, Payout>, JournalError> {
        let rows = self.0.store.records(OPEN, &[]).await?;
        rows.iter()
            .map(|(id, row)| {
                Ok((RunId(u64::from_be_bytes(decode("a payout's id", id)?)), decode("a payout", row)?))
            })
            .collect()
    }

    /// `landing` is the transaction in which it landed, and what that cost. Without one it never can land, and
    /// its money is owed again.
    pub async fn finish(
        &self,
        id: RunId,
        payout: &Payout,
        landing: Option<(&str, Amount)>,
    ) -> Result<(), JournalError> {
        use LedgerAccount::{Chain, Fees, Revenue};
        let (store, (owed, sending)) = (&self.0.store, payout.creditor.accounts(&payout.to.address));
        let kept: Amount = store
            .record(KEPT_FEES, &id_key(id))
            .await?
            .map_or(Ok(Amount::ZERO), |row| decode("a fee", &row))?;
        // It is rejected if another task has finished it already.
        let mut edits = vec![
            Edit::delete(OPEN, id_key(id)).only_if(Some(encode(payout).into())),
            Edit::delete(KEPT_FEES, id_key(id)),
        ];
        let mut entries = match landing {
            None => vec![self.entry(EntryKind::Reversal, (sending, owed), payout, payout.amount.plus(kept))],
            Some((transaction, fee)) => {
                edits.push(paid_row(
                    id,
                    &PaidPayout {
                        payout: payout.clone(),
                        transaction: transaction.to_owned(),
                        at: Some(store.now()),
                    },
                ));
                let entries = [
                    self.entry(EntryKind::Payout, (sending.clone(), Chain), payout, payout.amount),
                    self.entry(EntryKind::Fee, (sending, Revenue), payout, kept),
                    self.entry(EntryKind::Fee, (Fees, Chain), payout, fee),
                ];
                entries.map(|entry| Entry { transaction: Some(transaction.into()), ..entry }).into()
            }
        };
        entries.retain(|entry| entry.amount != Amount::ZERO);
        store.submit(Change { entries, ..Change::of_edits(edits) }).was_applied().await.map(drop)
    }

    fn entry(
        &self,
        kind: EntryKind,
        accounts: (LedgerAccount, LedgerAccount),
        payout: &Payout,
        amount: Amount,
    ) -> Entry {
        let labels = match payout.creditor {
            Creditor::Payer => Labels::of_payer(Arc::new(payout.to.clone())),
            Creditor::Node(_) => Labels::of_asset(payout.to.asset.clone()),
        };
        Entry { node: payout.creditor.node(), ..self.0.entry(kind, accounts, amount, labels) }
    }

    pub async fn are_held(&self) -> Result<bool, JournalError> {
        Ok(self.0.store.record(HOLD, HELD).await?.is_some())
    }

    pub async fn resume(&self) -> Result<(), JournalError> {
        self.0.store.submit(Change::of_edits(vec![Edit::delete(HOLD, HELD)])).await
    }

    /// Holds payouts if the journal is in a database that was restored from a dump. Call it before paying any.
    pub async fn hold_if_restored(&self) -> Result<(), JournalError> {
        let (store, fingerprint) = (&self.0.store, self.0.store.fingerprint().await?);
        let recorded = store.record(HOLD, FINGERPRINT).await?;
        if fingerprint.is_empty() || recorded.as_deref() == Some(fingerprint.as_bytes()) {
            return Ok(());
        }
        let edits =
            [Edit::put(HOLD, FINGERPRINT, fingerprint)].into_iter().chain(recorded.map(|_| hold_row()));
        store.submit(Change::of_edits(edits.collect())).await
    }
}
