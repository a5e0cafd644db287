//! What the journal asks of a store, and the parts that both stores use.

mod backup;
mod change;
mod clock;
mod cluster;
mod commit;
mod identity;
mod item;
mod key;
mod load;
pub(crate) mod payout;
mod store;
mod url_writes;

pub use self::backup::read_backup;
pub(crate) use self::backup::{is_backup, write_backup};
pub use self::change::{Adjustment, Change, Claim, Edit, Rejection, RunChange, RunWrite};
pub use self::clock::Clock;
pub use self::cluster::{ClusterState, News};
pub use self::commit::{Commit, Outcome};
pub(crate) use self::commit::{Waiter, Waiters};
pub use self::identity::Rates;
pub(crate) use self::identity::{FORMAT, Identity, META, MOVED, moved_error};
pub use self::item::Item;
pub(crate) use self::item::{Source, require_balanced};
pub use self::key::{BalanceKey, KeyLimit, Period};
pub(crate) use self::load::EVICTED_FIRST_BYTES;
pub use self::load::Load;
pub use self::store::{EntryQuery, EntryScope, KeyQuery, RunFilter, RunQuery, Store};
pub(crate) use self::url_writes::UrlWriteRow;
pub use self::url_writes::UrlWrites;
