//! A limit that callers share, of which none may hold more than three quarters.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::ApiError;

/// The most of `limit` that one caller may hold. It is never zero, so a limit of 1 still admits somebody.
pub fn share_of(limit: usize) -> usize {
    (limit - limit.div_ceil(4)).max(1)
}

/// Counts the bytes that each caller's requests and responses keep in memory.
pub struct MemoryBudget {
    bytes_max: usize,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    total: usize,
    by_caller: HashMap<String, usize>,
}

/// Part of a [`MemoryBudget`], which is given back when this is dropped.
pub struct MemoryPermit {
    budget: Arc<MemoryBudget>,
    caller: String,
    bytes: usize,
}

impl MemoryBudget {
    pub fn new(bytes_max: usize) -> Arc<Self> {
        Arc::new(Self { bytes_max, held: Mutex::default() })
    }

    /// Returns a permit that holds nothing yet.
    pub fn permit(self: &Arc<Self>, caller: String) -> MemoryPermit {
        MemoryPermit { budget: self.clone(), caller, bytes: 0 }
    }
}

impl MemoryPermit {
    pub fn grow(&mut self, bytes: usize) -> Result<(), ApiError> {
        let mut held = self.budget.held.lock();
        let own = held.by_caller.get(&self.caller).copied().unwrap_or(0) + bytes;
        if own > share_of(self.budget.bytes_max) {
            return Err(ApiError::OverShare(
                "Your unfinished requests and unread responses are too large; finish some, or ask for a smaller page",
            ));
        }
        if held.total + bytes > self.budget.bytes_max {
            return Err(ApiError::Unavailable("The server has no memory for this request now; try again"));
        }
        held.by_caller.insert(self.caller.clone(), own);
        held.total += bytes;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        let mut held = self.budget.held.lock();
        held.total -= self.bytes;
        if let Some(own) = held.by_caller.get_mut(&self.caller) {
            *own -= self.bytes;
            if *own == 0 {
                held.by_caller.remove(&self.caller);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_caller_leaves_a_quarter_for_the_others_and_gives_all_back() {
        let budget = MemoryBudget::new(100);
        let [mut first, mut again, mut other] = ["a", "a", "b"].map(|caller| budget.permit(caller.into()));
        first.grow(75).unwrap();
        assert!(matches!(again.grow(1), Err(ApiError::OverShare(_))));
        other.grow(25).unwrap();
        assert!(matches!(other.grow(1), Err(ApiError::Unavailable(_))));
        drop((first, again, other));
        let held = budget.held.lock();
        assert_eq!((held.total, held.by_caller.len()), (0, 0));
    }
}
