//! Tells when a payment's block is final, and when a reorganisation has dropped it.
//!
//! Each payment is pinned to one block's hash. A block's hash covers all the blocks before it, so while the last
//! head that we saw is still on the chain, no payment needs a call of its own.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::{Address, B256, U64};
use parking_lot::Mutex;
use tokio::time::Instant;
use tollmesh_core::digest::Digest;
use tollmesh_core::payment::Finality;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::evm::Authorization;
use tollmesh_payments::evm::rpc::{Block, Receipt, RpcClient};

use super::trace::{ChainStatus, Expected, status_on_chain};

/// Past this many, what has not been needed for [`FORGOTTEN_AFTER`] is dropped, and is asked for again if it is.
const REMEMBERED_MAX: usize = 200_000;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);

/// What one block shows of a payment.
#[derive(Clone, Copy)]
struct Pin {
    number: U64,
    hash: B256,
    /// The payment's transaction in this block, or why it can never land on a chain that has this block.
    transaction: Result<B256, &'static str>,
    used_at: Instant,
}

/// By transfer. The sender adds the receipts that it has, which saves asking for them again.
#[derive(Clone, Default)]
pub(super) struct Pins(Arc<Mutex<HashMap<Digest, Pin>>>);

impl Pins {
    pub fn note(&self, transfer: Digest, receipt: &Receipt) {
        self.put(transfer, receipt.block_number, receipt.block_hash, Ok(receipt.transaction_hash));
    }

    fn put(&self, transfer: Digest, number: U64, hash: B256, transaction: Result<B256, &'static str>) {
        let mut pins = self.0.lock();
        if pins.len() >= REMEMBERED_MAX {
            pins.retain(|_, pin| pin.used_at.elapsed() < FORGOTTEN_AFTER);
            if pins.len() >= REMEMBERED_MAX / 2 {
                pins.clear();
            }
        }
        pins.insert(transfer, Pin { number, hash, transaction, used_at: Instant::now() });
    }
}

pub(super) struct WatchedTransfer<'a> {
    pub id: Digest,
    pub authorization: &'a Authorization,
    pub since: Timestamp,
    /// Empty if a facilitator reported success and named none.
    pub transaction: &'a str,
}

pub(super) struct FinalityWatcher {
    node: Arc<RpcClient>,
    token: Address,
    pub pins: Pins,
    /// Hashes by number, all on the chain that ends in the last of them.
    chain: tokio::sync::Mutex<BTreeMap<U64, B256>>,
}

/// The chain as one round of checks sees it.
struct View<'a> {
    watcher: &'a FinalityWatcher,
    hashes: &'a mut BTreeMap<U64, B256>,
    head: Block,
    finalized: U64,
}

impl FinalityWatcher {
    pub fn new(node: Arc<RpcClient>, token: Address) -> Self {
        Self { node, token, pins: Pins::default(), chain: Default::default() }
    }

    pub async fn check(&self, transfers: &[WatchedTransfer<'_>]) -> Result<Vec<Finality>, Unavailable> {
        let mut hashes = self.chain.lock().await;
        // This comes first, so that every hash below is read from a chain on which that block was final already.
        let finalized = self.node.finalized().await?;
        let head = self.node.block(None).await?;
        if head.number < finalized {
            return Err(Unavailable("the chain's node is behind".to_owned()));
        }
        if let Some((&number, &hash)) = hashes.last_key_value() {
            let now =
                if number == head.number { Some(head.hash) } else { self.node.block_hash(number).await? };
            if now != Some(hash) || number > head.number || hashes.len() > REMEMBERED_MAX {
                hashes.clear();
            }
        }
        hashes.insert(head.number, head.hash);
        let (mut view, mut found) =
            (View { watcher: self, hashes: &mut hashes, head, finalized }, Vec::new());
        for transfer in transfers {
            found.push(view.check(transfer).await.unwrap_or_else(|why| {
                tracing::debug!("a payment could not be checked for finality: {why}");
                Finality::Pending
            }));
        }
        Ok(found)
    }
}

impl View<'_> {
    async fn check(&mut self, transfer: &WatchedTransfer<'_>) -> Result<Finality, Unavailable> {
        if let Some(finality) = self.by_pin(transfer).await? {
            return Ok(finality);
        }
        let FinalityWatcher { node, token, pins, .. } = self.watcher;
        let receipt = match transfer.transaction.parse() {
            Ok(hash) => node
                .receipt(hash)
                .await?
                .filter(|receipt| Expected::of(*token, transfer.authorization).is_in(receipt)),
            Err(_) => None,
        };
        let void = |reason| pins.put(transfer.id, self.head.number, self.head.hash, Err(reason));
        match receipt {
            Some(receipt) => pins.note(transfer.id, &receipt),
            None => match status_on_chain(node, *token, transfer.authorization, transfer.since, self.head)
                .await?
            {
                ChainStatus::Paid(receipt) if transfer.transaction.is_empty() => {
                    pins.note(transfer.id, &receipt)
                }
                // Settling it again finds out whose that other transaction is.
                ChainStatus::Unused | ChainStatus::Paid(_) => return Ok(Finality::Dropped),
                ChainStatus::Expired => void("it expired before it could land again"),
                ChainStatus::SpentElsewhere => void("its nonce was spent on something else"),
                ChainStatus::Untraced => {}
            },
        }
        // A node that lags has none of our blocks yet. It can delay an answer, and can never give a final one.
        Ok(self.by_pin(transfer).await?.unwrap_or(Finality::Pending))
    }

    /// `None` unless the transfer is pinned to a block that is on the chain.
    async fn by_pin(&mut self, watched: &WatchedTransfer<'_>) -> Result<Option<Finality>, Unavailable> {
        let (pins, transfer) = (&self.watcher.pins.0, watched.id);
        let Some(pin) = pins.lock().get(&transfer).copied().filter(|pin| pin.number <= self.head.number)
        else {
            return Ok(None);
        };
        if !self.hashes.contains_key(&pin.number) {
            self.hashes
                .extend(self.watcher.node.block_hash(pin.number).await?.map(|hash| (pin.number, hash)));
        }
        if self.hashes.get(&pin.number) != Some(&pin.hash) {
            pins.lock().remove(&transfer);
            return Ok(None);
        }
        // It has landed again in another transaction, which settling it again puts on record.
        if pin
            .transaction
            .is_ok_and(|hash| watched.transaction.parse().is_ok_and(|known: B256| known != hash))
        {
            return Ok(Some(Finality::Dropped));
        }
        if pin.number > self.finalized {
            pins.lock().entry(transfer).and_modify(|pin| pin.used_at = Instant::now());
            return Ok(Some(Finality::Pending));
        }
        Ok(Some(
            pin.transaction
                .map_or_else(|reason| Finality::Void { reason: reason.to_owned() }, |_| Finality::Final),
        ))
    }
}
