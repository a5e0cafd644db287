//! Runs the requests that read much of the store, such as a search, without holding up any others.
//!
//! They run off the threads that serve connections, a few at a time. Each caller has one place in the queue, so one
//! that sends many waits only for itself.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::error::ApiError;

/// Each read can hold several copies of a page of long questions, so this also bounds their memory.
const RUNNING_MAX: usize = 2;
/// A request that has waited this long gets 429.
const WAIT_MAX: Duration = Duration::from_secs(30);

pub struct ReadQueue {
    running: Arc<Semaphore>,
    /// A lock for each caller that has a read running or waiting.
    callers: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
}

impl ReadQueue {
    pub fn new() -> Self {
        Self { running: Arc::new(Semaphore::new(RUNNING_MAX)), callers: Mutex::default() }
    }

    pub async fn run<T: Send + 'static>(
        &self,
        caller: String,
        read: impl Future<Output = Result<T, ApiError>> + Send + 'static,
    ) -> Result<T, ApiError> {
        let lock = self.lock_of(caller);
        let waiting = async { (lock.lock_owned().await, self.running.clone().acquire_owned().await) };
        let turn = tokio::time::timeout(WAIT_MAX, waiting).await;
        let turn = turn.map_err(|_| {
            ApiError::OverShare("Too many of your searches and pages are waiting; send fewer at once")
        })?;
        let runtime = Handle::current();
        // The thread keeps the turn, because it goes on even if the caller hangs up.
        let reading = tokio::task::spawn_blocking(move || (runtime.block_on(read), turn).0);
        reading.await.unwrap_or_else(|_| Err(ApiError::stopping()))
    }

    fn lock_of(&self, caller: String) -> Arc<tokio::sync::Mutex<()>> {
        let mut callers = self.callers.lock();
        callers.retain(|_, lock| lock.strong_count() > 0);
        let lock = callers.get(&caller).and_then(Weak::upgrade).unwrap_or_default();
        callers.insert(caller, Arc::downgrade(&lock));
        lock
    }
}
