//! `upto` in the sandbox, where every payer has approved Permit2.

use alloy::primitives::Address;
use async_trait::async_trait;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Collector, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::address;

use super::Sandbox;
use crate::scheme::{Attempt, refused};
use crate::store::KEEP_OPEN;
use crate::upto::{Permit, PermitSettler};

#[async_trait]
impl PermitSettler for Sandbox {
    fn settler(&self) -> Option<Address> {
        address(&self.submitter)
    }

    fn collector(&self, _: &Permit) -> Collector {
        Collector::Any
    }

    fn is_sandbox(&self) -> bool {
        true
    }

    async fn is_used(&self, permit: &Permit) -> Result<bool, Unavailable> {
        Ok(self.store.landed(permit.transfer_id()).await?.is_some())
    }

    async fn verify(&self, permit: &mut Permit) -> Result<(), VerifyError> {
        let fields = permit.fields();
        if self.settler() != Some(fields.witness.facilitator) {
            return Err(VerifyError::refused("the permit names another facilitatorAddress than the offer"));
        }
        if self.is_used(permit).await? {
            return Err(Refusal::already_used().into());
        }
        let ceiling = Amount::new(fields.permitted.amount);
        permit.cover =
            self.balance_after(self.account(&fields.from.to_checksum(None)), ceiling).await?.0.plus(ceiling);
        Ok(())
    }

    async fn collect(&self, permit: &Permit, amount: Amount) -> Settlement {
        let (fields, now) = (permit.fields(), Timestamp::now());
        if now.seconds() > permit.deadline() && self.is_used(permit).await == Ok(false) {
            return refused(Refusal::expired("it could not be settled in time"));
        }
        let [from, to] = [fields.from, fields.witness.to].map(|party| party.to_checksum(None));
        self.transfer((permit.transfer_id(), None), (&from, &to), amount, now + KEEP_OPEN, Attempt::Later)
            .await
    }
}
