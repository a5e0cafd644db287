//! The line for checks of payments that ask a chain's node.
//!
//! An empty wallet can sign any number of payments, and each takes calls to find that out. Without this line they would
//! fill the node's client, and real payments and their settlements would wait behind them.

use std::time::Duration;

use tokio::time::timeout;
use tollmesh_core::shares::{CallerId, FairQueue, Turn};
use tollmesh_payments::error::VerifyError;

/// A check has one or two calls under way, so one address's share of these stays under the client's 32 calls.
const CHECKS_AT_ONCE: usize = 20;
const WAIT_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) struct CheckQueue(Option<FairQueue>);

impl CheckQueue {
    /// Without a chain, nobody waits.
    pub fn new(has_chain: bool) -> Self {
        Self(has_chain.then(|| FairQueue::new(CHECKS_AT_ONCE)))
    }

    /// Keep the turn until the check has ended.
    pub async fn wait(&self, address: CallerId) -> Result<Option<Turn>, VerifyError> {
        let Some(queue) = &self.0 else { return Ok(None) };
        let late = |_| {
            VerifyError::Unavailable("too many payments are waiting to be checked; send fewer at once".into())
        };
        timeout(WAIT_TIMEOUT, queue.wait(address)).await.map(Some).map_err(late)
    }
}
