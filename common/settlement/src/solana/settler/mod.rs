//! Verifies, settles and pays out on Solana. This file has the checks that come before any signature of ours.

mod finality;
mod payouts;
mod sender;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ed25519_dalek::SigningKey;
use solana_sdk::pubkey::Pubkey;
use tokio::sync::OnceCell;
use tokio::time::sleep;
use tollmesh_core::payment::Refusal;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::Network;
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::solana::Transfer;
use tollmesh_payments::solana::programs::Mint;
use tollmesh_payments::solana::rpc::{InSlot, RpcClient, Simulation};
use tollmesh_payments::wallet::{Key, Wallet};

use super::checks::{self, RENT_LAMPORTS, SIGNATURES_LAMPORTS};
use super::observer::blockhash_expired;
use super::statuses::Statuses;
use crate::chain::{Chain, ChainCheckError, Keys, NO_KEY, NetworkContext};
use crate::config::ChainPlan;
use crate::failures::Failures;
use crate::order::PaymentOrder;
use crate::reservations::{Reservation, Reservations};
use crate::scheme::{Offer, check_fee};
use crate::store::SettlementStore;

/// A slot or two.
const POLL_INTERVAL: Duration = Duration::from_millis(400);
/// Enough for a Token-2022 transfer and a memo.
const PAYOUT_UNITS: u32 = 150_000;
const PAYOUT_MICROLAMPORTS_PER_UNIT: u64 = 10_000;
const PAYOUT_LAMPORTS: u64 =
    SIGNATURES_LAMPORTS + PAYOUT_UNITS as u64 * PAYOUT_MICROLAMPORTS_PER_UNIT / 1_000_000;
/// A node that lags by a few slots has not seen a fresh blockhash, so it is asked this many times.
const BLOCKHASH_ATTEMPTS: usize = 4;

pub(crate) struct SolanaChain {
    network: Arc<Network>,
    context: NetworkContext,
    node: RpcClient,
    store: SettlementStore,
    offer: Arc<Offer>,
    fee_payer: Option<Arc<SigningKey>>,
    payout: Option<Arc<SigningKey>>,
    max_priority_fee: u64,
    reservations: Reservations,
    failures: Failures,
    statuses: Statuses,
    mint: OnceCell<Mint>,
}

fn public(key: &SigningKey) -> Pubkey {
    Pubkey::new_from_array(key.verifying_key().to_bytes())
}

fn transfer_of(order: &PaymentOrder) -> Result<&Transfer, Unavailable> {
    match &order.signed {
        SignedTransfer::Solana(transfer) => Ok(transfer),
        _ => Err(Unavailable("the payment is not a Solana one".to_owned())),
    }
}

fn lamports_for(transfer: &Transfer) -> u128 {
    transfer
        .effects()
        .map_or(PAYOUT_LAMPORTS, |effects| SIGNATURES_LAMPORTS + effects.priority_fee_lamports)
        .into()
}

impl SolanaChain {
    pub fn new(context: NetworkContext, plan: &ChainPlan, keys: &Keys) -> Result<Self, String> {
        let (network, store) = (context.network.clone(), context.store.clone());
        let key = |wallet: &Wallet| match &wallet.key {
            Key::Solana(key) => Some(key.clone()),
            _ => None,
        };
        Ok(Self {
            node: RpcClient::new(&plan.rpc_urls)?,
            context,
            store,
            offer: keys.offer(&network),
            network,
            fee_payer: keys.submitter().and_then(key),
            payout: keys.payout.as_ref().and_then(key),
            max_priority_fee: plan.max_priority_fee_lamports,
            reservations: Reservations::default(),
            failures: Failures::default(),
            statuses: Statuses::default(),
            mint: OnceCell::new(),
        })
    }

    async fn mint(&self) -> Result<Mint, ChainCheckError> {
        let check = || checks::check(&self.node, &self.network, self.fee_payer.as_deref().map(public));
        self.mint.get_or_try_init(check).await.copied()
    }

    fn fee_payer(&self) -> Result<&SigningKey, Unavailable> {
        self.fee_payer.as_deref().ok_or_else(|| Unavailable(NO_KEY.to_owned()))
    }

    async fn balance(&self, account: &Pubkey) -> Result<u128, Unavailable> {
        Ok(self.node.tokens(account).await?.unwrap_or(0).into())
    }

    async fn hold(&self, source: Pubkey, amount: u64) -> Result<Reservation, VerifyError> {
        self.reservations.take(source.to_string(), amount.into(), || self.balance(&source)).await
    }

    async fn simulate(&self, transfer: &Transfer) -> Result<InSlot<Simulation>, Unavailable> {
        for _ in 1..BLOCKHASH_ATTEMPTS {
            let simulation = self.node.simulate(transfer).await?;
            if simulation.value.err.as_ref().is_none_or(|error| error != "BlockhashNotFound") {
                return Ok(simulation);
            }
            sleep(POLL_INTERVAL).await;
        }
        self.node.simulate(transfer).await
    }

    /// Runs a transaction before we have signed it. Returns a slot in which it would succeed.
    async fn preflight(&self, transfer: &Transfer, source: Pubkey, amount: u64) -> Result<u64, VerifyError> {
        let simulation = self.simulate(transfer).await?;
        let Some(error) = simulation.value.err else { return Ok(simulation.context.slot) };
        let lacks_rent =
            error.pointer("/InsufficientFundsForRent/account_index").is_some_and(|index| index == 0);
        Err(VerifyError::Refused(match error.as_str() {
            Some("BlockhashNotFound") => blockhash_expired(),
            Some("AlreadyProcessed") => Refusal::already_used(),
            name if lacks_rent || matches!(name, Some("AccountNotFound" | "InsufficientFundsForFee")) => {
                self.context.note_fee_key(transfer.fee_payer(), 0, 1);
                return Err(VerifyError::Unavailable(format!(
                    "the fee payer {} has no SOL",
                    transfer.fee_payer()
                )));
            }
            _ => match self.balance(&source).await? {
                balance if balance < u128::from(amount) => Refusal::insufficient_funds(balance, amount),
                _ => format!("the transaction fails when it is simulated: {error}").into(),
            },
        }))
    }

    /// Checks what only a fee payer needs to. Returns the transfer's source and amount.
    async fn inspect(&self, order: &PaymentOrder) -> Result<(Pubkey, u64), VerifyError> {
        let transfer = transfer_of(order)?;
        transfer.check_fee_payer(&public(self.fee_payer()?).to_string()).map_err(VerifyError::refused)?;
        let effects = transfer.effects().map_err(VerifyError::refused)?;
        let (fee, limit) = (effects.priority_fee_lamports, self.max_priority_fee);
        if fee > limit {
            return Err(VerifyError::refused(format!(
                "the priority fee is {fee} lamports, and the limit is {limit}"
            )));
        }
        check_fee(self.context.pricing.fee_usd(lamports_for(transfer)), order.fee_budget)?;
        if effects.mint.program != self.mint().await?.program {
            return Err(VerifyError::refused("the transfer calls the wrong token program for this mint"));
        }
        Ok((effects.source, effects.amount))
    }
}

#[async_trait]
impl Chain for SolanaChain {
    async fn probe(&self) -> Result<(), Unavailable> {
        self.mint().await?;
        if let Some(address) = self.fee_payer.as_deref().map(public) {
            let spendable = self.node.lamports(&address).await?.saturating_sub(RENT_LAMPORTS);
            self.context.note_fee_key(address, spendable.into(), PAYOUT_LAMPORTS.into());
        }
        Ok(())
    }

    async fn check(&self) -> Result<(), ChainCheckError> {
        self.mint().await.map(drop)
    }
}
