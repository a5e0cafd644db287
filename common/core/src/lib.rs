//! Tollmesh's rules, without I/O: money, request identity, the guard, limits and a run's states.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod digest;
pub mod money;
pub mod payment;
pub mod setting;
pub mod time;
