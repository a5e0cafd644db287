//! A session's part of the memory that all sessions share.

use std::sync::Arc;
use std::task::{Context, Poll};

use tollmesh_core::shares::{CallerId, Eviction, LimitReached, Permit, Priority, SharedLimit};

use super::peer::READ_BYTES;

/// What a session holds without asking, so that small messages pass however full the budget is.
const ALLOWANCE: usize = 2 * READ_BYTES;

pub(super) struct Buffers {
    permit: Permit,
    /// Present once the session has needed more than its allowance.
    eviction: Option<Arc<Eviction>>,
}

impl Buffers {
    pub fn new(limit: &Arc<SharedLimit>, payer: CallerId) -> Self {
        Self { permit: limit.permit(payer), eviction: None }
    }

    /// Lets the session hold `bytes` in all, if there is room.
    pub fn fit(&mut self, bytes: usize) -> Result<(), LimitReached> {
        let needed = bytes.saturating_sub(ALLOWANCE) as u64;
        if needed <= self.permit.held() {
            self.permit.shrink_to(needed);
            return Ok(());
        }
        self.eviction.get_or_insert_with(|| self.permit.make_evictable()).set_busy(true);
        self.permit.grow(needed - self.permit.held(), Priority::Normal)
    }

    pub fn set_busy(&self, is_busy: bool) {
        self.eviction.iter().for_each(|eviction| eviction.set_busy(is_busy));
    }

    pub fn poll_evicted(&self, context: &mut Context<'_>) -> Poll<()> {
        self.eviction.as_ref().map_or(Poll::Pending, |eviction| eviction.poll_evicted(context))
    }
}
