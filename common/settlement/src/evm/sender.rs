//! Gets calls mined from one key. One task owns the key's nonces: it signs in batches, journals each
//! transaction before it leaves, and sends, reprices and watches it until its nonce is used.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::{B256, U64, U256};
use futures_util::{StreamExt as _, stream};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::evm::rpc::{Block, Receipt, RpcClient};
use tollmesh_payments::rpc::RpcError;
use tollmesh_store::Edit;

use super::finality::Pins;
use super::market::{GasPrices, Market};
use super::transaction::{FeeBid, Signer, Transaction, TransactionRequest};
use crate::chain::NetworkContext;
use crate::config::ChainPlan;
use crate::failures::Failures;
use crate::reservations::Reservation;
use crate::store::{KEEP_OPEN, KEEP_UNTIL_FINAL, Table};

const OPEN_MAX: usize = 4096;
const POLL_MIN: Duration = Duration::from_millis(50);
const POLL_MAX: Duration = Duration::from_secs(1);
const RESEND_INTERVAL: Duration = Duration::from_secs(3);
/// How far one node behind a load balancer is taken to trail another.
const NODE_LAG: Duration = Duration::from_secs(5);
const CALLS_AT_ONCE: usize = 8;
/// With more transactions open than this, the chain's head is the one that all payments share.
const FEW_OPEN: usize = 2;
/// How long the key's nonce and its ether are taken to be what they were, beyond our own transactions.
const ACCOUNT_MAX_AGE: Duration = Duration::from_millis(500);
/// A mined transaction is kept this long, and checked this often, in case a reorganisation drops it.
const KEEP_MINED: Duration = Duration::from_secs(1800);
const MINED_POLL: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub(super) enum SendOutcome {
    /// With what it cost.
    Paid(B256, Amount),
    /// Mined in this block, without making the transfer.
    Failed(U64),
    /// Its nonce went to a transaction that we do not know.
    Displaced,
    NotSent(Unavailable),
}

/// What only the process that took a transaction on knows about it.
#[derive(Default)]
pub(super) struct Terms {
    pub _hold: Option<Reservation>,
    /// Its turn to be in flight, for a call that reserves nothing.
    pub _permits: Vec<tokio::sync::OwnedSemaphorePermit>,
    /// The most that may be bid for each unit of gas, if the payment does not cover `max_fee_gwei`.
    pub fee_cap: Option<u128>,
    /// A failure is its payer's fault only before this time on the chain, in seconds.
    pub blamed_until: u64,
}

enum Work {
    New(Box<(TransactionRequest, Terms)>),
    /// It was mined, and a reorganisation has dropped it.
    Dropped(Box<Transaction>),
}

/// What the sender's task shares with the rest of its chain.
pub(super) struct SenderParts {
    pub context: NetworkContext,
    pub node: Arc<RpcClient>,
    pub market: Arc<Market>,
    pub plan: ChainPlan,
    pub failures: Failures,
    pub pins: Pins,
}

type OutcomeChannels = Arc<Mutex<HashMap<Digest, watch::Sender<Option<SendOutcome>>>>>;

pub(super) struct SendPermit(watch::Receiver<Option<SendOutcome>>);

impl SendPermit {
    pub async fn outcome(mut self) -> Option<SendOutcome> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

pub(super) struct Sender {
    pub signer: Signer,
    /// As long as `outcomes` at most.
    queue: mpsc::UnboundedSender<Work>,
    outcomes: OutcomeChannels,
}

impl Sender {
    /// The future is the sender's task. It takes up what an earlier life left open.
    pub async fn start(
        signer: Signer,
        parts: SenderParts,
    ) -> Result<(Self, impl Future<Output = ()> + Send), Unavailable> {
        let mut left: Vec<Transaction> = parts.context.store.all(Table::OpenEvm).await?;
        left.retain(|transaction| {
            transaction.chain_id == signer.chain_id && signer.address == transaction.sender
        });
        let outcomes =
            left.iter().map(|transaction| (transaction.job.id, watch::Sender::new(None))).collect();
        let outcomes: OutcomeChannels = Arc::new(Mutex::new(outcomes));
        let open = left
            .into_iter()
            .map(|transaction| (transaction.nonce, Open::adopted(transaction, &parts.context)))
            .collect();
        let (queue, jobs) = mpsc::unbounded_channel();
        let driver = Driver {
            signer,
            parts,
            outcomes: outcomes.clone(),
            open,
            mined: BTreeMap::new(),
            last_used: None,
            account: None,
            watched: None,
        };
        Ok((Self { signer, queue, outcomes }, driver.run(jobs)))
    }

    /// `None` unless this job is under way.
    pub fn permit(&self, id: Digest) -> Option<SendPermit> {
        self.outcomes.lock().get(&id).map(|outcome| SendPermit(outcome.subscribe()))
    }

    pub fn submit(&self, job: TransactionRequest, terms: Terms) -> Result<SendPermit, Unavailable> {
        self.enqueue(job.id, Work::New(Box::new((job, terms))))
    }

    /// Takes up a transaction of this key again, under the nonce that it had.
    pub fn reopen(&self, transaction: Transaction) -> Result<(), Unavailable> {
        if self.signer.address == transaction.sender && self.permit(transaction.job.id).is_none() {
            self.enqueue(transaction.job.id, Work::Dropped(Box::new(transaction)))?;
        }
        Ok(())
    }

    fn enqueue(&self, id: Digest, work: Work) -> Result<SendPermit, Unavailable> {
        let mut outcomes = self.outcomes.lock();
        if outcomes.len() >= OPEN_MAX {
            return Err(Unavailable(format!("{OPEN_MAX} transactions are waiting for the chain already")));
        }
        self.queue.send(work).map_err(|_| Unavailable("the gateway is shutting down".to_owned()))?;
        Ok(SendPermit(outcomes.entry(id).or_default().subscribe()))
    }
}

struct Open {
    transaction: Transaction,
    sent_at: Option<Instant>,
    /// Since when its nonce has been used, with no receipt of ours to be found.
    missed_at: Option<Instant>,
    terms: Terms,
}

impl Open {
    fn new(transaction: Transaction, terms: Terms) -> Self {
        Self { transaction, sent_at: None, missed_at: None, terms }
    }

    /// For one whose terms are no longer known. What it had bid was within its budget.
    fn adopted(transaction: Transaction, context: &NetworkContext) -> Self {
        let fee_cap = context.pricing.fee_units(Usd::ZERO).map(|_| transaction.bid.max_fee);
        Self::new(transaction, Terms { fee_cap, ..Terms::default() })
    }
}

struct Driver {
    signer: Signer,
    parts: SenderParts,
    outcomes: OutcomeChannels,
    /// By nonce.
    open: BTreeMap<u64, Open>,
    /// By nonce, when each of our latest transactions was mined or sent again, and its bytes.
    mined: BTreeMap<u64, (Instant, Vec<u8>)>,
    /// The highest nonce that we saw mined, and when.
    last_used: Option<(u64, Instant)>,
    /// When the key's next nonce and its ether were asked for, and those.
    account: Option<(Instant, u64, U256)>,
    /// The last head that was looked at, and the key's count of transactions there.
    watched: Option<(B256, u64)>,
}

fn record(transaction: &Transaction) -> Edit {
    Table::OpenEvm.put(transaction.job.id, transaction, Timestamp::now() + KEEP_OPEN)
}

async fn find_receipt(node: Arc<RpcClient>, hashes: Vec<[u8; 32]>) -> Result<Option<Receipt>, Unavailable> {
    for hash in hashes.into_iter().rev() {
        if let Some(receipt) = node.receipt(hash.into()).await? {
            return Ok(Some(receipt));
        }
    }
    Ok(None)
}

impl Driver {
    async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Work>) {
        let mut pause = POLL_MIN;
        loop {
            let mut work = Vec::new();
            let wait = match (self.open.is_empty(), self.mined.is_empty()) {
                (true, true) => Duration::MAX,
                (true, false) => MINED_POLL,
                (false, _) => pause,
            };
            match timeout(wait, queue.recv_many(&mut work, OPEN_MAX)).await {
                Ok(0) => return,
                Ok(_) => {
                    self.admit(work).await;
                    pause = POLL_MIN;
                }
                Err(_) => pause = (pause * 2).min(POLL_MAX),
            }
            self.send().await;
            if let Err(error) = self.watch().await {
                tracing::debug!(%error, "open transactions could not be checked");
            }
        }
    }

    fn end(&self, id: Digest, outcome: SendOutcome) {
        if let Some(waiters) = self.outcomes.lock().remove(&id) {
            waiters.send_replace(Some(outcome));
        }
    }

    fn bid(&self, prices: GasPrices, fee_cap: Option<u128>) -> Result<FeeBid, Unavailable> {
        let most = self.parts.plan.max_fee_wei;
        FeeBid::market(prices.base_fee, prices.tip, fee_cap.map_or(most, |cap| cap.min(most))).ok_or_else(
            || {
                let limit = if prices.base_fee >= most { "max_fee_gwei" } else { "the payment covers" };
                Unavailable(format!("gas costs more than {limit}"))
            },
        )
    }

    async fn admit(&mut self, work: Vec<Work>) {
        let mut jobs = Vec::new();
        for work in work {
            match work {
                Work::New(job) => jobs.push(*job),
                Work::Dropped(transaction) if self.open.contains_key(&transaction.nonce) => {
                    self.end(transaction.job.id, SendOutcome::Displaced)
                }
                Work::Dropped(transaction) => drop(
                    self.open.insert(transaction.nonce, Open::adopted(*transaction, &self.parts.context)),
                ),
            }
        }
        let ids: Vec<_> = jobs.iter().map(|(job, _)| job.id).collect();
        if !jobs.is_empty()
            && let Err(why) = self.sign(jobs).await
        {
            tracing::warn!("no transaction could be sent: {why}");
            ids.into_iter().for_each(|id| self.end(id, SendOutcome::NotSent(why.clone())));
        }
    }

    /// The key's next nonce, and its ether.
    async fn account(&mut self) -> Result<(u64, U256), Unavailable> {
        if let Some((_, count, ether)) = self.account.filter(|(at, ..)| at.elapsed() < ACCOUNT_MAX_AGE) {
            return Ok((count, ether));
        }
        let (node, address) = (&self.parts.node, self.signer.address);
        let (count, ether) = tokio::try_join!(node.transaction_count(address, None), node.ether(address))?;
        self.account = Some((Instant::now(), count, ether));
        Ok((count, ether))
    }

    async fn sign(&mut self, jobs: Vec<(TransactionRequest, Terms)>) -> Result<(), Unavailable> {
        let (address, market) = (self.signer.address, self.parts.market.clone());
        let (prices, (count, ether)) = tokio::try_join!(market.prices(), self.account())?;
        let mut bids = Vec::new();
        for (job, terms) in jobs {
            match self.bid(prices, terms.fee_cap) {
                Ok(bid) => bids.push((job, terms, bid)),
                Err(why) => self.end(job.id, SendOutcome::NotSent(why)),
            }
        }
        let promised = self.open.values().map(|open| (open.transaction.job.gas, open.transaction.bid));
        let costs = promised.chain(bids.iter().map(|(job, _, bid)| (job.gas, *bid)));
        let needed: U256 = costs
            .map(|(gas, bid)| U256::from(gas) * U256::from(bid.max_fee) + U256::from(prices.data_fee))
            .sum();
        if ether < needed {
            self.account = None;
            self.parts.context.note_fee_key(address, ether.saturating_to(), needed.saturating_to());
            return Err(Unavailable(format!("the settler {address} has too little ether for gas")));
        }
        // Taking the lowest free nonces also fills any gap that a reorganisation left.
        let just_used = self.last_used.filter(|(_, at)| at.elapsed() < NODE_LAG);
        let first = count.max(just_used.map_or(0, |(nonce, _)| nonce + 1));
        let nonces = (first..).filter(|nonce| !self.open.contains_key(nonce));
        let signed = nonces.zip(bids).map(|(nonce, (job, terms, bid))| {
            (nonce, Open::new(self.signer.sign(job, nonce, bid, Vec::new()), terms))
        });
        let signed: Vec<_> = signed.collect();
        self.parts
            .context
            .store
            .write_ahead(signed.iter().map(|(_, open)| record(&open.transaction)).collect())
            .await?;
        self.open.extend(signed);
        Ok(())
    }

    async fn send(&mut self) {
        let mut sends = Vec::new();
        for open in self
            .open
            .values_mut()
            .filter(|open| open.sent_at.is_none_or(|at| at.elapsed() >= RESEND_INTERVAL))
        {
            let is_first = open.sent_at.replace(Instant::now()).is_none();
            let (node, raw, nonce) =
                (self.parts.node.clone(), open.transaction.raw.clone(), open.transaction.nonce);
            sends.push(async move { (nonce, is_first, node.send(&raw).await) });
        }
        let mut answers = stream::iter(sends).buffered(CALLS_AT_ONCE);
        // No answer proves anything, as an earlier copy may have got through. Only receipts do.
        while let Some((nonce, is_first, answer)) = answers.next().await {
            match answer {
                Err(RpcError::Rejected { message, .. }) if is_first => {
                    tracing::warn!(nonce, "the node did not take a transaction: {message}");
                }
                // Waiting for each of the rest to time out would hold up everything else.
                Err(RpcError::Down(_)) => break,
                _ => {}
            }
        }
    }

    async fn watch(&mut self) -> Result<(), Unavailable> {
        let SenderParts { node, market, plan, .. } = &self.parts;
        let head = match self.open.len() > FEW_OPEN && plan.confirmations == 1 {
            true => market.head().await?,
            false => node.confirmed_block(plan.confirmations).await?,
        };
        let count = match self.watched.filter(|(hash, _)| *hash == head.hash) {
            Some((_, count)) => count,
            None => node.transaction_count(self.signer.address, Some(head.number)).await?,
        };
        self.watched = Some((head.hash, count));
        let mut lookups = Vec::new();
        for (&nonce, open) in self.open.range(..count) {
            let lookup = find_receipt(node.clone(), open.transaction.hashes.clone());
            lookups.push(async move { (nonce, lookup.await) });
        }
        let mut receipts = stream::iter(lookups).buffered(CALLS_AT_ONCE);
        while let Some((nonce, receipt)) = receipts.next().await {
            self.conclude(nonce, receipt?, head);
        }
        self.resend_dropped(count).await;
        self.reprice(count).await
    }

    /// A reorganisation can leave a gap in the nonces that would hold up everything after it.
    async fn resend_dropped(&mut self, count: u64) {
        while self
            .mined
            .first_key_value()
            .is_some_and(|(_, (at, _))| at.elapsed() > KEEP_MINED || self.mined.len() > OPEN_MAX)
        {
            self.mined.pop_first();
        }
        for (nonce, (at, raw)) in self.mined.range_mut(count..) {
            if at.elapsed() >= NODE_LAG && !self.open.contains_key(nonce) {
                *at = Instant::now();
                if let Err(RpcError::Down(_)) = self.parts.node.send(raw).await {
                    break;
                }
            }
        }
    }

    fn conclude(&mut self, nonce: u64, receipt: Option<Receipt>, head: Block) {
        let Some(open) = self.open.get_mut(&nonce) else { return };
        let SenderParts { context, failures, pins, .. } = &self.parts;
        let TransactionRequest { id, expected, keep_until, .. } = open.transaction.job;
        let keep_sent = Timestamp::now() + KEEP_UNTIL_FINAL;
        let mut edits = vec![Table::OpenEvm.delete(id), Table::SentEvm.put(id, &open.transaction, keep_sent)];
        let (hash, fee) = receipt.as_ref().map_or_else(Default::default, |receipt| {
            (receipt.transaction_hash.to_string(), context.pricing.fee_amount(receipt.cost()))
        });
        let (outcome, unowned_fee) = match receipt {
            Some(receipt) if receipt.block_number > head.number => return,
            Some(receipt) if expected.is_in(&receipt) => {
                edits.extend([
                    Table::Landed.put(id, &hash, keep_until),
                    Table::Fees.put(id, &fee, keep_until),
                ]);
                pins.note(id, &receipt);
                failures.record_success(&expected.payer().to_string());
                // A transfer's fee is entered with its run or its payout.
                (
                    SendOutcome::Paid(receipt.transaction_hash, fee),
                    if expected.is_transfer() { Amount::ZERO } else { fee },
                )
            }
            Some(receipt) => {
                if head.timestamp < open.terms.blamed_until {
                    failures.record(expected.payer().to_string(), Timestamp::now());
                }
                (SendOutcome::Failed(receipt.block_number), fee)
            }
            None if open.missed_at.get_or_insert_with(Instant::now).elapsed() < NODE_LAG => return,
            None => (SendOutcome::Displaced, Amount::ZERO),
        };
        // Not waited for: if this write is lost, the next life finds the same receipt.
        drop(context.store.write_with_fee(edits, &context.network, &hash, unowned_fee));
        self.mined
            .extend(self.open.remove(&nonce).map(|open| (nonce, (Instant::now(), open.transaction.raw))));
        let highest = self
            .last_used
            .filter(|(_, at)| at.elapsed() < NODE_LAG)
            .map_or(nonce, |(last, _)| last.max(nonce));
        self.last_used = Some((highest, Instant::now()));
        self.end(id, outcome);
    }

    /// What all the open payments together can afford for each unit of gas. A payment that its own budget cannot
    /// get mined holds up those behind it, so it may use what they have to spare.
    fn pooled_fee_cap(&self) -> u128 {
        let caps = self
            .open
            .values()
            .filter_map(|open| Some((open.terms.fee_cap?, u128::from(open.transaction.job.gas))));
        let (wei, gas) = caps.fold((0u128, 0), |(wei, all_gas), (cap, gas)| {
            (wei.saturating_add(cap.saturating_mul(gas)), all_gas + gas)
        });
        wei.checked_div(gas).unwrap_or(0)
    }

    async fn reprice(&mut self, confirmed: u64) -> Result<(), Unavailable> {
        let SenderParts { context, node, market, plan, .. } = &self.parts;
        let now = Timestamp::now();
        let is_late = |open: &&Open| now.since(open.transaction.signed_at) >= plan.reprice_after;
        if !self.open.range(confirmed..).any(|(_, open)| is_late(&open)) {
            return Ok(());
        }
        let (prices, latest) = tokio::try_join!(market.prices(), node.block(None))?;
        let mined = node.transaction_count(self.signer.address, Some(latest.number)).await?;
        let (mut raised, pooled) = (Vec::new(), self.pooled_fee_cap());
        for Open { transaction: old, terms, .. } in
            self.open.range(mined..).map(|(_, open)| open).filter(is_late)
        {
            let cap = terms.fee_cap.map_or(plan.max_fee_wei, |cap| cap.max(pooled).min(plan.max_fee_wei));
            if let Some(bid) = self.bid(prices, Some(cap)).ok().and_then(|market| old.bid.raised(market, cap))
            {
                raised.push(self.signer.sign(old.job.clone(), old.nonce, bid, old.hashes.clone()));
            }
        }
        if raised.is_empty() {
            return Ok(());
        }
        tracing::info!(transactions = raised.len(), "raising the fees of transactions that are stuck");
        context.store.write_ahead(raised.iter().map(record).collect()).await?;
        for transaction in raised {
            if let Some(open) = self.open.get_mut(&transaction.nonce) {
                (open.transaction, open.sent_at) = (transaction, None);
            }
        }
        Ok(())
    }
}
