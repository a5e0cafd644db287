//! What Tollmesh keeps: the journal, which loses nothing, and the reply cache, which may.
//!
//! The [`journal`] holds the rules: it turns each operation into a [`backend::Change`]. A [`backend::Store`] applies
//! changes atomically and durably, and there are two of those, [`embedded`] and [`postgres`].
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod backend;
pub mod cache;
mod codec;
pub mod embedded;
mod error;
mod format1;
pub mod journal;
pub mod location;
mod off_runtime;
pub mod postgres;

pub use self::backend::{Commit, Edit};
pub use self::error::JournalError;
pub use self::journal::{Journal, Records};
pub use self::off_runtime::off_runtime;
