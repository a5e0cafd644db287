//! The durable store: JSON rows under ordered text keys, in a file or in PostgreSQL.
//!
//! Transactions are atomic and run one at a time, so each sees the effects of all earlier ones. Those that
//! are waiting for the disk at the same time share one write. A read outside a transaction sees only what is
//! durable.
//!
//! A key's first segment names its table, as in `account/<id>`, and an index is a range of keys.

mod backend;
mod error;
mod file;
mod handle;
mod key_range;
mod migration;
mod postgres;
mod read;
mod transaction;

pub use self::error::StoreError;
pub use self::handle::Store;
pub use self::key_range::{KeyRange, sortable_number};
pub use self::migration::move_to;
pub use self::read::ReadRows;
pub use self::transaction::Transaction;
