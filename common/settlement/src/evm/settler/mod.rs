//! Verifies and settles on an EVM chain. The token itself rules out a second transfer, whatever is sent again.

mod calls;
mod payouts;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use alloy::primitives::{Address, B256, U64, U256};
use async_trait::async_trait;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::{Asset, Finality, Refusal, RefusalKind, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::contracts::Token;
use tollmesh_payments::evm::rpc::RpcClient;
use tollmesh_payments::evm::{Authorization, Domain, address};
use tollmesh_payments::network::Network;
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::wallet::{Key, Wallet};

pub(crate) use self::calls::ContractCall;
use super::call::{Call, check_signature, redeeming};
use super::checks;
use super::finality::{FinalityWatcher, WatchedTransfer};
use super::market::{GasPrices, Market};
use super::sender::{SendOutcome, SendPermit, Sender, SenderParts, Terms};
use super::trace::{ChainStatus, Expected, has_transfer, status_on_chain};
use super::transaction::{Signer, Transaction, TransactionRequest};
use crate::chain::{Chain, ChainCheckError, Keys, NO_KEY, NetworkContext};
use crate::config::ChainPlan;
use crate::failures::Failures;
use crate::order::PaymentOrder;
use crate::reservations::Reservations;
use crate::scheme::{
    Attempt, ChainObserver, ChainTransfer, Offer, SchemeHandler, Support, check_fee, refused, unattributed,
    unknown,
};
use crate::shared_call::Recent;
use crate::store::{SettlementStore, Table, keep_outcome_until, store_down};

/// A payment that expires sooner would likely do so on its way, at our cost.
const MINING_SECONDS: u64 = 6;
/// What a balance's first change from zero adds, between a trial and the real thing.
const SPARE_GAS: u64 = 30_000;
/// What a transfer from a plain key takes, with room for a payee's first. Offers are priced by it.
const USUAL_GAS: u64 = 100_000;
/// A payer who left us less time than this is to blame if its payment expires on the way.
const FAIR_SECONDS: u64 = 30;
/// How long a trial, and the finding that a payer has no code, are taken to hold.
const TRIAL_MAX_AGE: Duration = Duration::from_secs(1);
const PLAIN_MAX_AGE: Duration = Duration::from_secs(30);

pub(crate) struct EvmChain {
    network: Arc<Network>,
    context: NetworkContext,
    market: Arc<Market>,
    watcher: FinalityWatcher,
    /// By transfer, the trials that have just passed.
    trials: Recent<Digest, (Call, u64)>,
    plain_payers: Recent<Address, ()>,
    /// What the last plain transfer took, if that was more than usual. Arbitrum counts its data fee as gas.
    usual_gas: AtomicU64,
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
    fee_budget: Option<Usd>,
}

impl<'a> Transfer<'a> {
    fn of(order: &'a PaymentOrder, asset: &Asset) -> Result<Self, Unavailable> {
        let SignedTransfer::Evm(authorization) = &order.signed else {
            return Err(Unavailable("the payment is not an EVM one".to_owned()));
        };
        let (id, keep_until) = (order.transfer_id(asset), keep_outcome_until(order));
        Ok(Self {
            id,
            authorization,
            since: order.verified_at,
            keep_until,
            is_payout: false,
            fee_budget: order.fee_budget,
        })
    }
}

impl EvmChain {
    pub async fn new(
        context: NetworkContext,
        plan: ChainPlan,
        keys: &Keys,
        tasks: &mut JoinSet<()>,
    ) -> Result<Self, String> {
        let (network, store) = (context.network.clone(), context.store.clone());
        let domain = network.evm_domain().ok_or("the network is not an EVM one")?;
        let node = Arc::new(RpcClient::new(&plan.rpc_urls)?);
        let (market, watcher) =
            (Arc::new(Market::new(node.clone())), FinalityWatcher::new(node.clone(), domain.token));
        let signer = |wallet: &Wallet| match wallet.key {
            Key::Evm(secret) => {
                Some(Signer { chain_id: domain.chain_id, address: address(wallet.address())?, secret })
            }
            _ => None,
        };
        let (mut sender, failures) = (None, Failures::default());
        if let Some(signer) = keys.submitter().and_then(signer) {
            let parts = SenderParts {
                context: context.clone(),
                node: node.clone(),
                market: market.clone(),
                plan: plan.clone(),
                failures: failures.clone(),
                pins: watcher.pins.clone(),
            };
            let (started, task) = Sender::start(signer, parts).await.map_err(|why| why.0)?;
            tasks.spawn(task);
            sender = Some(started);
        }
        let (offer, payout) = (keys.offer(&network), keys.payout.as_ref().and_then(signer));
        Ok(Self {
            network,
            context,
            market,
            watcher,
            trials: Recent::new(TRIAL_MAX_AGE),
            plain_payers: Recent::new(PLAIN_MAX_AGE),
            usual_gas: AtomicU64::new(USUAL_GAS),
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

    /// What gas costs now. Offers follow it, where we settle by ourselves.
    async fn prices(&self) -> Result<GasPrices, Unavailable> {
        let (prices, pricing) = (self.market.prices().await?, &self.context.pricing);
        if self.plan.key_file.is_some() {
            pricing.set_estimated_fee(pricing.fee_usd(prices.cost(self.usual_gas.load(Relaxed))));
        }
        Ok(prices)
    }

    /// The most that may be bid for each unit of gas. It refuses a transfer that does not cover its fee.
    async fn fee_cap(&self, transfer: &Transfer<'_>, gas: u64) -> Result<Option<u128>, VerifyError> {
        if self.plain_payers.get(&transfer.authorization.from).is_some() {
            self.usual_gas.store(gas.max(USUAL_GAS), Relaxed);
        }
        let (prices, pricing) = (self.prices().await?, &self.context.pricing);
        check_fee(pricing.fee_usd(prices.cost(gas)), transfer.fee_budget)?;
        let budget = transfer.fee_budget.and_then(|budget| pricing.fee_units(budget));
        Ok(budget.map(|wei| wei.saturating_sub(prices.data_fee) / u128::from(gas.max(1))))
    }

    /// Whether a transaction of this journal's, under any of its keys, has this hash.
    async fn is_ours(&self, transfer: Digest, hash: B256) -> Result<bool, Unavailable> {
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

    /// Tries the transfer without sending it. Returns its call, and the gas that it takes.
    async fn rehearse(&self, authorization: &Authorization) -> Result<(Call, u64), VerifyError> {
        let from = self.sender().await?.signer.address;
        let call = redeeming(&self.node, &self.domain, &self.plan.wallet_factories, authorization).await?;
        let (block, gas) =
            tokio::join!(self.market.head(), self.node.estimate_gas(from, call.to, &call.data));
        let now: u64 = block?.timestamp.to();
        let until = now.max(Timestamp::now().seconds()) + MINING_SECONDS;
        // The latest block of an idle chain is old, and a trial that passed shows that the next is late enough.
        authorization
            .check_time(if gas.is_ok() { until } else { now }, until)
            .map_err(VerifyError::refused)?;
        let max_gas = self.plan.max_gas;
        let reason = match gas {
            Ok(gas) if gas <= max_gas => return Ok((call, gas)),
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
        let (call, gas) = match self.trials.take(&id) {
            Some(trial) => trial,
            None => self.rehearse(authorization).await?,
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
    async fn resend_anothers(&self, id: Digest) -> Result<bool, Unavailable> {
        let ours = self.sender.as_ref().map(|sender| sender.signer.address);
        let open: Option<Transaction> = self.store.read(Table::OpenEvm, id).await?;
        let Some(open) = open.filter(|open| ours.is_none_or(|ours| ours != open.sender)) else {
            return Ok(false);
        };
        let _ = self.node.send(&open.raw).await;
        Ok(true)
    }

    async fn forget_landing(&self, id: Digest) -> Result<(), Unavailable> {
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

#[async_trait]
impl Chain for EvmChain {
    async fn probe(&self) -> Result<(), Unavailable> {
        self.check().await?;
        let Some(Sender { signer, .. }) = &self.sender else { return Ok(()) };
        let (prices, ether) = tokio::try_join!(self.prices(), self.node.ether(signer.address))?;
        // A node takes a transaction only if its key could pay for all of its gas at its highest bid.
        self.context.note_fee_key(signer.address, ether.saturating_to(), prices.cost(3 * USUAL_GAS));
        Ok(())
    }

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
        let transfer = Transfer::of(order, &self.network.asset)?;
        let trial = self.rehearse(transfer.authorization).await?;
        self.fee_cap(&transfer, trial.1).await?;
        self.trials.put(transfer.id, trial);
        Ok(())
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
