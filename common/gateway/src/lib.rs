//! The paid HTTP surface, over an executor that a daemon supplies.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod admin;
pub mod budget;
pub mod chain_args;
pub mod check;
pub mod config;
mod counters;
pub mod daemon;
mod dashboard;
pub mod discovery;
pub mod engine;
pub mod failure;
pub mod gateway;
pub mod http;
pub mod journal;
pub mod link;
pub mod reload;
pub mod session;
pub mod targets;
pub mod till;
pub mod tls;
pub mod upstream;
