//! What Tollmesh's programs have in common: a config file, a life, an admin socket and callers.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod address;
pub mod admin;
mod confirm;
pub mod cors;
mod file;
mod life;
pub mod origin;
mod peer;
mod private;
mod table;

pub use self::confirm::confirm;
pub use self::file::ConfigFile;
pub use self::life::{Completions, Signals, lock_folder, main, stop_signal};
pub use self::peer::Peer;
pub use self::table::{plain, print_table};

/// Every daemon's default `data_dir`.
pub const DATA_DIR: &str = "data";
