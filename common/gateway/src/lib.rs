//! Tollmesh's HTTP and WebSocket surface. Start with [`gateway::Gateway`], which puts the parts together.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod admin;
pub mod chain_args;
pub mod check;
pub mod config;
mod counters;
pub mod daemon;
mod dashboard;
pub mod discovery;
mod entries;
pub mod error;
pub mod fields;
#[doc(hidden)]
pub mod fuzzing;
pub mod gateway;
pub mod http;
pub mod journal;
pub mod limit_monitor;
pub mod nodes;
mod pages;
mod payouts;
pub mod public_url;
pub mod reload;
pub mod respond;
mod session;
mod settler;
mod status;
pub mod targets;
pub mod tls;
pub mod upstream;
