//! A session's part of the memory that all sessions share.

use std::sync::Arc;

use tollmesh_engine::{MemoryBudget, MemoryPermit};

use super::peer::READ_BYTES;

/// What a session holds without asking, so that small messages pass however full the budget is.
const ALLOWANCE: usize = 2 * READ_BYTES;

pub(super) struct Buffers {
    budget: Arc<MemoryBudget>,
    taken: Option<(MemoryPermit, usize)>,
}

impl Buffers {
    pub fn new(budget: Arc<MemoryBudget>) -> Self {
        Self { budget, taken: None }
    }

    /// Whether the session may hold `bytes` in all.
    pub fn fit(&mut self, bytes: usize) -> bool {
        let needed = bytes.saturating_sub(ALLOWANCE);
        if needed == 0 {
            self.taken = None;
            return true;
        }
        let (memory, taken) = self.taken.get_or_insert_with(|| (self.budget.permit(), 0));
        if needed > *taken && memory.take(needed - *taken).is_ok() {
            *taken = needed;
        }
        needed <= *taken
    }
}
