//! Reads payments from an EVM chain, whoever has sent them.

use alloy::primitives::{U64, U256};
use async_trait::async_trait;
use tollmesh_core::payment::{Finality, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::address;

use super::{EvmChain, MINING_SECONDS, Transfer};
use crate::chain::Chain;
use crate::evm::call::check_signature;
use crate::evm::finality::WatchedTransfer;
use crate::evm::trace::has_transfer;
use crate::order::PaymentOrder;
use crate::scheme::{ChainObserver, ChainTransfer};

#[async_trait]
impl ChainObserver for EvmChain {
    async fn finality(&self, payments: &[(PaymentOrder, &str)]) -> Result<Vec<Finality>, Unavailable> {
        self.check().await?;
        let mut watched = Vec::new();
        for (order, transaction) in payments {
            let Transfer { id, authorization, since, .. } = Transfer::of(order, &self.network.asset)?;
            watched.push(WatchedTransfer { id, authorization, since, transaction });
        }
        self.watcher.check(&watched).await
    }

    async fn reopen(&self, order: &PaymentOrder) -> Result<(), Unavailable> {
        self.forget_landing(order.transfer_id(&self.network.asset)).await
    }

    async fn has(&self, transfer: &ChainTransfer<'_>) -> Result<bool, Unavailable> {
        let Ok(hash) = self.latest_name(transfer.transaction).await?.parse() else { return Ok(false) };
        let (parties, amount) =
            ([transfer.from, transfer.to].map(|party| address(party?)), U256::from(transfer.amount.units()));
        Ok(self
            .node
            .receipt(hash)
            .await?
            .is_some_and(|receipt| has_transfer(&receipt, self.domain.token, parties, amount)))
    }

    async fn status_on_chain(&self, order: &PaymentOrder) -> Result<Option<Settlement>, Unavailable> {
        self.outcome(&Transfer::of(order, &self.network.asset)?, U64::ZERO).await
    }

    async fn prove_on_chain(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        let (authorization, now) =
            (Transfer::of(order, &self.network.asset)?.authorization, Timestamp::now());
        authorization
            .check_time(now.seconds() + MINING_SECONDS, now.seconds())
            .map_err(VerifyError::refused)?;
        // A transaction that failed has made its signature public, and has left the nonce unused.
        self.failures.check_payer(&order.payer, now)?;
        self.check().await?;
        let (is_signed, is_used) = tokio::join!(
            check_signature(&self.node, &self.domain, authorization),
            self.is_used(authorization)
        );
        match is_used {
            Ok(true) => Err(VerifyError::Refused(Refusal::already_used())),
            Ok(false) => is_signed,
            Err(why) => is_signed.and(Err(why.into())),
        }
    }
}
