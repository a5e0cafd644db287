//! What Tollmesh's programs have in common: a config file, start and stop, an admin socket, one accept loop and
//! one HTTP client set-up.
//!
//! Without the `daemon` feature it has only what a paying client needs. This crate is internal to Tollmesh's
//! programs, and its interface may change.

pub mod http_client;
pub mod private_file;

#[cfg(feature = "daemon")]
pub mod accept;
#[cfg(feature = "daemon")]
pub mod address;
#[cfg(feature = "daemon")]
pub mod admin;
#[cfg(feature = "daemon")]
mod confirm;
#[cfg(feature = "daemon")]
pub mod cors;
#[cfg(feature = "daemon")]
mod file;
#[cfg(feature = "daemon")]
mod lifecycle;
#[cfg(feature = "daemon")]
pub mod origin;
#[cfg(feature = "daemon")]
mod peer;
#[cfg(feature = "daemon")]
mod private;
#[cfg(feature = "daemon")]
pub mod problems;
#[cfg(feature = "daemon")]
mod table;

#[cfg(feature = "daemon")]
pub use self::{
    confirm::confirm,
    file::ConfigFile,
    lifecycle::{Completions, Signals, lock_folder, main, stop_signal},
    peer::Peer,
    table::{plain, print_rows, print_table},
};

/// Every daemon's default `data_dir`.
pub const DATA_DIR: &str = "data";
