//! What a gateway's sessions share.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tollmesh_core::session::SessionsConfig;
use tollmesh_engine::{EngineError, MemoryBudget};

use crate::counters::Counters;
use crate::http::Checkout;
use crate::nodes::NodePool;
use crate::upstream::Upstream;

pub(crate) struct SessionService {
    pub(super) config: SessionsConfig,
    pub(super) checkout: Arc<Checkout>,
    pub(super) upstream: Arc<Upstream>,
    pub(super) nodes: Arc<dyn NodePool>,
    pub(super) counters: Arc<Counters>,
    /// For the requests that sessions send. It is shared with `/proxy`.
    pub(super) request_memory: Arc<MemoryBudget>,
    /// For frames that wait for a slow peer. It is separate, because a peer can hold its part for hours.
    pub(super) buffers: Arc<MemoryBudget>,
    slots: Arc<Semaphore>,
}

impl SessionService {
    pub fn new(
        config: &SessionsConfig,
        checkout: Arc<Checkout>,
        upstream: Arc<Upstream>,
        nodes: Arc<dyn NodePool>,
        counters: Arc<Counters>,
        request_memory: Arc<MemoryBudget>,
    ) -> Self {
        Self {
            buffers: MemoryBudget::new(config.buffer_size),
            slots: Arc::new(Semaphore::new(config.open.min(Semaphore::MAX_PERMITS))),
            config: config.clone(),
            checkout,
            upstream,
            nodes,
            counters,
            request_memory,
        }
    }

    /// A session holds a slot from its handshake until its sockets are closed.
    pub(super) fn take_slot(&self) -> Result<OwnedSemaphorePermit, EngineError> {
        self.slots
            .clone()
            .try_acquire_owned()
            .map_err(|_| EngineError::Overloaded("too many sessions are open"))
    }
}
