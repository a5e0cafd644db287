//! The record of every payment that was bound to a run, and the operator's review of the flagged ones.

use std::ops::Range;
use std::sync::Arc;

use tollmesh_core::ledger::{Entry, EntryKind, LedgerAccount};
use tollmesh_core::money::Amount;
use tollmesh_core::run::{Backing, Event, IllegalTransition, Retention, RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::context::{Context, change_of, id_key};
use super::finality::FinalityLog;
use super::run_lock::StepError;
use crate::backend::{Edit, RunWrite};
use crate::error::JournalError;

/// By run: whether the operator found that a flagged payment, which was served already, had landed.
const REVIEWS: &str = "payment_reviews";
const FORGOTTEN_AT_ONCE: usize = 200;

#[derive(Clone)]
pub struct PaymentLog(pub(super) Arc<Context>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Review {
    Landed { transaction: String },
    Failed,
}

impl PaymentLog {
    /// The runs that payments paid for, whether they are over or not, in the order of their ids.
    pub async fn page(
        &self,
        ids: Range<RunId>,
        is_newest_first: bool,
        limit: usize,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        self.0.store.paid_runs(ids, is_newest_first, limit).await
    }

    /// Whether the operator found that a flagged payment had landed. `None` until it has been reviewed.
    pub async fn has_landed(&self, id: RunId) -> Result<Option<bool>, JournalError> {
        Ok(self.0.store.record(REVIEWS, &id_key(id)).await?.map(|row| row[..] != [0]))
    }

    /// Records what the operator found of a flagged payment that was served. It fails while a task works on its run.
    pub async fn review(&self, run: &StoredRun, review: Review) -> Result<(), StepError> {
        use LedgerAccount::{Chain, Credit, Losses, Unconfirmed};

        let (context, mut next, mut entries) =
            (self.0.step_context(run, None, self.0.store.now()), run.clone(), Vec::new());
        if run.owner.is_some() {
            return Err(IllegalTransition.into());
        }
        let verdict =
            Edit::put(REVIEWS, id_key(run.id), vec![u8::from(review != Review::Failed)]).only_if(None);
        // Format 1 counted a flagged payment as received, and let it buy a balance.
        if review == Review::Failed && run.backing != Backing::Unconfirmed {
            let is_taken_back = FinalityLog(self.0.clone()).take_back_with(next, vec![verdict]).await?;
            return if is_taken_back { Ok(()) } else { Err(IllegalTransition.into()) };
        }
        if review == Review::Failed && run.is_unfinished() {
            entries = next.step(Event::Revoked, context)?;
        }
        let (amount, refunded) = (run.run.amount, next.refunded());
        let entry = |kind, accounts, amount| run.entry(kind, accounts, amount, context.rate);
        match (&review, run.backing) {
            (Review::Landed { transaction }, Backing::Unconfirmed) => {
                let transaction = Some(transaction.as_str().into()).filter(|_| !transaction.is_empty());
                entries
                    .push(Entry { transaction, ..entry(EntryKind::Payment, (Chain, Unconfirmed), amount) });
                entries.push(entry(
                    EntryKind::Refund,
                    (Unconfirmed, Credit(run.labels.payer.address.clone())),
                    refunded,
                ));
                next.backing = Backing::Chain;
            }
            (Review::Landed { .. }, _) => {}
            (Review::Failed, _) => entries.push(entry(
                EntryKind::WriteOff,
                (Losses, Unconfirmed),
                amount.minus(refunded).unwrap_or_default(),
            )),
        }
        entries.retain(|entry| entry.amount != Amount::ZERO);
        let (_, mut change) = change_of(next, RunWrite::Replace, entries);
        change.edits.push(verdict);
        if self.0.store.submit(change).was_applied().await? { Ok(()) } else { Err(IllegalTransition.into()) }
    }

    /// Forgets the payments that were bound before `before`, are over, and can no longer be used. A flagged one
    /// stays for the operator, and every entry stays in the ledger.
    pub async fn forget(&self, before: Timestamp) -> Result<(), JournalError> {
        let (store, mut from) = (&self.0.store, RunId(0));
        loop {
            let (page, now) = (self.page(from..RunId::MAX, false, FORGOTTEN_AT_ONCE).await?, store.now());
            let old: Vec<_> = page
                .iter()
                .take_while(|stored| stored.run.bound_payment().is_some_and(|bound| bound.bound_at < before))
                .collect();
            for stored in old.iter().filter(|stored| {
                !matches!(stored.backing, Backing::Unfinal | Backing::Revoked)
                    && stored.uncollected() == Amount::ZERO
                    && !stored.is_live_at(now)
                    && stored.keyed_until() <= now
            }) {
                if stored
                    .run
                    .bound_payment()
                    .is_some_and(|bound| bound.flag.is_none() && bound.payment.expires_at < now)
                {
                    let deleted = StoredRun { retention: Retention::Deleted, ..StoredRun::clone(stored) };
                    store.submit_unawaited(change_of(deleted, RunWrite::Replace, Vec::new()).1);
                }
            }
            store.flush().await?;
            match old.last().filter(|_| old.len() == FORGOTTEN_AT_ONCE) {
                Some(last) => from = RunId(last.id.0 + 1),
                None => return Ok(()),
            }
        }
    }
}
