//! The debate server: one engine behind OpenAI's chat API and four debate APIs, called dialects, with accounts
//! and billing.
//!
//! Modules depend only on those below them in this list:
//!
//! - `server`, `listener`, `tls`, `storage` and `config` start the program and connect its parts.
//! - `dialects` and `account_api` are the HTTP handlers, and `planning` is what they share.
//! - `middleware` authenticates, rate-limits and parses each request before its handler runs. `body` keeps
//!   a caller within its share of memory.
//! - `accounts` decides who may run a debate and charges for it, and `engine` runs it.
//! - `providers` calls the models, and `store` keeps the data.
//! - The rest are small shared types.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

mod account_api;
mod accounts;
mod body;
mod calendar;
mod card;
mod clock;
mod config;
mod dialects;
mod engine;
mod error;
mod fields;
#[doc(hidden)]
pub mod fuzzing;
mod ids;
mod listener;
mod middleware;
mod money;
mod planning;
mod providers;
mod record;
mod server;
mod storage;
mod store;
mod text;
mod tls;

pub use self::accounts::command;
pub use self::config::Config;
pub use self::engine::settings::{DEBATERS_MAX, DEBATERS_MIN, ROUNDS_MAX};
pub use self::server::Server;
pub use self::storage::{move_store, reset_secrets, restore};
