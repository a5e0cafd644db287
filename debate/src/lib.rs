//! The debate server: one engine behind four dialects, with accounts.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod accounts;
pub mod config;
pub mod dollars;
mod listener;
pub mod record;
mod server;
pub mod store;

pub use self::config::Config;
pub use self::server::{App, Server};
