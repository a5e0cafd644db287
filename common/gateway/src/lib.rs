//! The paid HTTP surface, over an executor that a daemon supplies.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod admin;
pub mod budget;
pub mod chain_args;
pub mod config;
pub mod daemon;
pub mod engine;
pub mod failure;
pub mod gateway;
pub mod http;
pub mod journal;
pub mod link;
pub mod session;
pub mod targets;
pub mod till;
pub mod upstream;
