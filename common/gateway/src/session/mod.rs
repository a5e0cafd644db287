//! Metered WebSocket sessions: `/ws` sells a token, and `/ws-connect` spends it.

mod buffers;
mod buy;
mod connect;
mod ending;
mod handshake;
mod life;
mod message;
mod node;
mod peer;
mod relay;
mod requests;
mod ticket;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tollmesh_core::session::SessionsConfig;

pub(crate) use self::buy::{BUY, buy};
pub(crate) use self::connect::{CONNECT, connect};
pub use self::node::{SessionNode, Tunnel};
use crate::budget::Budget;
use crate::failure::Failure;

/// What a gateway's sessions share.
pub(crate) struct Sessions {
    /// One is held from a session's handshake until its sockets are closed.
    places: Arc<Semaphore>,
    active: AtomicUsize,
    /// Apart from the proxy's budget, since a slow peer can hold its part for hours.
    buffers: Arc<Budget>,
}

impl Sessions {
    pub fn new(config: &SessionsConfig) -> Self {
        Self {
            places: Arc::new(Semaphore::new(config.open.min(Semaphore::MAX_PERMITS))),
            active: AtomicUsize::new(0),
            buffers: Budget::new(config.buffer_size),
        }
    }

    pub fn active(&self) -> usize {
        self.active.load(Relaxed)
    }

    fn place(&self) -> Result<OwnedSemaphorePermit, Failure> {
        self.places.clone().try_acquire_owned().map_err(|_| Failure::Overloaded("too many sessions are open"))
    }
}
