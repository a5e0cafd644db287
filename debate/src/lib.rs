//! The debate server: one engine behind four dialects, with accounts.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

mod accounts;
mod card;
mod config;
mod dialects;
mod dollars;
mod door;
mod engine;
mod fields;
mod keeping;
mod listener;
mod providers;
mod record;
mod server;
mod store;
mod text;

pub use self::accounts::command;
pub use self::config::Config;
pub use self::engine::settings::{ROUNDS_MAX, SEATS_MAX, SEATS_MIN};
pub use self::keeping::{move_store, restore};
#[cfg(fuzzing)]
pub use self::providers::chat::fuzzing;
pub use self::server::Server;
