//! The double-entry ledger. Every movement of money is an [`Entry`] from one [`LedgerAccount`] to another.
//!
//! Entries are never edited: a correction is a new entry. A store keeps a running sum for each [`Total`], and an
//! audit computes those sums again from the entries. The types here are part of the stored format.

mod account;
mod audit;
mod entry;
mod report;

pub use self::account::{LedgerAccount, Total};
pub use self::audit::{AssetAudit, Audit, Sums};
pub use self::entry::{Ending, Entry, EntryKind, Labels, Position};
pub use self::report::{Figures, FoldDetector, fold};
