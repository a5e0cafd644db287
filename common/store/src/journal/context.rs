//! What the parts of a journal share.

use std::sync::Arc;

use tollmesh_core::ledger::{Entry, EntryKind, Labels, LedgerAccount, Total};
use tollmesh_core::limits::Limits;
use tollmesh_core::money::{Amount, Rate, Usd};
use tollmesh_core::payment::Asset;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::{Earner, RunId, StepContext, StoredRun};
use tollmesh_core::time::Timestamp;

use crate::backend::{BalanceKey, Change, Edit, Rates, RunWrite, Store};
use crate::codec::encode;
use crate::error::JournalError;

/// By id, the balances that may be closed and yet hold money. See `Balances::drain_closed`.
pub(super) const TO_DRAIN: &str = "balances.to_drain";
/// By id, the runs that the operator has refunded.
pub(super) const REFUNDED: &str = "ledger.refunded";

/// By balance and run, the amount of each deposit whose settlement cost something, and that fee.
pub(super) const DEPOSIT_FEES: &str = "balances.fees";
/// How much one wallet can spend, through balances, credit and channels, of payments that are not final.
pub(super) const UNFINAL_SPENDING_MAX: Usd = Usd::dollars(1);

pub(super) struct Context {
    pub store: Arc<dyn Store>,
    pub limits: Reloadable<Limits>,
    pub rates: Rates,
    pub vouchers: super::vouchers::VoucherWriter,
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

    pub fn allowance(&self, asset: &Asset) -> Amount {
        self.rate(asset).and_then(|rate| rate.amount(UNFINAL_SPENDING_MAX)).unwrap_or_default()
    }

    pub async fn amount(&self, asset: &Asset, account: LedgerAccount) -> Result<Amount, JournalError> {
        self.store.total(asset, &Total::Account(account)).await.map(Amount::at_least_zero)
    }

    pub fn step_context(&self, run: &StoredRun, earner: Option<Earner>, now: Timestamp) -> StepContext {
        StepContext {
            now,
            payment_window: self.limits.get().payment_window,
            rate: self.rate(&run.labels.payer.asset),
            earner,
            ending: None,
            cost: None,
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
    let deposited_to =
        run.deposited_to().filter(|_| entries.iter().any(|entry| entry.kind == EntryKind::Deposit));
    let fee = deposited_to.filter(|_| run.fee != Amount::ZERO).map(|balance| {
        Edit::put(
            DEPOSIT_FEES,
            [id_key(balance), id_key(run.id)].concat(),
            encode(&(run.run.amount, run.fee)),
        )
    });
    let edits = edits
        .chain(fee)
        .chain(super::unfinal::rows_for(&run, &entries))
        .chain(super::unsettled::row_for(&run, &entries));
    let opens_balance = deposited_to == Some(run.id);
    let keys = run
        .run
        .purchase()
        .filter(|_| opens_balance)
        .map(|purchase| BalanceKey::of_balance(run.id, purchase.secret_digest, run.labels.payer.clone()));
    (
        run.clone(),
        Change {
            edits: edits.collect(),
            keys: keys.into_iter().collect(),
            ..Change::of_run(run, write, entries)
        },
    )
}
