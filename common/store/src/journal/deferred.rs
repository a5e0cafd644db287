//! `upto` payments, from the end of their work until they are settled or written off.

use std::sync::Arc;

use bytes::Bytes;
use tollmesh_core::ledger::{Entry, EntryKind, LedgerAccount, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Asset;
use tollmesh_core::run::{Backing, FundingSource, RunId};

use super::context::{Context, change_of, id_key};
use super::unsettled::{UNSETTLED, Unsettled};
use crate::backend::{Change, Edit, RunWrite};
use crate::codec::decode;
use crate::error::JournalError;

#[derive(Clone)]
pub struct DeferredPayments(pub(super) Arc<Context>);

impl DeferredPayments {
    /// What all payers together have used or may yet use, and has not been settled.
    pub async fn exposure(&self, asset: &Asset) -> Result<Amount, JournalError> {
        Ok(Amount::at_least_zero(-self.0.store.total(asset, &Total::Unsettled).await?))
    }

    pub async fn all(&self) -> Result<Vec<Unsettled>, JournalError> {
        let rows = self.0.store.records(UNSETTLED, &[]).await?;
        rows.iter().map(|(_, row)| decode("an unsettled payment", row)).collect()
    }

    pub async fn get(&self, run: RunId) -> Result<Option<Unsettled>, JournalError> {
        let row = self.0.store.record(UNSETTLED, &id_key(run)).await?;
        row.map(|row| decode("an unsettled payment", &row)).transpose()
    }

    /// Its amount goes on counting against the exposure, until [`Self::write_off`].
    pub async fn fail(&self, run: RunId) -> Result<(), JournalError> {
        let [open, failed] =
            [None, Some(self.0.store.now())].map(|failed_at| Unsettled { run, failed_at }.row());
        self.0.store.submit(Change::of_edits(vec![failed.only_if(open.value)])).was_applied().await.map(drop)
    }

    /// From now on the run is like one that an `exact` payment of the settled amount paid for. False if it must be
    /// tried again.
    pub async fn land(&self, id: RunId, transaction: &str, is_final: bool) -> Result<bool, JournalError> {
        let backing = if is_final { Backing::Chain } else { Backing::Unfinal };
        self.end(id, (EntryKind::Payment, LedgerAccount::Chain), transaction, backing).await
    }

    pub async fn write_off(&self, id: RunId) -> Result<bool, JournalError> {
        self.end(id, (EntryKind::WriteOff, LedgerAccount::Losses), "", Backing::Revoked).await
    }

    async fn end(
        &self,
        id: RunId,
        (kind, from): (EntryKind, LedgerAccount),
        transaction: &str,
        backing: Backing,
    ) -> Result<bool, JournalError> {
        let stored = self.0.store.run(id).await?.filter(|run| run.uncollected() != Amount::ZERO);
        let Some(mut run) = stored.map(Arc::unwrap_or_clone) else { return Ok(true) };
        if run.owner.is_some() {
            return Ok(false);
        }
        let amount = run.uncollected();
        let entry = run.entry(kind, (from, run.source()), amount, self.0.rate(&run.labels.payer.asset));
        let entry =
            Entry { transaction: Some(transaction).filter(|name| !name.is_empty()).map(Into::into), ..entry };

        let price = run.price.saturating_minus(std::mem::take(&mut run.unused));
        (run.run.amount, run.price, run.fee, run.backing) =
            (amount, price, amount.saturating_minus(price), backing);
        if let FundingSource::Payment(bound) = &mut run.run.funds {
            (bound.payment.amount, bound.payment.usd) = (amount, entry.usd);
            bound.transaction = transaction.to_owned();
            if backing != Backing::Unfinal {
                bound.payment.evidence = Bytes::new();
            }
        }
        let (_, mut change) = change_of(run, RunWrite::Replace, vec![entry]);
        change.edits.push(Edit::delete(UNSETTLED, id_key(id)));
        self.0.store.submit(change).was_applied().await
    }
}
