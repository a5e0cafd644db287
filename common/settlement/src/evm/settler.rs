//! Verifies, settles and pays out on an EVM chain.
//!
//! A payout is an EIP-3009 authorization too, with its id as the nonce. So for both, the token
//! itself rules out a second transfer, whatever is sent again.

use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::{Bytes, U64, U256};
use async_trait::async_trait;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Asset, Refusal, RefusalKind, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::contracts::Token;
use tollmesh_payments::evm::rpc::RpcClient;
use tollmesh_payments::evm::{Authorization, Domain, address};
use tollmesh_payments::network::Network;
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::wallet::{Key, Wallet};

use super::call::{Call, check_signature, redeeming};
use super::checks;
use super::sender::{SendOutcome, SendPermit, Sender};
use super::trace::{ChainStatus, Expected, look};
use super::transaction::{Signer, Transaction, TransactionRequest};
use crate::chain::{Chain, ChainCheckError, Keys, NO_KEY};
use crate::config::ChainPlan;
use crate::failures::Failures;
use crate::order::PaymentOrder;
use crate::reservations::Reservations;
use crate::scheme::{Attempt, ChainObserver, Offer, PayoutSender, SchemeHandler, Support, refused, unknown};
use crate::store::{KEEP_PAYOUT, SettlementStore, Table, keep_outcome_until, store_down};

/// A payment that expires sooner would likely do so on its way, at our cost.
const MINING_SECONDS: u64 = 6;
/// What a balance's first change from zero adds, between a trial and the real thing.
const SPARE_GAS: u64 = 30_000;
const PAYOUT_LOOKBACK: Duration = Duration::from_secs(3600);

pub(crate) struct EvmChain {
    network: Arc<Network>,
    domain: Domain,
    plan: ChainPlan,
    node: Arc<RpcClient>,
    store: SettlementStore,
    offer: Arc<Offer>,
    sender: Option<Sender>,
    payout: Option<Signer>,
    reservations: Reservations,
    failures: Failures,
    checked: OnceCell<()>,
}

/// An authorization on its way to the chain.
struct Transfer<'a> {
    id: Digest,
    authorization: &'a Authorization,
    /// When it was last known to be unused.
    since: Timestamp,
    keep_until: Timestamp,
    is_payout: bool,
}

impl<'a> Transfer<'a> {
    fn of(order: &'a PaymentOrder, asset: &Asset) -> Result<Self, Unavailable> {
        let SignedTransfer::Evm(authorization) = &order.signed else {
            return Err(Unavailable("the payment is not an EVM one".to_owned()));
        };
        let (id, keep_until) = (order.transfer_id(asset), keep_outcome_until(order));
        Ok(Self { id, authorization, since: order.verified_at, keep_until, is_payout: false })
    }
}

impl EvmChain {
    pub async fn new(
        network: Arc<Network>,
        plan: ChainPlan,
        keys: &Keys,
        store: SettlementStore,
        tasks: &mut JoinSet<()>,
    ) -> Result<Self, String> {
        let domain = network.evm_domain().ok_or("the network is not an EVM one")?;
        let node = Arc::new(RpcClient::new(&plan.rpc_url)?);
        let signer = |wallet: &Wallet| match wallet.key {
            Key::Evm(secret) => {
                Some(Signer { chain_id: domain.chain_id, address: address(wallet.address())?, secret })
            }
            _ => None,
        };
        let (mut sender, failures) = (None, Failures::default());
        if let Some(signer) = keys.submitter().and_then(signer) {
            let (started, task) =
                Sender::start(signer, node.clone(), store.clone(), plan.clone(), failures.clone())
                    .await
                    .map_err(|why| why.0)?;
            tasks.spawn(task);
            sender = Some(started);
        }
        let (offer, payout) = (keys.offer(&network), keys.payout.as_ref().and_then(signer));
        Ok(Self {
            network,
            domain,
            plan,
            node,
            store,
            offer,
            sender,
            payout,
            reservations: Reservations::default(),
            failures,
            checked: OnceCell::new(),
        })
    }

    async fn sender(&self) -> Result<&Sender, Unavailable> {
        self.check().await?;
        self.sender.as_ref().ok_or_else(|| Unavailable(NO_KEY.to_owned()))
    }

    async fn balance(&self, authorization: &Authorization) -> Result<u128, Unavailable> {
        let call = Token::balanceOfCall { owner: authorization.from };
        Ok(self.node.read(self.domain.token, call, None).await?.saturating_to())
    }

    async fn is_used(&self, authorization: &Authorization) -> Result<bool, Unavailable> {
        let call =
            Token::authorizationStateCall { authorizer: authorization.from, nonce: authorization.nonce };
        self.node.read(self.domain.token, call, None).await
    }

    /// The token asks any payer that has code, even one that has a key too (EIP-7702).
    async fn is_plain(&self, authorization: &Authorization) -> Result<bool, Unavailable> {
        Ok(authorization.is_signed_by_payer(&self.domain) && !self.node.has_code(authorization.from).await?)
    }

    /// Tries the transfer without sending it. Returns its call, and the gas to give it.
    async fn rehearse(&self, authorization: &Authorization) -> Result<(Call, u64), VerifyError> {
        let from = self.sender().await?.signer.address;
        let call = redeeming(&self.node, &self.domain, &self.plan.wallet_factories, authorization).await?;
        let (block, gas) =
            tokio::join!(self.node.block(None), self.node.estimate_gas(from, call.to, &call.data));
        let now: u64 = block?.timestamp.to();
        let until = now.max(Timestamp::now().seconds()) + MINING_SECONDS;
        // The latest block of an idle chain is old, and a trial that passed shows that the next is late enough.
        authorization
            .check_time(if gas.is_ok() { until } else { now }, until)
            .map_err(VerifyError::refused)?;
        let max_gas = self.plan.max_gas;
        let reason = match gas {
            Ok(gas) if gas <= max_gas => return Ok((call, gas + gas / 4 + SPARE_GAS)),
            Ok(gas) => format!("the payment needs {gas} gas, and the limit is {max_gas}").into(),
            Err(VerifyError::Refused(failure)) => {
                match tokio::try_join!(self.is_used(authorization), self.balance(authorization))? {
                    (true, _) => Refusal::already_used(),
                    (_, balance) if U256::from(balance) < authorization.value => {
                        Refusal::insufficient_funds(balance, authorization.value)
                    }
                    _ => RefusalKind::BadSignature
                        .because(format!("the token refuses the payment or its signature: {failure}")),
                }
            }
            Err(unavailable) => return Err(unavailable),
        };
        Err(VerifyError::Refused(reason))
    }

    /// The outcome, if the confirmed chain has one. That chain must have reached block `reached`.
    async fn outcome(
        &self,
        transfer: &Transfer<'_>,
        reached: U64,
    ) -> Result<Option<Settlement>, Unavailable> {
        self.check().await?;
        let head = self.node.confirmed_block(self.plan.confirmations).await?;
        if head.number < reached {
            return Err(Unavailable("the chain's node is behind".to_owned()));
        }
        Ok(match look(&self.node, self.domain.token, transfer.authorization, transfer.since, head).await? {
            ChainStatus::Unused => None,
            ChainStatus::Expired => Some(refused(RefusalKind::Expired.because("the payment has expired"))),
            ChainStatus::Paid(hash) => {
                // If a transaction of ours failed, someone else was merely quicker to submit it.
                self.failures.pardon(&transfer.authorization.from.to_string());
                Some(Settlement::Landed { transaction: hash.to_string() })
            }
            ChainStatus::SpentElsewhere if transfer.is_payout => {
                Some(unknown("this payout's id was used for another transfer"))
            }
            ChainStatus::SpentElsewhere => Some(refused("the payment's nonce was spent on something else")),
            // Only we sign with the payout key, and only one transfer for each id.
            ChainStatus::Untraced if transfer.is_payout => {
                Some(Settlement::Landed { transaction: String::new() })
            }
            ChainStatus::Untraced => {
                Some(unknown("the payment's nonce is used, but the node shows no transaction"))
            }
        })
    }

    async fn submit(&self, transfer: &Transfer<'_>) -> Result<SendPermit, VerifyError> {
        let Transfer { id, authorization, keep_until, .. } = *transfer;
        let (payer, amount) = (authorization.from, authorization.value.saturating_to());
        let mut hold =
            self.reservations.take(payer.to_string(), amount, || self.balance(authorization)).await?;
        if !transfer.is_payout {
            let is_plain = self.is_plain(authorization).await?;
            hold = hold.with(self.failures.admit(&payer.to_string(), is_plain, Timestamp::now).await?);
        }
        let (call, gas) = self.rehearse(authorization).await?;
        if transfer.is_payout {
            let record = Table::EvmPayouts.put(id, &payer.into_array(), keep_until);
            self.store.write(vec![record]).await.map_err(store_down)?;
        }
        let expected = Expected::of(self.domain.token, authorization);
        let job =
            TransactionRequest { id, to: call.to.into(), data: call.data.into(), gas, expected, keep_until };
        Ok(self.sender().await?.submit(job, hold)?)
    }

    /// An error means that something may have been sent.
    async fn transfer(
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
                SendOutcome::Paid(hash) => return Ok(Settlement::Landed { transaction: hash.to_string() }),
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
    async fn resend_anothers(&self, id: Digest) -> Result<bool, Unavailable> {
        let ours = self.sender.as_ref().map(|sender| sender.signer.address);
        let open: Option<Transaction> = self.store.read(Table::OpenEvm, id).await?;
        let Some(open) = open.filter(|open| ours.is_none_or(|ours| ours != open.sender)) else {
            return Ok(false);
        };
        let _ = self.node.send(&open.raw).await;
        Ok(true)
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

#[async_trait]
impl Chain for EvmChain {
    async fn check(&self) -> Result<(), ChainCheckError> {
        let submitter = self.sender.as_ref().map(|sender| sender.signer.address);
        let deploys = !self.plan.wallet_factories.is_empty();
        let check = || checks::check(&self.node, &self.network, &self.domain, submitter, deploys);
        self.checked.get_or_try_init(check).await.copied()
    }
}

#[async_trait]
impl SchemeHandler for EvmChain {
    fn support(&self) -> Support {
        Support::Offered(self.offer.clone())
    }

    async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        self.failures.check_payer(&order.payer, Timestamp::now())?;
        self.rehearse(Transfer::of(order, &self.network.asset)?.authorization).await.map(drop)
    }

    async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        self.prove_on_chain(order).await
    }

    async fn settle(&self, order: &PaymentOrder, attempt: Attempt) -> Settlement {
        let transfer = match Transfer::of(order, &self.network.asset) {
            Ok(transfer) => transfer,
            Err(why) => return unknown(why),
        };
        match self.store.begin_payment(order.id, transfer.id, attempt).await {
            Ok(_lock) => self.transfer(&transfer, attempt).await.unwrap_or_else(unknown),
            Err(outcome) => outcome,
        }
    }

    async fn open_transaction(&self, order: &PaymentOrder) -> Option<String> {
        let open: Transaction =
            self.store.read(Table::OpenEvm, order.transfer_id(&self.network.asset)).await.ok()??;
        open.hashes.last().map(alloy::hex::encode_prefixed)
    }
}

#[async_trait]
impl ChainObserver for EvmChain {
    async fn look(&self, order: &PaymentOrder) -> Result<Option<Settlement>, Unavailable> {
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

#[async_trait]
impl PayoutSender for EvmChain {
    async fn pay_out(&self, id: Digest, to: &str, amount: Amount) -> Settlement {
        let _lock = match self.store.begin(id, Attempt::Later).await {
            Ok(lock) => lock,
            Err(outcome) => return outcome,
        };
        let (Some(payout), Some(to)) = (self.payout, address(to)) else { return unknown(NO_KEY) };
        let begun_by = async || self.store.read::<[u8; 20]>(Table::EvmPayouts, id).await;
        let from = match begun_by().await {
            Ok(signer) => signer.map_or(payout.address, Into::into),
            Err(why) => return unknown(why),
        };
        let unsigned = Authorization {
            from,
            to,
            value: U256::from(amount.units()),
            valid_after: U256::ZERO,
            valid_before: U256::MAX,
            nonce: id.0.into(),
            signature: Bytes::new(),
        };
        let is_ours = from == payout.address;
        let authorization = &if is_ours { unsigned.signed(payout.secret, &self.domain) } else { unsigned };
        let now = Timestamp::now();
        let since = Timestamp::from_millis(now.millis().saturating_sub(PAYOUT_LOOKBACK.as_millis() as u64));
        let transfer = Transfer { id, authorization, since, keep_until: now + KEEP_PAYOUT, is_payout: true };
        if !is_ours {
            return self.watch_anothers(&transfer).await.unwrap_or_else(unknown);
        }
        match self.transfer(&transfer, Attempt::Later).await.unwrap_or_else(unknown) {
            // Once it has been in a transaction, anyone can redeem the authorization, for ever.
            Settlement::Refused { reason } if begun_by().await != Ok(None) => unknown(reason),
            outcome => outcome,
        }
    }
}
