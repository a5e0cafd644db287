//! What settlers keep in the journal. Every record has a format tag and a time after which the store may drop it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::ledger::{Entry, EntryKind, Labels, LedgerAccount};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{PaymentId, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::Network;
use tollmesh_store::{Commit, Edit, JournalError, Records};

use crate::order::PaymentOrder;
use crate::scheme::{Attempt, refused, unknown};

const DAY: u64 = 86_400;
/// An outcome is kept this long after its payment has expired.
const KEEP_AFTER_EXPIRY: Duration = Duration::from_secs(600);
/// How long a transfer of unknown outcome is remembered, if nobody asks about it any more.
pub(crate) const KEEP_OPEN: Duration = Duration::from_secs(30 * DAY);
/// How long after a transfer has landed it may still have to be recognised as ours, or be sent again.
pub(crate) const KEEP_UNTIL_FINAL: Duration = Duration::from_secs(2 * DAY);
/// For ever, as one small row on disk, so that no id is paid twice however late it is asked for.
pub(crate) const KEEP_PAYOUT: Duration = Duration::MAX;

#[derive(Clone, Copy)]
pub(crate) enum Table {
    /// The transaction that carried each transfer.
    Landed,
    /// By payment, the one transfer that has its nonce, where no token keeps track of nonces.
    Nonces,
    SandboxBalances,
    /// What was signed and may have been sent, by transfer.
    OpenEvm,
    OpenSolana,
    OpenIcp,
    /// The key that signed each EVM payout.
    EvmPayouts,
    /// What other sellers asked us to settle.
    Facilitated,
    /// What each of our transactions cost: by transfer if it landed, and by its own name if it failed.
    Fees,
    /// By transfer, the EVM transaction whose nonce was last used up for it.
    SentEvm,
    /// By transfer, the transaction that a facilitator said it had sent.
    Named,
    /// By transfer, the block of an ICP ledger that had it before we had sent anything.
    Duplicates,
    /// By transfer, the EVM payouts whose blocks are not final.
    UnfinalPayouts,
    /// By the transaction in which a payout had first landed, the one that took its place.
    MovedPayouts,
    /// By transfer, when a facilitator was first asked to settle an `upto` payment.
    Asked,
    /// The sandbox's channels, and the count of its blocks.
    SandboxEscrow,
    /// The keys with which this journal's coordinators settle, each with when it was last seen.
    Settlers,
}

impl Table {
    fn name(self) -> &'static str {
        match self {
            Self::Landed => "payments.landed",
            Self::Nonces => "payments.nonces",
            Self::SandboxBalances => "payments.sandbox",
            Self::OpenEvm => "payments.evm",
            Self::OpenSolana => "payments.solana",
            Self::OpenIcp => "payments.icp",
            Self::EvmPayouts => "payments.evm_payouts",
            Self::Facilitated => "payments.facilitated",
            Self::Fees => "payments.fees",
            Self::SentEvm => "payments.evm_sent",
            Self::Named => "payments.named",
            Self::Duplicates => "payments.duplicates",
            Self::UnfinalPayouts => "payments.unfinal_payouts",
            Self::MovedPayouts => "payments.moved_payouts",
            Self::Asked => "payments.asked",
            Self::SandboxEscrow => "payments.sandbox_escrow",
            Self::Settlers => "payments.settlers",
        }
    }

    pub fn put(self, key: Digest, value: &impl Serialize, keep_until: Timestamp) -> Edit {
        let stored = postcard::to_stdvec(&Stored::V1 { keep_until, value }).expect("records are plain data");
        Edit::put(self.name(), key.0, stored).expiring(keep_until)
    }

    pub fn delete(self, key: Digest) -> Edit {
        Edit::delete(self.name(), key.0)
    }

    fn decode<T: DeserializeOwned>(self, stored: &[u8]) -> Result<T, Unavailable> {
        match postcard::from_bytes(stored) {
            Ok(Stored::V1 { value, .. }) => Ok(value),
            Err(_) => {
                Err(Unavailable(format!("a record in {} is damaged, or from a newer version", self.name())))
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Stored<T> {
    V1 { keep_until: Timestamp, value: T },
}

/// Until when a payment's outcome is kept: while it could be presented again, but at most a day.
/// After that the chain, or the journal's own list of used payments, refuses it.
pub(crate) fn keep_outcome_until(order: &PaymentOrder) -> Timestamp {
    let now = Timestamp::now();
    order.signed.expires().unwrap_or(now).clamp(now, now + Duration::from_secs(DAY)) + KEEP_AFTER_EXPIRY
}

pub(crate) fn store_down(error: JournalError) -> Unavailable {
    Unavailable(error.to_string())
}

#[derive(Clone)]
pub(crate) struct SettlementStore {
    records: Records,
    busy: Arc<Mutex<HashSet<Digest>>>,
}

/// The sole right to work on one transfer.
pub(crate) struct TransferLock<'a> {
    store: &'a SettlementStore,
    id: Digest,
}

impl Drop for TransferLock<'_> {
    fn drop(&mut self) {
        self.store.busy.lock().remove(&self.id);
    }
}

impl SettlementStore {
    pub fn new(records: Records) -> Self {
        Self { records, busy: Arc::default() }
    }

    /// Locks a transfer for one attempt. The error is the attempt's outcome, if the transfer is locked or has landed.
    pub async fn begin(&self, id: Digest, attempt: Attempt) -> Result<TransferLock<'_>, Settlement> {
        let lock = self.lock(id)?;
        self.unless_landed(id, attempt).await.map(|()| lock)
    }

    /// Like [`Self::begin`], for a payment. Transfers that share a nonce share the lock, but each has its own outcome.
    pub async fn begin_payment(
        &self,
        payment: PaymentId,
        transfer: Digest,
        attempt: Attempt,
    ) -> Result<TransferLock<'_>, Settlement> {
        let lock = self.lock(payment.0)?;
        self.unless_landed(transfer, attempt).await?;
        self.check_nonce(payment, transfer).await.map_err(|error| attempt.unsent(error))?;
        Ok(lock)
    }

    /// Refuses a transfer that has landed, or whose nonce another one has.
    pub async fn check_unused(&self, payment: PaymentId, transfer: Digest) -> Result<(), VerifyError> {
        match self.landed(transfer).await? {
            Some(_) => Err(VerifyError::Refused(Refusal::already_used())),
            None => self.check_nonce(payment, transfer).await,
        }
    }

    async fn check_nonce(&self, payment: PaymentId, transfer: Digest) -> Result<(), VerifyError> {
        match self.read::<Digest>(Table::Nonces, payment.0).await? {
            Some(owner) if owner != transfer => Err(VerifyError::Refused(Refusal::already_used())),
            _ => Ok(()),
        }
    }

    fn lock(&self, id: Digest) -> Result<TransferLock<'_>, Settlement> {
        if !self.busy.lock().insert(id) {
            return Err(unknown("the transfer is being settled"));
        }
        Ok(TransferLock { store: self, id })
    }

    async fn unless_landed(&self, id: Digest, attempt: Attempt) -> Result<(), Settlement> {
        match (self.landed(id).await, attempt) {
            (Ok(None), _) => Ok(()),
            (Ok(Some(_)), Attempt::First) => Err(refused(Refusal::already_used())),
            (Ok(Some(transaction)), Attempt::Later) => {
                let fee = self.read(Table::Fees, id).await.map_err(unknown)?.unwrap_or_default();
                Err(Settlement::Landed { transaction, fee, is_final: true })
            }
            (Err(error), _) => Err(attempt.unsent(error)),
        }
    }

    pub async fn read<T: DeserializeOwned>(
        &self,
        table: Table,
        key: Digest,
    ) -> Result<Option<T>, Unavailable> {
        Ok(self.read_for_update(table, key).await?.0)
    }

    pub async fn has(&self, table: Table, key: Digest) -> Result<bool, Unavailable> {
        Ok(self.records.read(table.name(), &key.0).await.map_err(store_down)?.is_some())
    }

    pub async fn all<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<T>, Unavailable> {
        self.records
            .scan(table.name())
            .await
            .map_err(store_down)?
            .iter()
            .map(|(_, stored)| table.decode(stored))
            .collect()
    }

    pub fn write(&self, edits: Vec<Edit>) -> Commit {
        self.records.write(edits)
    }

    /// For the record of something that is about to be sent. A failure must mean that the record will never be
    /// there, or a later start would send what its caller was told had cost nothing. So this waits out an outage.
    pub async fn write_ahead(&self, edits: Vec<Edit>) -> Result<(), Unavailable> {
        self.write(edits).final_outcome().await.into_result().map_err(store_down)
    }

    /// The same for a payout that has no record yet. It fails if another coordinator has begun that payout meanwhile,
    /// as one may while this process is frozen.
    pub async fn write_ahead_first(&self, id: Digest, record: Edit) -> Result<(), Unavailable> {
        self.write_ahead(vec![record.only_if(None), Table::Landed.delete(id).only_if(None)]).await
    }

    /// Writes the edits together with the fee of a transaction that belongs to no run. It does so only once.
    pub fn write_with_fee(
        &self,
        mut edits: Vec<Edit>,
        network: &Network,
        transaction: &str,
        fee: Amount,
    ) -> Commit {
        let entry = (fee != Amount::ZERO).then(|| {
            let key = Hasher::new("fee").part(transaction).finish();
            edits.push(Table::Fees.put(key, &fee, Timestamp::now() + KEEP_OPEN).only_if(None));
            let (labels, accounts) =
                (Labels::of_asset(network.asset.clone()), (LedgerAccount::Fees, LedgerAccount::Chain));
            Entry {
                transaction: Some(transaction.into()),
                ..Entry::new(EntryKind::Fee, accounts, fee, Arc::new(labels), Some(network.rate))
            }
        });
        self.records.write_with_entry(edits, entry)
    }

    /// The value of a row, and the stored bytes that a conditional edit of it must expect.
    pub async fn read_for_update<T: DeserializeOwned>(
        &self,
        table: Table,
        key: Digest,
    ) -> Result<(Option<T>, Option<Bytes>), Unavailable> {
        let stored = self.records.read(table.name(), &key.0).await.map_err(store_down)?;
        Ok((stored.as_deref().map(|stored| table.decode(stored)).transpose()?, stored))
    }

    pub async fn landed(&self, id: Digest) -> Result<Option<String>, Unavailable> {
        self.read(Table::Landed, id).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_payout_that_another_coordinator_has_begun_or_finished_is_not_begun_again() {
        let (store, id) = (SettlementStore::new(Records::in_memory()), Digest([1; 32]));
        let begin =
            async || store.write_ahead_first(id, Table::OpenSolana.put(id, &"", Timestamp::MAX)).await;
        assert!(begin().await.is_ok() && begin().await.is_err());
        let landed = vec![Table::OpenSolana.delete(id), Table::Landed.put(id, &"first", Timestamp::MAX)];
        store.write(landed).await.unwrap();
        assert!(begin().await.is_err());
        assert_eq!(store.landed(id).await.unwrap().as_deref(), Some("first"));
    }
}
