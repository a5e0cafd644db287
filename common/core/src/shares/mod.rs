//! Fair shares: the one mechanism behind every limit that callers have in common.
//!
//! No caller holds more than three quarters of a limit. When a limit is full all the same, idle and unpaid work is
//! evicted, the largest holder's first. [`Shares`] makes those decisions. [`SharedLimit`] puts it behind a lock, and
//! hands out permits. Where work can wait instead of being refused, a [`FairQueue`] gives each caller the same share.

mod caller;
mod eviction;
mod limit;
mod queue;
mod table;

pub use self::caller::CallerId;
pub use self::eviction::Eviction;
pub use self::limit::{LimitReached, Permit, Priority, SharedLimit};
pub use self::queue::{FairQueue, Turn};
pub use self::table::{Shares, share_of};
