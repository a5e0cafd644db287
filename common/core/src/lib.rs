//! Tollmesh's rules, without I/O: money, request identity, the guard, limits and a run's states.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod bad_request;
pub mod body;
pub mod boxed;
pub mod channel;
pub mod digest;
pub mod guard;
pub mod hosts;
mod json;
pub mod key;
pub mod ledger;
pub mod limits;
pub mod metering;
pub mod money;
pub mod node;
mod order;
pub mod outbound;
pub mod payment;
pub mod ports;
pub mod reloadable;
pub mod reply;
pub mod request;
pub mod route_scope;
pub mod run;
pub mod session;
pub mod setting;
pub mod shares;
pub mod targets;
pub mod time;
