//! What settlers keep in the journal. Every record has a format tag and a time after which it is swept.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::Digest;
use tollmesh_core::payment::{PaymentId, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_store::{Commit, Edit, JournalError, Records};

use crate::order::PaymentOrder;
use crate::scheme::{Attempt, refused, unknown};

const DAY: u64 = 86_400;
/// Also the wait before the first sweep, by which time whoever crashed while waiting for an
/// outcome has asked for it again, however long the daemon was down.
pub(crate) const SWEEP_INTERVAL: Duration = Duration::from_secs(600);
/// How long a transfer of unknown outcome is remembered, if nobody asks about it any more.
pub(crate) const KEEP_OPEN: Duration = Duration::from_secs(30 * DAY);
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
}

impl Table {
    const ALL: [Self; 8] = [
        Self::Landed,
        Self::Nonces,
        Self::SandboxBalances,
        Self::OpenEvm,
        Self::OpenSolana,
        Self::OpenIcp,
        Self::EvmPayouts,
        Self::Facilitated,
    ];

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
        }
    }

    pub fn put(self, key: Digest, value: &impl Serialize, keep_until: Timestamp) -> Edit {
        let stored = postcard::to_stdvec(&Stored::V1 { keep_until, value }).expect("records are plain data");
        Edit::put(self.name(), key.0, stored)
    }

    pub fn delete(self, key: Digest) -> Edit {
        Edit::delete(self.name(), key.0)
    }

    fn decode<T: DeserializeOwned>(self, stored: &[u8]) -> Result<(Timestamp, T), Unavailable> {
        match postcard::from_bytes(stored) {
            Ok(Stored::V1 { keep_until, value }) => Ok((keep_until, value)),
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
    order.signed.expires().unwrap_or(now).clamp(now, now + Duration::from_secs(DAY)) + SWEEP_INTERVAL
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
    pub fn begin(&self, id: Digest, attempt: Attempt) -> Result<TransferLock<'_>, Settlement> {
        let lock = self.lock(id)?;
        self.unless_landed(id, attempt).map(|()| lock)
    }

    /// Like [`Self::begin`], for a payment. Transfers that share a nonce share the lock, but each has its own outcome.
    pub fn begin_payment(
        &self,
        payment: PaymentId,
        transfer: Digest,
        attempt: Attempt,
    ) -> Result<TransferLock<'_>, Settlement> {
        let lock = self.lock(payment.0)?;
        self.unless_landed(transfer, attempt)?;
        self.check_nonce(payment, transfer).map_err(|error| attempt.unsent(error))?;
        Ok(lock)
    }

    /// Refuses a transfer that has landed, or whose nonce another one has.
    pub fn check_unused(&self, payment: PaymentId, transfer: Digest) -> Result<(), VerifyError> {
        match self.landed(transfer)? {
            Some(_) => Err(VerifyError::Refused(Refusal::already_used())),
            None => self.check_nonce(payment, transfer),
        }
    }

    fn check_nonce(&self, payment: PaymentId, transfer: Digest) -> Result<(), VerifyError> {
        match self.read::<Digest>(Table::Nonces, payment.0)? {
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

    fn unless_landed(&self, id: Digest, attempt: Attempt) -> Result<(), Settlement> {
        match (self.landed(id), attempt) {
            (Ok(None), _) => Ok(()),
            (Ok(Some(_)), Attempt::First) => Err(refused(Refusal::already_used())),
            (Ok(Some(transaction)), Attempt::Later) => Err(Settlement::Landed { transaction }),
            (Err(error), _) => Err(attempt.unsent(error)),
        }
    }

    pub fn read<T: DeserializeOwned>(&self, table: Table, key: Digest) -> Result<Option<T>, Unavailable> {
        let stored = self.records.read(table.name(), &key.0).map_err(store_down)?;
        stored.map(|stored| Ok(table.decode(&stored)?.1)).transpose()
    }

    pub fn all<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<T>, Unavailable> {
        self.records
            .scan(table.name())
            .map_err(store_down)?
            .iter()
            .map(|(_, stored)| Ok(table.decode(stored)?.1))
            .collect()
    }

    pub fn write(&self, edits: Vec<Edit>) -> Commit {
        self.records.write(edits)
    }

    /// For a change that reads what other coordinators may write.
    pub async fn update<T>(&self, change: impl FnOnce() -> T) -> Result<T, Unavailable> {
        self.records.update(change).await.map_err(store_down)
    }

    pub fn landed(&self, id: Digest) -> Result<Option<String>, Unavailable> {
        self.read(Table::Landed, id)
    }

    pub fn sweep(&self, now: Timestamp) -> Result<(), JournalError> {
        for table in Table::ALL {
            let is_over = |stored: &[u8]| table.decode::<()>(stored).is_ok_and(|(until, ())| until < now);
            let mut edits = Vec::new();
            for (key, stored) in self.records.scan(table.name())? {
                // Read again, since a long scan may have missed a renewal.
                if is_over(&stored) && self.records.read(table.name(), &key)?.is_some_and(|it| is_over(&it)) {
                    edits.push(Edit::delete(table.name(), key));
                }
            }
            if !edits.is_empty() {
                drop(self.records.write(edits));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_sweep_takes_only_records_whose_time_is_over() {
        let store = SettlementStore::new(Records::in_memory());
        let (old, young) = (Digest([1; 32]), Digest([2; 32]));
        let put = |id, until| Table::Landed.put(id, &"0xabc", Timestamp::from_millis(until));
        store.write(vec![put(old, 10), put(young, 30)]).await.unwrap();
        store.sweep(Timestamp::from_millis(20)).unwrap();
        assert_eq!(store.landed(old), Ok(None));
        assert_eq!(store.landed(young), Ok(Some("0xabc".to_owned())));
    }
}
