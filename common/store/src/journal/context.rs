//! What the parts of a journal share.

use std::sync::Arc;

use tollmesh_core::ledger::{Entry, EntryKind, Labels, LedgerAccount};
use tollmesh_core::limits::Limits;
use tollmesh_core::money::{Amount, Rate};
use tollmesh_core::payment::Asset;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::{Earner, RunId, StepContext, StoredRun};
use tollmesh_core::time::Timestamp;

use crate::backend::{Change, Edit, Rates, RunWrite, Store};

/// By id, the balances that may be closed and yet hold money. See `Balances::drain_closed`.
pub(super) const TO_DRAIN: &str = "balances.to_drain";
/// By id, the runs that the operator has refunded.
pub(super) const REFUNDED: &str = "ledger.refunded";

pub(super) struct Context {
    pub store: Arc<dyn Store>,
    pub limits: Reloadable<Limits>,
    pub rates: Rates,
}

pub(super) fn id_key(id: RunId) -> [u8; 8] {
    id.0.to_be_bytes()
}

/// The value is random, so that the drain can tell whether the mark was renewed while it worked.
pub(super) fn drain_mark(balance: RunId) -> Edit {
    Edit::put(TO_DRAIN, id_key(balance), rand::random::<[u8; 8]>().to_vec())
}

impl Context {
    pub fn rate(&self, asset: &Asset) -> Option<Rate> {
        self.rates.get(asset).copied()
    }

    pub fn entry(
        &self,
        kind: EntryKind,
        accounts: (LedgerAccount, LedgerAccount),
        amount: Amount,
        labels: Labels,
    ) -> Entry {
        let rate = self.rate(&labels.payer.asset);
        Entry::new(kind, accounts, amount, Arc::new(labels), rate)
    }

    pub fn step_context(&self, run: &StoredRun, earner: Option<Earner>, now: Timestamp) -> StepContext {
        StepContext {
            now,
            payment_window: self.limits.get().payment_window,
            rate: self.rate(&run.labels.payer.asset),
            earner,
            ending: None,
        }
    }
}

/// The change that stores a run's next version, with its entries.
pub(super) fn change_of(
    mut run: StoredRun,
    write: RunWrite,
    entries: Vec<Entry>,
) -> (Arc<StoredRun>, Change) {
    run.version += 1;
    let run = Arc::new(run);
    // A balance may be closed while one of its runs is under way.
    let edits = entries.iter().filter_map(|entry| match entry.to {
        LedgerAccount::Balance(balance) if balance != run.id => Some(drain_mark(balance)),
        _ => None,
    });
    let opens_balance = entries.iter().any(|entry| entry.to == LedgerAccount::Balance(run.id));
    let keys = run.run.purchase().filter(|_| opens_balance).map(|purchase| crate::backend::BalanceKey {
        id: run.id,
        digest: purchase.secret_digest,
        balance: run.id,
        buyer: run.labels.payer.clone(),
        is_closed: false,
    });
    (
        run.clone(),
        Change {
            edits: edits.collect(),
            keys: keys.into_iter().collect(),
            ..Change::of_run(run, write, entries)
        },
    )
}
