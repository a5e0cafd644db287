//! The records of payments whose blocks are not final. They are part of the stored format.

use serde::{Deserialize, Serialize};
use tollmesh_core::ledger::{Entry, EntryKind, LedgerAccount};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Account;
use tollmesh_core::run::{Backing, RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use crate::backend::{Edit, Store};
use crate::codec::{decode, encode};
use crate::error::JournalError;

/// By run, a [`Watch`].
pub(super) const WATCHED: &str = "finality.watched";
/// By wallet and run, the money of that run's payment which the wallet could spend again: what was released from
/// a deposit, or came back as credit. For a payment that was taken back, the row stays, as what the wallet owes.
const EXPOSED: &str = "finality.exposed";

/// By wallet, a random value that is replaced whenever its exposure grows. So two releases cannot share one allowance,
/// and a payout cannot take credit that has come since its exposure was read.
const RELEASES: &str = "finality.releases";
/// Work that was bought with released money can go on earning for this long, which is longer than any session.
pub(super) const LONGEST_WORK: std::time::Duration = std::time::Duration::from_secs(25 * 3600);

/// A payment that is being watched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watch {
    /// Nodes' earnings from this time on may rest on it.
    pub since: Timestamp,
    /// Why the operator has to decide it.
    pub flag: Option<String>,
    /// Set once it has been taken back: when the earnings that came from it are reversed.
    pub closes_at: Option<Timestamp>,
}

impl Watch {
    pub(super) fn row(&self, run: RunId) -> Edit {
        Edit::put(WATCHED, run.0.to_be_bytes(), encode(self))
    }

    /// An edit that is rejected if the stored watch is no longer this one.
    pub(super) fn replaced(&self, run: RunId, next: &Self) -> Edit {
        next.row(run).only_if(self.row(run).value)
    }
}

fn wallet_key(wallet: &Account) -> Vec<u8> {
    format!("{}\0{}\0{}\0", wallet.asset.network, wallet.asset.token, wallet.address).into_bytes()
}

fn exposure_key(wallet: &Account, id: RunId) -> Vec<u8> {
    [&wallet_key(wallet)[..], &id.0.to_be_bytes()].concat()
}

pub(super) fn exposure_row(run: &StoredRun, amount: Amount) -> Edit {
    exposure_row_of(&run.labels.payer, run.id, amount)
}

/// `id` is that of a run or a channel. An amount of zero removes the row.
pub(super) fn exposure_row_of(wallet: &Account, id: RunId, amount: Amount) -> Edit {
    match amount {
        Amount::ZERO => Edit::delete(EXPOSED, exposure_key(wallet, id)),
        amount => Edit::put(EXPOSED, exposure_key(wallet, id), encode(&amount)),
    }
}

/// What is left of a wallet's `allowance`, and the edit that must go with any use of that.
pub(super) async fn room_of_wallet(
    store: &dyn Store,
    wallet: &Account,
    allowance: Amount,
) -> Result<(Amount, Edit), JournalError> {
    let (exposure, mark) = guarded_exposure(store, wallet).await?;
    Ok((allowance.saturating_minus(exposure), mark))
}

/// A wallet's exposure, and an edit that is rejected if that has grown since.
pub(super) async fn guarded_exposure(
    store: &dyn Store,
    wallet: &Account,
) -> Result<(Amount, Edit), JournalError> {
    let last_mark = store.record(RELEASES, &wallet_key(wallet)).await?;
    Ok((exposure_of_wallet(store, wallet).await?, new_mark(wallet, store.now()).only_if(last_mark)))
}

fn new_mark(wallet: &Account, now: Timestamp) -> Edit {
    Edit::put(RELEASES, wallet_key(wallet), rand::random::<[u8; 8]>().to_vec()).expiring(now + LONGEST_WORK)
}

pub(super) async fn exposure_of_run(store: &dyn Store, run: &StoredRun) -> Result<Amount, JournalError> {
    store
        .record(EXPOSED, &exposure_key(&run.labels.payer, run.id))
        .await?
        .map_or(Ok(Amount::ZERO), |row| decode("an amount", &row))
}

pub(super) async fn exposure_of_wallet(store: &dyn Store, wallet: &Account) -> Result<Amount, JournalError> {
    store
        .records(EXPOSED, &wallet_key(wallet))
        .await?
        .iter()
        .map(|(_, row)| decode::<Amount>("an amount", row))
        .sum()
}

/// The runs and channels that make up [`exposure_of_wallet`].
pub(super) async fn exposed_runs(store: &dyn Store, wallet: &Account) -> Result<Vec<RunId>, JournalError> {
    let rows = store.records(EXPOSED, &wallet_key(wallet)).await?;
    Ok(rows.iter().filter_map(|(key, _)| Some(RunId(u64::from_be_bytes(*key.last_chunk()?)))).collect())
}

/// The rows that must be stored in the same commit as these entries of a run.
pub(super) fn rows_for(run: &StoredRun, entries: &[Entry]) -> impl Iterator<Item = Edit> {
    let bound = run.run.bound_payment().filter(|_| run.backing == Backing::Unfinal);
    entries.iter().flat_map(move |entry| match (bound, entry.kind, &entry.to) {
        (Some(bound), EntryKind::Payment, _) => {
            vec![Watch { since: bound.bound_at, flag: None, closes_at: None }.row(run.id)]
        }
        (Some(bound), EntryKind::Refund, LedgerAccount::Credit(_)) => {
            let at_the_latest = bound.bound_at + LONGEST_WORK;
            vec![exposure_row(run, run.run.amount), new_mark(&run.labels.payer, at_the_latest)]
        }
        _ => Vec::new(),
    })
}
