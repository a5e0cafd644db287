//! Keeps the last quarter of `upto_exposure` for addresses that have nothing unsettled.
//!
//! Wallets are free to make, so a share for each would bound nothing. The journal enforces the ceiling that is chosen
//! here, in the step that begins the run. Who has what unsettled is known only to this process, and only since its start.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Deferral, Payment};
use tollmesh_core::run::{Backing, RunId};
use tollmesh_core::shares::CallerId;
use tollmesh_store::journal::{BeginError, NewRun, PaidBy, RunLock};
use tollmesh_store::{Journal, JournalError};

#[derive(Default)]
pub(crate) struct ExposureShares(Mutex<BTreeMap<CallerId, Unsettled>>);

#[derive(Default)]
struct Unsettled {
    /// How many of its runs are being begun.
    beginning: usize,
    /// Oldest first. Some may have been settled since.
    runs: Vec<RunId>,
}

impl Unsettled {
    fn is_empty(&self) -> bool {
        self.beginning == 0 && self.runs.is_empty()
    }
}

impl ExposureShares {
    /// Begins a run that an `upto` payment from `address` pays for. It must not be cancelled.
    pub async fn begin(
        &self,
        journal: &Journal,
        address: CallerId,
        new_run: NewRun,
        payment: &Payment,
        price: Amount,
        mut terms: Deferral,
    ) -> Result<RunLock, BeginError> {
        self.forget_settled_of(journal, address).await?;
        let is_first = self.change(address, |own| {
            own.beginning += 1;
            own.beginning == 1 && own.runs.is_empty()
        });
        if !is_first && address != CallerId::MANY {
            terms.exposure = Amount::new(terms.exposure.units() / 4 * 3);
        }
        let begun = journal.runs.begin(new_run, PaidBy::Deferred { payment, price, terms }).await;
        self.change(address, |own| {
            own.beginning -= 1;
            own.runs.extend(begun.as_ref().ok().map(RunLock::id));
        });
        begun
    }

    fn change<T>(&self, address: CallerId, change: impl FnOnce(&mut Unsettled) -> T) -> T {
        let mut all = self.0.lock();
        let own = all.entry(address).or_default();
        let result = change(own);
        if own.is_empty() {
            all.remove(&address);
        }
        result
    }

    /// It stops at the oldest run that is unsettled, since one is enough to decide.
    async fn forget_settled_of(&self, journal: &Journal, address: CallerId) -> Result<(), JournalError> {
        while let Some(id) = self.change(address, |own| own.runs.first().copied()) {
            if journal.runs.get(id).await?.is_some_and(|run| {
                run.backing == Backing::Deferred && run.is_unfinished() || run.uncollected() != Amount::ZERO
            }) {
                break;
            }
            self.change(address, |own| own.runs.retain(|run| *run != id));
        }
        Ok(())
    }

    pub async fn forget_settled(&self, journal: &Journal) -> Result<(), JournalError> {
        let addresses: Vec<_> = self.0.lock().keys().copied().collect();
        for address in addresses {
            self.forget_settled_of(journal, address).await?;
        }
        Ok(())
    }
}
