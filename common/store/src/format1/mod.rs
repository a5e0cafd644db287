//! Reads a journal of format 1, which release 1 wrote, so that it can be migrated.
//!
//! Such a journal is a log of batches of rows, each the whole new state of one thing, and some plain tables. They are
//! in a redb file with a tail of recent batches beside it, or in PostgreSQL.

mod convert;
mod copy_on_write;
mod file;
mod log;
mod tables;

pub(crate) use self::convert::convert;
pub(crate) use self::file::{FILE, Found, clear_tail, open, open_backup, replace_by_marker};
pub(crate) use self::tables::{LOG, Rows, Tables};
