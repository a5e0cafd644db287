//! The line for a free `select` from a large stored reply, which takes a pass over all of it.
//!
//! Whoever waits keeps its reply in memory, whether or not the cache still has it. So the reply counts as unpaid work in
//! `limits.in_flight_size`, once for all who wait for it, and gives way as such.

use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, poll_immediate};
use parking_lot::Mutex;
use tollmesh_core::digest::FastMap;
use tollmesh_core::reply::Reply;
use tollmesh_core::shares::{CallerId, FairQueue, LimitReached, Permit, Priority, SharedLimit, Turn};

const SCANS_AT_ONCE: usize = 2;

pub(crate) struct SelectQueue {
    scans: FairQueue,
    memory: Arc<SharedLimit>,
    /// By the reply's address, which cannot be used again while somebody waits with it.
    waiting: Mutex<FastMap<usize, Weak<CountedReply>>>,
}

struct CountedReply {
    displaced: Shared<BoxFuture<'static, ()>>,
    _permit: Permit,
}

impl SelectQueue {
    pub fn new(memory: Arc<SharedLimit>) -> Self {
        Self { scans: FairQueue::new(SCANS_AT_ONCE), memory, waiting: Mutex::default() }
    }

    pub async fn wait(&self, reply: &Arc<Reply>, caller: CallerId) -> Result<Turn, LimitReached> {
        let mut waiting = Box::pin(self.scans.wait(caller));
        if let Some(turn) = poll_immediate(&mut waiting).await {
            return Ok(turn);
        }
        let counted = self.count(reply, caller)?;
        tokio::select! {
            biased;
            turn = waiting => Ok(turn),
            () = counted.displaced.clone() => Err(LimitReached { key: self.memory.key(), is_own_share: false }),
        }
    }

    fn count(&self, reply: &Arc<Reply>, caller: CallerId) -> Result<Arc<CountedReply>, LimitReached> {
        let (address, mut waiting) = (Arc::as_ptr(reply).addr(), self.waiting.lock());
        if let Some(counted) = waiting.get(&address).and_then(Weak::upgrade) {
            return Ok(counted);
        }
        let mut permit = self.memory.permit(caller);
        permit.grow(reply.size() as u64, Priority::Unpaid)?;
        let eviction = permit.make_evictable();
        let displaced = async move { eviction.displaced().await }.boxed().shared();
        let counted = Arc::new(CountedReply { displaced, _permit: permit });
        // Those who have left are cleared whenever the map would grow.
        if waiting.len() == waiting.capacity() {
            waiting.retain(|_, counted| counted.strong_count() > 0);
        }
        waiting.insert(address, Arc::downgrade(&counted));
        Ok(counted)
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::key::RequestKey;
    use tollmesh_core::reply::{Answer, Freshness, Outcome, StoredReply};
    use tollmesh_core::run::{RequestOrder, RunId, Service};
    use tollmesh_core::time::Timestamp;

    use super::*;

    const SIZE: u64 = 100_000;

    fn reply() -> Arc<Reply> {
        let body = format!("[{}]", "1".repeat(SIZE as usize)).into();
        let answer = Answer { status: 200, reason: None, headers: Default::default(), body };
        let outcome = Outcome::Answered { answer, node: None };
        let key = RequestKey(tollmesh_core::digest::Digest([0; 32]));
        let order = RequestOrder { key, content: None, ttl_millis: 0, safe: true, service: Service::Proxy };
        let freshness = Freshness::of(&outcome, &order, Timestamp::default());
        Arc::new(Reply::new(StoredReply { run: RunId(1), freshness, content: None, outcome }))
    }

    #[test]
    fn one_callers_line_delays_no_other_and_its_replies_are_counted_once_and_give_way() {
        let replies = [(); 4].map(|()| reply());
        let size = replies[0].size() as u64;
        let memory = SharedLimit::new("memory", 4 * size);
        let (queue, [greedy, other]) = (SelectQueue::new(memory.clone()), [1, 2].map(CallerId::of));
        let _running = queue.wait(&replies[0], greedy).now_or_never().unwrap().unwrap();
        let mut line: Vec<_> = (0..99).map(|n| Box::pin(queue.wait(&replies[n % 3], greedy))).collect();
        assert!(line.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        assert_eq!(memory.used(), 3 * size);
        assert!(queue.wait(&replies[3], greedy).now_or_never().unwrap().is_err());
        assert!(queue.wait(&replies[3], other).now_or_never().unwrap().is_ok());

        memory.permit(other).grow(2 * size, Priority::High).unwrap();
        assert_eq!(line.iter_mut().filter_map(FutureExt::now_or_never).filter(Result::is_err).count(), 33);
    }
}
