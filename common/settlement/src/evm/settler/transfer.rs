//! Sends an authorization, and learns from the chain what became of it.

use alloy::primitives::{B256, U64};
use tollmesh_core::digest::Digest;
use tollmesh_core::payment::{Refusal, RefusalKind, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::Authorization;

use super::{EvmChain, SPARE_GAS, Transfer};
use crate::chain::Chain;
use crate::evm::sender::{SendOutcome, SendPermit, Terms};
use crate::evm::trace::{ChainStatus, Expected, status_on_chain};
use crate::evm::transaction::{Transaction, TransactionRequest};
use crate::scheme::{Attempt, refused, unattributed, unknown};
use crate::store::{Table, store_down};

/// A payer who left us less time than this is to blame if its payment expires on the way.
const FAIR_SECONDS: u64 = 30;

impl EvmChain {
    /// The token asks any payer that has code, even one that has a key too (EIP-7702).
    async fn is_plain(&self, authorization: &Authorization) -> Result<bool, Unavailable> {
        if !authorization.is_signed_by_payer(&self.domain) {
            return Ok(false);
        }
        if self.plain_payers.get(&authorization.from).is_none() {
            if self.node.has_code(authorization.from).await? {
                return Ok(false);
            }
            self.plain_payers.put(authorization.from, ());
        }
        Ok(true)
    }

    /// Whether a transaction of this journal's, under any of its keys, has this hash.
    pub(super) async fn is_ours(&self, transfer: Digest, hash: B256) -> Result<bool, Unavailable> {
        // In this order, because a transaction moves from the first table to the second.
        for table in [Table::OpenEvm, Table::SentEvm] {
            if self
                .store
                .read::<Transaction>(table, transfer)
                .await?
                .is_some_and(|sent| sent.hashes.contains(&hash.0))
            {
                return Ok(true);
            }
        }
        Ok(self.store.landed(transfer).await? == Some(hash.to_string()))
    }

    /// The outcome, if the confirmed chain has one. That chain must have reached block `reached`.
    pub(super) async fn outcome(
        &self,
        transfer: &Transfer<'_>,
        reached: U64,
    ) -> Result<Option<Settlement>, Unavailable> {
        self.check().await?;
        let head = self.node.confirmed_block(self.plan.confirmations).await?;
        if head.number < reached {
            return Err(Unavailable("the chain's node is behind".to_owned()));
        }
        Ok(
            match status_on_chain(&self.node, self.domain.token, transfer.authorization, transfer.since, head)
                .await?
            {
                ChainStatus::Unused => None,
                ChainStatus::Expired => {
                    Some(refused(RefusalKind::Expired.because("the payment has expired")))
                }
                ChainStatus::Paid(receipt) => {
                    // If a transaction of ours failed, someone else was merely quicker to submit it.
                    self.failures.pardon(&transfer.authorization.from.to_string());
                    let transaction = receipt.transaction_hash.to_string();
                    Some(if self.is_ours(transfer.id, receipt.transaction_hash).await? {
                        Settlement::Landed {
                            transaction,
                            fee: self.context.pricing.fee_amount(receipt.cost()),
                            is_final: false,
                        }
                    } else if transfer.is_payout {
                        Settlement::landed(transaction)
                    } else {
                        unattributed(transaction)
                    })
                }
                ChainStatus::SpentElsewhere if transfer.is_payout => {
                    Some(unknown("this payout's id was used for another transfer"))
                }
                ChainStatus::SpentElsewhere => {
                    Some(refused("the payment's nonce was spent on something else"))
                }
                // Only we sign with the payout key, and only one transfer for each id.
                ChainStatus::Untraced if transfer.is_payout => Some(Settlement::landed("")),
                ChainStatus::Untraced => {
                    Some(unknown("the payment's nonce is used, but the node shows no transaction"))
                }
            },
        )
    }

    async fn submit(&self, transfer: &Transfer<'_>) -> Result<SendPermit, VerifyError> {
        let Transfer { id, authorization, keep_until, since, .. } = *transfer;
        let (payer, amount) = (authorization.from, authorization.value.saturating_to());
        let (mut permits, mut blamed_until) = (Vec::new(), 0);
        if !transfer.is_payout {
            let is_plain = self.is_plain(authorization).await?;
            permits = self.failures.admit(&payer.to_string(), is_plain, Timestamp::now).await?;
            let valid_before: u64 = authorization.valid_before.saturating_to();
            blamed_until =
                if valid_before >= since.seconds() + FAIR_SECONDS { valid_before } else { u64::MAX };
        }
        let hold = self.reservations.take(payer.to_string(), amount, || self.balance(authorization)).await?;
        let (call, gas) = match self.simulations.take(&id) {
            Some(simulation) => simulation,
            None => self.simulate(authorization).await?,
        };
        let fee_cap = self.fee_cap(transfer, gas).await?;
        if transfer.is_payout {
            let record = Table::EvmPayouts.put(id, &payer.into_array(), keep_until);
            self.store.write(vec![record]).await.map_err(store_down)?;
        }
        // A contract ignores bytes after its arguments. These keep a gateway that shares our key from signing the
        // very same transaction, which both would take for their own.
        let data = [&call.data[..], &rand::random::<[u8; 8]>()].concat();
        let (expected, gas) = (Expected::of(self.domain.token, authorization), gas + gas / 4 + SPARE_GAS);
        let job = TransactionRequest { id, to: call.to.into(), data, gas, expected, keep_until };
        Ok(self.sender().await?.submit(
            job,
            Terms { _hold: Some(hold.with(permits)), fee_cap, blamed_until, ..Terms::default() },
        )?)
    }

    /// An error means that something may have been sent.
    pub(super) async fn transfer(
        &self,
        transfer: &Transfer<'_>,
        mut attempt: Attempt,
    ) -> Result<Settlement, Unavailable> {
        loop {
            // Taken first: a job that ends meanwhile must not look as if it had never begun.
            let permit = self.sender.as_ref().and_then(|sender| sender.permit(transfer.id));
            if attempt == Attempt::Later
                && let Some(outcome) = self.outcome(transfer, U64::ZERO).await?
            {
                return Ok(outcome);
            }
            if permit.is_none() && !transfer.is_payout && self.resend_anothers(transfer.id).await? {
                return Ok(unknown("its transaction was signed with another key, and is not mined yet"));
            }
            let permit = match permit {
                Some(permit) => permit,
                None => match self.submit(transfer).await {
                    Ok(permit) => permit,
                    Err(VerifyError::Refused(reason)) => {
                        return self.after_failure(transfer, U64::ZERO, reason).await;
                    }
                    Err(unavailable) => return Ok(attempt.unsent(unavailable)),
                },
            };
            match permit
                .outcome()
                .await
                .ok_or_else(|| Unavailable("the gateway is shutting down".to_owned()))?
            {
                SendOutcome::Paid(hash, fee) => {
                    return Ok(Settlement::Landed { transaction: hash.to_string(), fee, is_final: false });
                }
                SendOutcome::Failed(block) => {
                    return self.after_failure(transfer, block, "the transfer failed on chain".into()).await;
                }
                SendOutcome::NotSent(why) => return Ok(attempt.unsent(why)),
                SendOutcome::Displaced => attempt = Attempt::Later,
            }
        }
    }

    /// Whether another coordinator, or an earlier `key_file`, has a transaction open for this transfer. While
    /// that may land, no failure of ours would prove anything. It is sent again, as its sender may be dead.
    pub(super) async fn resend_anothers(&self, id: Digest) -> Result<bool, Unavailable> {
        let ours = self.sender.as_ref().map(|sender| sender.signer.address);
        let open: Option<Transaction> = self.store.read(Table::OpenEvm, id).await?;
        let Some(open) = open.filter(|open| ours.is_none_or(|ours| ours != open.sender)) else {
            return Ok(false);
        };
        let _ = self.node.send(&open.raw).await;
        Ok(true)
    }

    pub(super) async fn forget_landing(&self, id: Digest) -> Result<(), Unavailable> {
        self.store.write(vec![Table::Landed.delete(id)]).await.map_err(store_down)?;
        // The same transaction is sent again if it can be, so that a node which merely lags costs us no second one.
        match self.sender.as_ref().zip(self.store.read(Table::SentEvm, id).await?) {
            Some((sender, transaction)) => sender.reopen(transaction),
            None => Ok(()),
        }
    }

    /// Anyone can submit an authorization, so ours may have failed because the money has arrived.
    async fn after_failure(
        &self,
        transfer: &Transfer<'_>,
        block: U64,
        reason: Refusal,
    ) -> Result<Settlement, Unavailable> {
        let is_used = self.is_used(transfer.authorization).await?;
        Ok(match self.outcome(transfer, block).await? {
            Some(outcome) => outcome,
            None if is_used => unknown("the payment's nonce is used, in a block that is not confirmed yet"),
            None => refused(reason),
        })
    }
}
