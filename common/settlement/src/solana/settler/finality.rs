//! Reads payments from Solana, whoever has sent them, until their blocks are final.

use async_trait::async_trait;
use futures_util::future::join_all;
use tollmesh_core::payment::{Finality, Refusal, Settlement};
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::solana::rpc::Status;

use super::{SolanaChain, transfer_of};
use crate::order::PaymentOrder;
use crate::scheme::{ChainObserver, ChainTransfer};
use crate::solana::observer::{self, blockhash_expired};
use crate::store::{Table, store_down};

impl SolanaChain {
    async fn finality_of(&self, order: &PaymentOrder, signature: &str) -> Result<Finality, Unavailable> {
        let of_status = |status: Option<Status>| {
            status
                .filter(|status| status.err.is_none() && status.is_confirmed())
                .map(|status| if status.is_final() { Finality::Final } else { Finality::Pending })
        };
        if !signature.is_empty() {
            let [status] = match self.statuses.recent(&self.node, signature).await? {
                None => self.node.status(signature).await?.value,
                recent => [recent],
            };
            if let Some(finality) = of_status(status) {
                return Ok(finality);
            }
        }
        Ok(match self.status_on_chain(order).await? {
            // One message has one name under each fee payer, so this is the transaction that had landed.
            Some(Settlement::Unattributed { transaction: Some(found), .. }) => {
                let [status] = self.node.status(&found).await?.value;
                of_status(status).unwrap_or(Finality::Pending)
            }
            Some(Settlement::Refused { reason }) => Finality::Void { reason: reason.message },
            _ => Finality::Dropped,
        })
    }
}

#[async_trait]
impl ChainObserver for SolanaChain {
    async fn finality(&self, payments: &[(PaymentOrder, &str)]) -> Result<Vec<Finality>, Unavailable> {
        let each: Vec<_> =
            payments.iter().map(|(order, signature)| self.finality_of(order, signature)).collect();
        Ok(join_all(each).await.into_iter().map(|found| found.unwrap_or(Finality::Pending)).collect())
    }

    async fn reopen(&self, order: &PaymentOrder) -> Result<(), Unavailable> {
        self.store.write(vec![Table::Landed.delete(order.id.0)]).await.map_err(store_down)
    }

    /// A signature covers the whole transaction, which we had checked, so it is enough that it succeeded.
    async fn has(&self, transfer: &ChainTransfer<'_>) -> Result<bool, Unavailable> {
        let [status] = self.node.status(transfer.transaction).await?.value;
        Ok(status.is_some_and(|status| status.err.is_none()))
    }

    async fn status_on_chain(&self, order: &PaymentOrder) -> Result<Option<Settlement>, Unavailable> {
        self.mint().await?;
        observer::status_on_chain(&self.node, transfer_of(order)?, order.verified_at).await
    }

    /// A validator checks the blockhash and looks for the same message before it runs any instruction.
    /// So a simulation that reaches an instruction shows an unexpired transaction that is in no block,
    /// even if that instruction then fails for lack of funds.
    async fn prove_on_chain(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        if self.store.landed(order.id.0).await?.is_some() {
            return Err(VerifyError::Refused(Refusal::already_used()));
        }
        self.mint().await?;
        let Some(error) = self.simulate(transfer_of(order)?).await?.value.err else { return Ok(()) };
        match error.as_str() {
            Some("BlockhashNotFound") => Err(VerifyError::Refused(blockhash_expired())),
            Some("AlreadyProcessed") => Err(VerifyError::Refused(Refusal::already_used())),
            _ if error.get("InstructionError").is_some() => Ok(()),
            _ => Err(VerifyError::Unavailable(format!("the transaction could not be simulated: {error}"))),
        }
    }
}
