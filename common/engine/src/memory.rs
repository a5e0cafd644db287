//! The memory, and the temporary files, of all requests and replies that are being worked on.
//!
//! Large replies share only the first half of the memory, and unpaid work the first three quarters, so there is always
//! room left to begin a paid request. A reply that finds no room is spooled to disk, and so never keeps its upstream
//! waiting.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tollmesh_core::limits::Limits;
use tollmesh_core::shares::{
    CallerId, Eviction, FairQueue, LimitReached, Permit, Priority, SharedLimit, Turn, share_of,
};

/// A reply up to this size may use all of the memory, and is written to its caller in one piece.
pub const SMALL_REPLY_BYTES: usize = 128 * 1024;
/// What a run takes before its reply begins, for its task, its connection and a small request.
const RUN_BYTES: u64 = 32 * 1024;
/// A payer with this many replies in line to be decoded is seconds behind. More of its work would only wait longer.
const DECODER_LINE_MAX: usize = 512;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct MemoryBudget {
    pub memory: Arc<SharedLimit>,
    pub spool: Arc<SharedLimit>,
    pub(super) spool_folder: PathBuf,
    /// One whole reply at a time is worked on outside the budget, so that even the largest has its turn.
    overdraft: Arc<Semaphore>,
    /// Held while a reply that is on its way out is written to disk.
    pub(super) spooling: Mutex<()>,
    /// A decoder's window can take 16 MiB, which is not counted. So replies that prove long are decoded in turns.
    decoders: FairQueue,
}

impl MemoryBudget {
    pub fn new(limits: &Limits, spool_folder: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            memory: SharedLimit::new("limits.in_flight_size", limits.in_flight_size),
            spool: SharedLimit::new("limits.spool_size", limits.spool_size),
            spool_folder,
            overdraft: Arc::new(Semaphore::new(1)),
            spooling: Mutex::default(),
            decoders: FairQueue::new(2),
        })
    }

    pub fn resize(&self, limits: &Limits) {
        self.memory.resize(limits.in_flight_size);
        self.spool.resize(limits.spool_size);
    }

    pub fn permit(self: &Arc<Self>, caller: CallerId) -> MemoryPermit {
        MemoryPermit {
            budget: self.clone(),
            permit: self.memory.permit(caller),
            overdraft: None,
            is_paid: false,
            received: Received::default(),
        }
    }

    /// How much all callers together may hold, once a reply of this size has been added.
    pub(super) fn ceiling_for(&self, reply_size: usize) -> u64 {
        if reply_size <= SMALL_REPLY_BYTES { self.memory.size() } else { self.memory.size() / 2 }
    }
}

/// One request's part of the budget, which is given back when it is dropped.
pub struct MemoryPermit {
    pub(super) budget: Arc<MemoryBudget>,
    permit: Permit,
    overdraft: Option<OwnedSemaphorePermit>,
    pub(super) is_paid: bool,
    pub received: Received,
}

/// How many bytes of bodies have arrived for a request, whether or not they were kept.
#[derive(Clone, Copy, Default)]
pub struct Received {
    pub in_redirects: u64,
    /// As it came or decompressed, whichever is more.
    pub in_last_reply: u64,
}

impl Received {
    pub fn total(self) -> u64 {
        self.in_redirects + self.in_last_reply
    }

    pub fn follow_redirect(&mut self) {
        *self = Self { in_redirects: self.total(), in_last_reply: 0 };
    }
}

impl MemoryPermit {
    pub fn caller(&self) -> CallerId {
        self.permit.caller()
    }

    pub fn size(&self) -> u64 {
        self.permit.held()
    }

    /// For a request that is not paid for yet.
    pub fn take(&mut self, bytes: usize) -> Result<(), LimitReached> {
        self.permit.grow(bytes as u64, Priority::Unpaid)
    }

    /// Until it is admitted, other work may take its place whenever it is not busy.
    pub fn make_evictable(&mut self) -> Arc<Eviction> {
        self.permit.make_evictable()
    }

    /// Lets other work take its place while its request waits unpaid. The future ends if that happens.
    pub fn give_way(&mut self) -> impl Future<Output = LimitReached> + use<> {
        let (eviction, key) = ((self.size() > 0).then(|| self.make_evictable()), self.budget.memory.key());
        eviction.iter().for_each(|eviction| eviction.set_busy(false));
        async move {
            match eviction {
                Some(eviction) => eviction.displaced().await,
                None => std::future::pending().await,
            }
            LimitReached { key, is_own_share: false }
        }
    }

    /// Admits a paid request, with `bytes` more, to its payer's share. From then on its reply is always taken.
    pub fn admit(&mut self, payer: CallerId, bytes: usize) -> Result<(), LimitReached> {
        self.budget.spool.check_room(payer, Priority::High)?;
        // A node takes all its jobs as one caller, and `max_jobs` bounds its line.
        let is_one_payers_new_call = !self.is_paid && payer != CallerId::MANY;
        if is_one_payers_new_call && self.budget.decoders.length_for(payer) >= DECODER_LINE_MAX {
            return Err(self.budget.memory.reached(true));
        }
        let overhead = if self.is_paid { 0 } else { RUN_BYTES };
        self.permit.transfer(payer, overhead + bytes as u64, Priority::High)?;
        self.is_paid = true;
        Ok(())
    }

    /// Admits a request that never will be paid for.
    pub(super) fn admit_free(&mut self) -> Result<(), LimitReached> {
        self.permit.transfer(self.caller(), RUN_BYTES, Priority::Unpaid)
    }

    /// The right to decode a long reply.
    pub async fn turn_to_decode(&self) -> Turn {
        self.budget.decoders.wait(self.caller()).await
    }

    /// Whether it holds the overdraft, for which other replies may be waiting.
    pub fn is_overdrawn(&self) -> bool {
        self.overdraft.is_some()
    }

    /// Gives back what was taken since it had this size.
    pub fn shrink_to(&mut self, size: u64) {
        self.permit.shrink_to(size);
        self.overdraft = None;
    }

    /// Takes `bytes` for a reply that then has `reply_size`, if there is room now.
    pub fn try_hold(&mut self, bytes: usize, reply_size: usize) -> bool {
        let ceiling = self.budget.ceiling_for(reply_size);
        let ceiling = if self.is_paid { ceiling } else { ceiling.min(share_of(self.budget.memory.size())) };
        self.overdraft.is_some() || self.permit.try_grow(bytes as u64, ceiling)
    }

    /// The same, but it waits for room or for the overdraft. No deadline may run meanwhile.
    pub(super) async fn hold(&mut self, bytes: usize, reply_size: usize) {
        if self.try_hold(bytes, reply_size) {
            return;
        }
        let budget = self.budget.clone();
        let overdraft = async {
            let turn = budget.overdraft.clone().acquire_owned().await;
            // The reply that had the overdraft before may still be in memory, on its way to disk.
            drop(budget.spooling.lock().await);
            turn.ok()
        };
        let room = async {
            while !self.try_hold(bytes, reply_size) {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            None
        };
        self.overdraft = tokio::select! {
            turn = overdraft => turn,
            none = room => none,
        };
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_payer_whose_replies_wait_to_be_decoded_is_refused_more_and_no_other_is() {
        let budget = MemoryBudget::new(&Limits::default(), PathBuf::new());
        let admit = |payer| {
            let mut permit = budget.permit(CallerId::MANY);
            permit.admit(payer, 0).map(|()| permit)
        };
        let [greedy, other] = ["greedy", "other"].map(CallerId::of);
        let payers = [CallerId::MANY, greedy].into_iter().flat_map(|payer| [payer; DECODER_LINE_MAX]);
        let permits: Vec<_> = payers.map(|payer| admit(payer).unwrap()).collect();
        let mut line: Vec<_> = permits.iter().map(|permit| Box::pin(permit.turn_to_decode())).collect();
        let _turns: Vec<_> = line.iter_mut().filter_map(FutureExt::now_or_never).collect();
        assert!(admit(greedy).is_err_and(|limit| limit.is_own_share));
        assert!(admit(other).is_ok() && admit(CallerId::MANY).is_ok());
        line.pop();
        assert!(admit(greedy).is_ok());
    }
}
