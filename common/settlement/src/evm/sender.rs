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
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::evm::rpc::{Receipt, RpcClient};
use tollmesh_payments::rpc::RpcError;
use tollmesh_store::Edit;

use super::transaction::{FeeBid, Signer, Transaction, TransactionRequest};
use crate::config::ChainPlan;
use crate::failures::Failures;
use crate::reservations::Reservation;
use crate::store::{KEEP_OPEN, SettlementStore, Table, store_down};

const OPEN_MAX: usize = 4096;
const POLL_MIN: Duration = Duration::from_millis(50);
const POLL_MAX: Duration = Duration::from_secs(1);
const RESEND_INTERVAL: Duration = Duration::from_secs(3);
/// How far one node behind a load balancer is taken to trail another.
const NODE_LAG: Duration = Duration::from_secs(5);
const CALLS_AT_ONCE: usize = 8;

#[derive(Clone)]
pub(super) enum SendOutcome {
    Paid(B256),
    /// Mined in this block, without making the transfer.
    Failed(U64),
    /// Its nonce went to a transaction that we do not know.
    Displaced,
    NotSent(Unavailable),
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
    queue: mpsc::UnboundedSender<(TransactionRequest, Reservation)>,
    outcomes: OutcomeChannels,
}

impl Sender {
    /// The future is the sender's task. It takes up what an earlier life left open.
    pub async fn start(
        signer: Signer,
        node: Arc<RpcClient>,
        store: SettlementStore,
        plan: ChainPlan,
        failures: Failures,
    ) -> Result<(Self, impl Future<Output = ()> + Send), Unavailable> {
        let mut left: Vec<Transaction> = store.all(Table::OpenEvm).await?;
        left.retain(|transaction| {
            transaction.chain_id == signer.chain_id && signer.address == transaction.sender
        });
        let outcomes =
            left.iter().map(|transaction| (transaction.job.id, watch::Sender::new(None))).collect();
        let outcomes: OutcomeChannels = Arc::new(Mutex::new(outcomes));
        let open =
            left.into_iter().map(|transaction| (transaction.nonce, Open::new(transaction, None))).collect();
        let (queue, jobs) = mpsc::unbounded_channel();
        let driver =
            Driver { signer, node, store, plan, failures, outcomes: outcomes.clone(), open, last_used: None };
        Ok((Self { signer, queue, outcomes }, driver.run(jobs)))
    }

    /// `None` unless this job is under way.
    pub fn permit(&self, id: Digest) -> Option<SendPermit> {
        self.outcomes.lock().get(&id).map(|outcome| SendPermit(outcome.subscribe()))
    }

    pub fn submit(&self, job: TransactionRequest, hold: Reservation) -> Result<SendPermit, Unavailable> {
        let mut outcomes = self.outcomes.lock();
        if outcomes.len() >= OPEN_MAX {
            return Err(Unavailable(format!("{OPEN_MAX} transactions are waiting for the chain already")));
        }
        let id = job.id;
        self.queue.send((job, hold)).map_err(|_| Unavailable("the gateway is shutting down".to_owned()))?;
        Ok(SendPermit(outcomes.entry(id).or_default().subscribe()))
    }
}

struct Open {
    transaction: Transaction,
    sent_at: Option<Instant>,
    /// Since when its nonce has been used, with no receipt of ours to be found.
    missed_at: Option<Instant>,
    _hold: Option<Reservation>,
}

impl Open {
    fn new(transaction: Transaction, hold: Option<Reservation>) -> Self {
        Self { transaction, sent_at: None, missed_at: None, _hold: hold }
    }
}

struct Driver {
    signer: Signer,
    node: Arc<RpcClient>,
    store: SettlementStore,
    plan: ChainPlan,
    failures: Failures,
    outcomes: OutcomeChannels,
    /// By nonce.
    open: BTreeMap<u64, Open>,
    /// The highest nonce that we saw mined, and when.
    last_used: Option<(u64, Instant)>,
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
    async fn run(mut self, mut queue: mpsc::UnboundedReceiver<(TransactionRequest, Reservation)>) {
        let mut pause = POLL_MIN;
        loop {
            let mut jobs = Vec::new();
            let wait = if self.open.is_empty() { Duration::MAX } else { pause };
            match timeout(wait, queue.recv_many(&mut jobs, OPEN_MAX)).await {
                Ok(0) => return,
                Ok(_) => {
                    self.admit(jobs).await;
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

    async fn market(&self) -> Result<FeeBid, Unavailable> {
        let (block, tip) = tokio::try_join!(self.node.block(None), self.node.tip())?;
        FeeBid::market(block.base_fee_per_gas.unwrap_or_default().to(), tip, self.plan.max_fee_wei)
            .ok_or_else(|| Unavailable("gas costs more than max_fee_gwei".to_owned()))
    }

    async fn admit(&mut self, jobs: Vec<(TransactionRequest, Reservation)>) {
        let ids: Vec<_> = jobs.iter().map(|(job, _)| job.id).collect();
        if let Err(why) = self.sign(jobs).await {
            tracing::warn!("no transaction could be sent: {why}");
            ids.into_iter().for_each(|id| self.end(id, SendOutcome::NotSent(why.clone())));
        }
    }

    async fn sign(&mut self, jobs: Vec<(TransactionRequest, Reservation)>) -> Result<(), Unavailable> {
        let address = self.signer.address;
        let (bid, count, ether) = tokio::try_join!(
            self.market(),
            self.node.transaction_count(address, None),
            self.node.ether(address)
        )?;
        let promised = self.open.values().map(|open| (open.transaction.job.gas, open.transaction.bid));
        let costs = promised.chain(jobs.iter().map(|(job, _)| (job.gas, bid)));
        if ether < costs.map(|(gas, bid)| U256::from(gas) * U256::from(bid.max_fee)).sum::<U256>() {
            return Err(Unavailable(format!("the settler {address} has too little ether for gas")));
        }
        // Taking the lowest free nonces also fills any gap that a reorganisation left.
        let just_used = self.last_used.filter(|(_, at)| at.elapsed() < NODE_LAG);
        let first = count.max(just_used.map_or(0, |(nonce, _)| nonce + 1));
        let nonces = (first..).filter(|nonce| !self.open.contains_key(nonce));
        let signed = nonces.zip(jobs).map(|(nonce, (job, hold))| {
            (nonce, Open::new(self.signer.sign(job, nonce, bid, Vec::new()), Some(hold)))
        });
        let signed: Vec<_> = signed.collect();
        self.store
            .write(signed.iter().map(|(_, open)| record(&open.transaction)).collect())
            .await
            .map_err(store_down)?;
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
                (self.node.clone(), open.transaction.raw.clone(), open.transaction.nonce);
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
        if self.open.is_empty() {
            return Ok(());
        }
        let head = self.node.confirmed_block(self.plan.confirmations).await?.number;
        let count = self.node.transaction_count(self.signer.address, Some(head)).await?;
        let mut lookups = Vec::new();
        for (&nonce, open) in self.open.range(..count) {
            let lookup = find_receipt(self.node.clone(), open.transaction.hashes.clone());
            lookups.push(async move { (nonce, lookup.await) });
        }
        let mut receipts = stream::iter(lookups).buffered(CALLS_AT_ONCE);
        while let Some((nonce, receipt)) = receipts.next().await {
            self.conclude(nonce, receipt?, head);
        }
        self.reprice(count).await
    }

    fn conclude(&mut self, nonce: u64, receipt: Option<Receipt>, head: U64) {
        let Some(open) = self.open.get_mut(&nonce) else { return };
        let TransactionRequest { id, expected, keep_until, .. } = open.transaction.job;
        let mut edits = vec![Table::OpenEvm.delete(id)];
        let outcome = match receipt {
            Some(receipt) if receipt.block_number > head => return,
            Some(receipt) if expected.is_in(&receipt) => {
                edits.push(Table::Landed.put(id, &receipt.transaction_hash.to_string(), keep_until));
                SendOutcome::Paid(receipt.transaction_hash)
            }
            Some(receipt) => {
                self.failures.record(expected.payer().to_string(), Timestamp::now());
                SendOutcome::Failed(receipt.block_number)
            }
            None if open.missed_at.get_or_insert_with(Instant::now).elapsed() < NODE_LAG => return,
            None => SendOutcome::Displaced,
        };
        // Not waited for: if this write is lost, the next life finds the same receipt.
        drop(self.store.write(edits));
        self.open.remove(&nonce);
        let highest = self
            .last_used
            .filter(|(_, at)| at.elapsed() < NODE_LAG)
            .map_or(nonce, |(last, _)| last.max(nonce));
        self.last_used = Some((highest, Instant::now()));
        self.end(id, outcome);
    }

    async fn reprice(&mut self, confirmed: u64) -> Result<(), Unavailable> {
        let (now, reprice_after) = (Timestamp::now(), self.plan.reprice_after);
        let is_late = |open: &&Open| now.since(open.transaction.signed_at) >= reprice_after;
        if !self.open.range(confirmed..).any(|(_, open)| is_late(&open)) {
            return Ok(());
        }
        let (market, latest) = tokio::try_join!(self.market(), self.node.block(None))?;
        let mined = self.node.transaction_count(self.signer.address, Some(latest.number)).await?;
        let mut raised = Vec::new();
        for Open { transaction: old, .. } in self.open.range(mined..).map(|(_, open)| open).filter(is_late) {
            if let Some(bid) = old.bid.raised(market, self.plan.max_fee_wei) {
                raised.push(self.signer.sign(old.job.clone(), old.nonce, bid, old.hashes.clone()));
            }
        }
        if raised.is_empty() {
            return Ok(());
        }
        tracing::info!(transactions = raised.len(), "raising the fees of transactions that are stuck");
        self.store.write(raised.iter().map(record).collect()).await.map_err(store_down)?;
        for transaction in raised {
            if let Some(open) = self.open.get_mut(&transaction.nonce) {
                (open.transaction, open.sent_at) = (transaction, None);
            }
        }
        Ok(())
    }
}
