//! An `upto` payment as it is stored, and what settles it.

use alloy::primitives::Address;
use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Collector, Finality, Payment, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::upto::{Approval, PermitFields, UptoPayload};

/// Evidence is this byte and JSON. Those of `exact` payments begin with a lower one.
const FORMAT: u8 = 16;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Permit {
    pub payload: UptoPayload,
    /// Present if Permit2 has no allowance without it.
    pub approval: Option<Approval>,
    pub verified_at: Timestamp,
    pub start_by: Timestamp,
    /// The most that its wallet is sure to be able to pay, over all its unsettled payments.
    pub cover: Amount,
}

impl Permit {
    /// `None` for a payment in another scheme.
    pub fn of(payment: &Payment) -> Option<Self> {
        serde_json::from_slice(payment.evidence.strip_prefix(&[FORMAT])?).ok()
    }

    pub fn evidence(&self) -> Bytes {
        [&[FORMAT][..], tollmesh_payments::wire::to_json(self).as_bytes()].concat().into()
    }

    pub fn fields(&self) -> &PermitFields {
        &self.payload.permit2_authorization
    }

    /// In seconds.
    pub fn deadline(&self) -> u64 {
        self.fields().deadline.saturating_to()
    }

    /// What its settlement is filed under.
    pub fn transfer_id(&self) -> Digest {
        Hasher::new("upto").part(self.payload.id().0.0).finish()
    }
}

/// Verifies and settles permits on one network. Their terms and signatures were checked already.
#[async_trait]
pub(crate) trait PermitSettler: Send + Sync {
    /// The address that offers name. `None` while nobody is known to settle.
    fn settler(&self) -> Option<Address>;
    fn collector(&self, permit: &Permit) -> Collector;
    fn is_sandbox(&self) -> bool;
    async fn is_used(&self, permit: &Permit) -> Result<bool, Unavailable>;
    /// Checks that its whole ceiling could be settled now, and fills in its `cover`.
    async fn verify(&self, permit: &mut Permit) -> Result<(), VerifyError>;
    /// It may be called any number of times, and moves money once.
    async fn collect(&self, permit: &Permit, amount: Amount) -> Settlement;

    async fn finality(
        &self,
        _: &Permit,
        _amount: Amount,
        _transaction: &str,
    ) -> Result<Finality, Unavailable> {
        Ok(Finality::Final)
    }

    /// Forgets that it had landed, so that collecting it sends it again.
    async fn reopen(&self, _: &Permit) -> Result<(), Unavailable> {
        Ok(())
    }
}
