//! A queue for work of which only a little may run at once, and whose callers can wait.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::caller::CallerId;
use super::table::share_of;
use crate::digest::FastMap;

/// Only a share of one caller's work is running or in the common line. The rest waits behind that caller's own, so
/// however much one caller sends, it delays nobody else.
///
/// Whoever waits must bound the time, and count what it holds meanwhile.
pub struct FairQueue {
    share: usize,
    running: Arc<Semaphore>,
    /// Each exists only while its caller has work running or waiting.
    shares: Mutex<FastMap<CallerId, Weak<Semaphore>>>,
}

/// The right to run, which passes to the next in line when this is dropped.
#[must_use]
pub struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
}

impl FairQueue {
    /// `size` is how much may run at once.
    pub fn new(size: usize) -> Self {
        let share = share_of(size as u64) as usize;
        Self { share, running: Arc::new(Semaphore::new(size)), shares: Mutex::default() }
    }

    pub async fn wait(&self, caller: CallerId) -> Turn {
        let acquire = async |turns: Arc<Semaphore>| turns.acquire_owned().await.expect("it is never closed");
        Turn { _permits: [acquire(self.share_for(caller)).await, acquire(self.running.clone()).await] }
    }

    /// How much of the caller's work is running or waiting.
    pub fn length_for(&self, caller: CallerId) -> usize {
        self.shares.lock().get(&caller).map_or(0, Weak::strong_count)
    }

    fn share_for(&self, caller: CallerId) -> Arc<Semaphore> {
        let mut shares = self.shares.lock();
        if let Some(share) = shares.get(&caller).and_then(Weak::upgrade) {
            return share;
        }
        // Callers who have left are cleared whenever the map would grow.
        if shares.len() == shares.capacity() {
            shares.retain(|_, share| share.strong_count() > 0);
        }
        let size = if caller == CallerId::MANY { Semaphore::MAX_PERMITS } else { self.share };
        let share = Arc::new(Semaphore::new(size));
        shares.insert(caller, Arc::downgrade(&share));
        share
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_caller_with_a_long_line_delays_only_itself() {
        let (queue, [greedy, second, third]) = (FairQueue::new(4), [1, 2, 3].map(CallerId::of));
        let mut line: Vec<_> = (0..100).map(|_| Box::pin(queue.wait(greedy))).collect();
        let mut running: Vec<_> = line.iter_mut().filter_map(FutureExt::now_or_never).collect();
        assert_eq!((running.len(), queue.length_for(greedy), queue.length_for(second)), (3, 100, 0));
        let _second = queue.wait(second).now_or_never().unwrap();

        let mut third = Box::pin(queue.wait(third));
        assert!(third.as_mut().now_or_never().is_none());
        running.pop();
        assert!(line[3].as_mut().now_or_never().is_none() && third.now_or_never().is_some());
    }

    #[test]
    fn callers_who_have_left_are_forgotten() {
        let queue = FairQueue::new(1);
        assert!((0..10_000).all(|caller| queue.wait(CallerId::of(caller)).now_or_never().is_some()));
        assert!(queue.shares.lock().len() < 100);
    }
}
