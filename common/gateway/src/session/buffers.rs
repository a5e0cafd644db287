//! A session's part of the memory that all sessions share.

use std::sync::Arc;

use super::peer::READ_BYTES;
use crate::budget::{Budget, Room};

/// What a session holds without asking, so that small messages pass however full the budget is.
const ALLOWANCE: usize = 2 * READ_BYTES;

pub(super) struct Buffers {
    budget: Arc<Budget>,
    taken: Option<(Room, usize)>,
}

impl Buffers {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, taken: None }
    }

    /// Whether the session may hold `bytes` in all.
    pub fn fit(&mut self, bytes: usize) -> bool {
        let needed = bytes.saturating_sub(ALLOWANCE);
        if needed == 0 {
            self.taken = None;
            return true;
        }
        let (room, taken) = self.taken.get_or_insert_with(|| (self.budget.room(), 0));
        if needed > *taken && room.take(needed - *taken).is_ok() {
            *taken = needed;
        }
        needed <= *taken
    }
}
