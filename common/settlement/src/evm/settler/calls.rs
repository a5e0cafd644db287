//! Sends the calls of the schemes that work through x402's own contracts.

use alloy::primitives::{Address, B256, Bytes};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::Settlement;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::rpc::RpcClient;

use super::{EvmChain, SPARE_GAS};
use crate::evm::sender::{SendOutcome, SendPermit, Terms};
use crate::evm::trace::{Expected, find_transfers};
use crate::evm::transaction::{Transaction, TransactionRequest};
use crate::scheme::{Attempt, check_fee, refused, unknown};
use crate::store::{KEEP_UNTIL_FINAL, Table};

pub(crate) struct ContractCall {
    /// While one call with this id is on its way, no other is sent.
    pub id: Digest,
    pub to: Address,
    pub data: Bytes,
    /// The wallet whose money it moves, and whether its own key signed. Such a call can be made to fail at our cost.
    pub payer: Option<(Address, bool)>,
    pub fee_budget: Option<Usd>,
}

impl EvmChain {
    pub fn node(&self) -> &RpcClient {
        &self.node
    }

    /// The address of the key that we settle with.
    pub fn settler(&self) -> Option<Address> {
        self.sender.as_ref().filter(|_| self.plan.key_file.is_some()).map(|sender| sender.signer.address)
    }

    /// What this much gas costs now, in the asset in which we are paid.
    pub async fn cost_of(&self, gas: u64) -> Result<Amount, Unavailable> {
        Ok(self.context.pricing.fee_amount(self.prices().await?.cost(gas)))
    }

    /// Tries a call as `from` without sending it, and returns the gas that it takes.
    pub async fn simulate_call(&self, from: Address, call: &ContractCall) -> Result<u64, VerifyError> {
        let gas = self.node.estimate_gas(from, call.to, &call.data).await?;
        if let Some((payer, _)) = call.payer {
            self.failures.check_payer(&payer.to_string(), Timestamp::now())?;
            if gas > self.plan.max_gas {
                return Err(VerifyError::refused(format!(
                    "it needs {gas} gas, and the limit is {}",
                    self.plan.max_gas
                )));
            }
        }
        Ok(gas)
    }

    async fn submit_call(&self, call: &ContractCall) -> Result<SendPermit, VerifyError> {
        let (sender, mut terms) = (self.sender().await?, Terms::default());
        if let Some((payer, is_signed)) = call.payer {
            let is_plain = is_signed && !self.node.has_code(payer).await?;
            terms._permits = self.failures.admit(&payer.to_string(), is_plain, Timestamp::now).await?;
            terms.blamed_until = u64::MAX;
        }
        let gas = self.simulate_call(sender.signer.address, call).await?;
        let (prices, pricing) = (self.prices().await?, &self.context.pricing);
        // A fee that is too high now may fall, so it is no refusal.
        check_fee(pricing.fee_usd(prices.cost(gas)), call.fee_budget)
            .map_err(|why| Unavailable(why.to_string()))?;
        let budget = call.fee_budget.and_then(|budget| pricing.fee_units(budget));
        terms.fee_cap = budget.map(|wei| wei.saturating_sub(prices.data_fee) / u128::from(gas.max(1)));
        let job = TransactionRequest {
            id: call.id,
            to: call.to.into(),
            data: call.data.to_vec(),
            gas: gas + gas / 4 + SPARE_GAS,
            expected: Expected::success(call.payer.map_or(sender.signer.address, |(payer, _)| payer)),
            keep_until: Timestamp::now() + KEEP_UNTIL_FINAL,
        };
        Ok(sender.submit(job, terms)?)
    }

    pub fn is_sending(&self, id: Digest) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.permit(id).is_some())
    }

    pub async fn send_call(&self, call: &ContractCall) -> Settlement {
        let permit = match self.sender.as_ref().and_then(|sender| sender.permit(call.id)) {
            Some(permit) => permit,
            None => match self.submit_call(call).await {
                Ok(permit) => permit,
                Err(error) => return Attempt::First.unsent(error),
            },
        };
        match permit.outcome().await {
            Some(SendOutcome::Paid(hash, fee)) => {
                Settlement::Landed { transaction: hash.to_string(), fee, is_final: false }
            }
            Some(SendOutcome::Failed(_)) => refused("the transaction failed on chain"),
            Some(SendOutcome::NotSent(why)) => Attempt::First.unsent(why),
            Some(SendOutcome::Displaced) | None => unknown("the transaction was not mined"),
        }
    }

    /// Takes up a call again that a reorganisation has dropped.
    pub async fn reopen_call(&self, id: Digest) -> Result<(), Unavailable> {
        self.forget_landing(id).await
    }

    /// The transaction in which a call of this journal's, under any of its keys, has succeeded.
    pub async fn mined_call(&self, id: Digest) -> Result<Option<B256>, Unavailable> {
        // In this order, because a transaction moves from the first table to the second.
        for table in [Table::OpenEvm, Table::SentEvm] {
            for hash in
                self.store.read::<Transaction>(table, id).await?.into_iter().flat_map(|sent| sent.hashes)
            {
                if self.node.receipt(hash.into()).await?.is_some_and(|receipt| receipt.has_succeeded()) {
                    return Ok(Some(hash.into()));
                }
            }
        }
        Ok(None)
    }

    /// The transactions, from about `since` on, that moved exactly `amount` between two parties.
    pub async fn find_transfers(
        &self,
        parties: [Address; 2],
        amount: u128,
        since: Timestamp,
    ) -> Result<Vec<B256>, Unavailable> {
        find_transfers(&self.node, self.domain.token, parties, amount, since).await
    }
}
