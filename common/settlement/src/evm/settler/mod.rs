//! Verifies and settles on an EVM chain. The token itself rules out a second transfer, whatever is sent again.

mod calls;
mod observer;
mod payouts;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use alloy::primitives::{Address, U256};
use async_trait::async_trait;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::{Asset, Refusal, RefusalKind, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::contracts::Token;
use tollmesh_payments::evm::rpc::RpcClient;
use tollmesh_payments::evm::{Authorization, Domain, address};
use tollmesh_payments::network::Network;
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::wallet::{Key, Wallet};

use super::call::{Call, redeeming};
use super::checks;
use super::finality::FinalityWatcher;
use super::market::{GasPrices, Market};
use super::sender::{Sender, SenderParts};
use super::transaction::{Signer, Transaction};
use crate::chain::{Chain, ChainCheckError, Keys, NO_KEY, NetworkContext};
use crate::config::ChainPlan;
use crate::failures::Failures;
use crate::order::PaymentOrder;
use crate::reservations::Reservations;
use crate::scheme::{Attempt, ChainObserver, Offer, SchemeHandler, Support, check_fee, unknown};
use crate::shared_call::Recent;
use crate::store::{SettlementStore, Table, keep_outcome_until};

pub(crate) use self::calls::ContractCall;

/// A payment that expires sooner would likely do so on its way, at our cost.
const MINING_SECONDS: u64 = 6;
/// The same for Ethereum and Sepolia: three of their slots, since one may be missed.
const SLOW_MINING_SECONDS: u64 = 36;
const SLOW_CHAINS: [u64; 2] = [1, 11_155_111];
/// What a balance's first change from zero adds, between a simulation and the real thing.
const SPARE_GAS: u64 = 30_000;
/// What a transfer from a plain key takes, with room for a payee's first. Offers are priced by it.
const USUAL_GAS: u64 = 100_000;
/// How long a simulation, and the finding that a payer has no code, are taken to hold.
const SIMULATION_MAX_AGE: Duration = Duration::from_secs(1);
const PLAIN_MAX_AGE: Duration = Duration::from_secs(30);

pub(crate) struct EvmChain {
    network: Arc<Network>,
    context: NetworkContext,
    market: Arc<Market>,
    watcher: FinalityWatcher,
    /// By transfer, the simulations that have just passed.
    simulations: Recent<Digest, (Call, u64)>,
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
            simulations: Recent::new(SIMULATION_MAX_AGE),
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
        let (payer, usual) = (transfer.authorization.from, gas.max(USUAL_GAS));
        // A payer may have been given code since it was found plain, and must not raise everyone's fee with that.
        if self.plain_payers.get(&payer).is_some()
            && (usual <= self.usual_gas.load(Relaxed) || !self.node.has_code(payer).await?)
        {
            self.usual_gas.store(usual, Relaxed);
        }
        let (prices, pricing) = (self.prices().await?, &self.context.pricing);
        check_fee(pricing.fee_usd(prices.cost(gas)), transfer.fee_budget)?;
        let budget = transfer.fee_budget.and_then(|budget| pricing.fee_units(budget));
        Ok(budget.map(|wei| wei.saturating_sub(prices.data_fee) / u128::from(gas.max(1))))
    }

    /// Tries the transfer without sending it. Returns its call, and the gas that it takes.
    async fn simulate(&self, authorization: &Authorization) -> Result<(Call, u64), VerifyError> {
        let from = self.sender().await?.signer.address;
        let call = redeeming(&self.node, &self.domain, &self.plan.wallet_factories, authorization).await?;
        let (block, gas) =
            tokio::join!(self.market.head(), self.node.estimate_gas(from, call.to, &call.data));
        let now: u64 = block?.timestamp.to();
        let start = now.max(Timestamp::now().seconds());
        let is_slow = SLOW_CHAINS.contains(&self.domain.chain_id);
        let until = start + if is_slow { SLOW_MINING_SECONDS } else { MINING_SECONDS };
        // The latest block of an idle chain is old, and a simulation that passed shows that the next is late enough.
        authorization
            .check_time(if gas.is_ok() { start + MINING_SECONDS } else { now }, until)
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
        let simulation = self.simulate(transfer.authorization).await?;
        self.fee_cap(&transfer, simulation.1).await?;
        self.simulations.put(transfer.id, simulation);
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
