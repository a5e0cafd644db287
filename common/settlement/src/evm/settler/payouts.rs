//! Pays out on an EVM chain, and watches each payout until its block is final.
//!
//! A payout is an EIP-3009 authorization too, with its id as the nonce, so sending it again never pays twice.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use alloy::primitives::{Bytes, U64, U256};
use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Asset, Finality, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::evm::contracts::Token;
use tollmesh_payments::evm::{Authorization, address};
use tollmesh_store::Edit;

use super::{EvmChain, Transfer};
use crate::chain::NO_KEY;
use crate::evm::finality::WatchedTransfer;
use crate::evm::transaction::Transaction;
use crate::scheme::{Attempt, PayoutSender, unknown};
use crate::store::{KEEP_OPEN, KEEP_PAYOUT, Table, store_down};

/// How far back the chain is searched for a payout that no record shows to have landed.
const LOOKBACK: Duration = Duration::from_secs(3600);

#[derive(Clone, Serialize, Deserialize)]
struct Payout {
    id: Digest,
    from: [u8; 20],
    to: [u8; 20],
    amount: Amount,
    /// When it was last taken to be unpaid.
    since: Timestamp,
}

impl Payout {
    fn unsigned(&self) -> Authorization {
        Authorization {
            from: self.from.into(),
            to: self.to.into(),
            value: U256::from(self.amount.units()),
            valid_after: U256::ZERO,
            valid_before: U256::MAX,
            nonce: self.id.0.into(),
            signature: Bytes::new(),
        }
    }
}

/// A payout that the ledger counts as paid, and that a reorganisation could still drop.
#[derive(Serialize, Deserialize)]
struct Unfinal {
    payout: Payout,
    asset: Asset,
    /// The one that the ledger names.
    first_transaction: String,
    transaction: String,
}

impl Unfinal {
    fn row(&self) -> Edit {
        Table::UnfinalPayouts.put(self.payout.id, self, Timestamp::now() + KEEP_OPEN)
    }
}

fn transaction_key(transaction: &str) -> Digest {
    Hasher::new("transaction").part(transaction).finish()
}

impl EvmChain {
    /// The transaction that now carries what had landed in this one.
    pub(super) async fn latest_name(&self, transaction: &str) -> Result<String, Unavailable> {
        let moved = self.store.read(Table::MovedPayouts, transaction_key(transaction)).await?;
        Ok(moved.unwrap_or_else(|| transaction.to_owned()))
    }

    async fn begun_by(&self, id: Digest) -> Result<Option<[u8; 20]>, Unavailable> {
        self.store.read(Table::EvmPayouts, id).await
    }

    async fn send_payout(&self, payout: &Payout) -> Result<Settlement, Unavailable> {
        let _lock = match self.store.begin(payout.id, Attempt::Later).await {
            Ok(lock) => lock,
            Err(outcome) => return Ok(outcome),
        };
        let (signer, unsigned) =
            (self.payout.filter(|signer| signer.address == payout.from), payout.unsigned());
        let transfer = Transfer {
            id: payout.id,
            authorization: &match signer {
                Some(signer) => unsigned.signed(signer.secret, &self.domain),
                None => unsigned,
            },
            since: payout.since,
            keep_until: Timestamp::now() + KEEP_PAYOUT,
            is_payout: true,
            fee_budget: None,
        };
        if signer.is_none() {
            return self.watch_anothers(&transfer).await;
        }
        Ok(match self.transfer(&transfer, Attempt::Later).await? {
            // Once it has been in a transaction, anyone can redeem the authorization, for ever.
            Settlement::Refused { reason } if self.begun_by(payout.id).await?.is_some() => unknown(reason),
            outcome => outcome,
        })
    }

    /// A payout that another key began can be seen to land, but never signed anew.
    async fn watch_anothers(&self, transfer: &Transfer<'_>) -> Result<Settlement, Unavailable> {
        if let Some(landed @ Settlement::Landed { .. }) = self.outcome(transfer, U64::ZERO).await? {
            return Ok(landed);
        }
        if let Some(open) = self.store.read::<Transaction>(Table::OpenEvm, transfer.id).await? {
            let _ = self.node.send(&open.raw).await;
        }
        Ok(unknown("this payout was begun with another payout_key_file"))
    }

    async fn send_and_watch(&self, id: Digest, to: &str, amount: Amount) -> Result<Settlement, Unavailable> {
        let (Some(signer), Some(to)) = (self.payout, address(to)) else { return Ok(unknown(NO_KEY)) };
        let from = self.begun_by(id).await?.unwrap_or(signer.address.into());
        let since =
            Timestamp::from_millis(Timestamp::now().millis().saturating_sub(LOOKBACK.as_millis() as u64));
        let payout = Payout { id, from, to: to.into(), amount, since };
        let outcome = self.send_payout(&payout).await?;
        if let Settlement::Landed { transaction, .. } = &outcome {
            let (asset, transaction) = (self.network.asset.clone(), transaction.clone());
            let unfinal = Unfinal { payout, asset, first_transaction: transaction.clone(), transaction };
            self.store.write(vec![unfinal.row()]).await.map_err(store_down)?;
        }
        Ok(outcome)
    }

    async fn send_again(&self, unfinal: Unfinal) -> Result<(), Unavailable> {
        self.forget_landing(unfinal.payout.id).await?;
        match self.send_payout(&unfinal.payout).await? {
            Settlement::Landed { transaction, .. } if transaction != unfinal.transaction => {
                tracing::info!(
                    "the payout of {} was dropped, and has landed again in {transaction}",
                    unfinal.transaction
                );
                let (first, for_ever) =
                    (transaction_key(&unfinal.first_transaction), Timestamp::now() + KEEP_PAYOUT);
                let moved = Table::MovedPayouts.put(first, &transaction, for_ever);
                self.store
                    .write(vec![moved, Unfinal { transaction, ..unfinal }.row()])
                    .await
                    .map_err(store_down)
            }
            _ => Ok(()),
        }
    }
}

#[async_trait]
impl PayoutSender for EvmChain {
    async fn funds(&self) -> Result<Amount, Unavailable> {
        let owner = self.payout.ok_or_else(|| Unavailable(NO_KEY.to_owned()))?.address;
        Ok(Amount::new(
            self.node.read(self.domain.token, Token::balanceOfCall { owner }, None).await?.saturating_to(),
        ))
    }

    async fn fee(&self) -> Result<Amount, Unavailable> {
        Ok(self.context.pricing.fee_amount(self.prices().await?.cost(self.usual_gas.load(Relaxed))))
    }

    async fn pay_out(&self, id: Digest, to: &str, amount: Amount) -> Settlement {
        self.send_and_watch(id, to, amount).await.unwrap_or_else(unknown)
    }

    async fn watch_payouts(&self) -> Result<(), Unavailable> {
        let mut all: Vec<Unfinal> = self.store.all(Table::UnfinalPayouts).await?;
        all.retain(|unfinal| unfinal.asset == self.network.asset);
        if all.is_empty() {
            return Ok(());
        }
        let authorizations: Vec<_> = all.iter().map(|unfinal| unfinal.payout.unsigned()).collect();
        let mut watched = Vec::new();
        for (Unfinal { payout, transaction, .. }, authorization) in all.iter().zip(&authorizations) {
            watched.push(WatchedTransfer { id: payout.id, authorization, since: payout.since, transaction });
        }
        let (found, mut ended, mut resends) = (self.watcher.check(&watched).await?, Vec::new(), Vec::new());
        for (unfinal, finality) in all.into_iter().zip(found) {
            match finality {
                Finality::Final | Finality::Void { .. } => {
                    ended.push(Table::UnfinalPayouts.delete(unfinal.payout.id))
                }
                Finality::Dropped
                    if self.payout.is_some_and(|signer| signer.address == unfinal.payout.from) =>
                {
                    resends.push(self.send_again(unfinal))
                }
                Finality::Dropped | Finality::Pending => {}
            }
        }
        if !ended.is_empty() {
            self.store.write(ended).await.map_err(store_down)?;
        }
        futures_util::future::join_all(resends).await.into_iter().collect()
    }
}
