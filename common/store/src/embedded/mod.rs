//! The store in a data folder, on fjall, a log-structured engine.
//!
//! Unfinished runs are in memory behind one lock, under which a change is checked and applied. One thread writes
//! all that has changed as one batch, with one `fsync`, and then wakes those who waited for it.

mod disk;
mod engine;
mod entries;
pub(crate) mod folder;
mod large_replies;
mod open_runs;
mod rows;
mod state;
mod store;
mod totals;
mod transfer;
mod writer;

pub use self::disk::{Disk, MemoryDisk, Order, ReadDisk, Row, Visitor};
pub use self::store::EmbeddedStore;
pub use self::writer::{Batch, Writer};
