//! The coordinator: a gateway that registers nodes, names them, hands them its jobs and pays them.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod admin;
mod dispatch;
mod dns;
mod earnings;
mod error;
mod job;
mod join;
mod link;
mod load_balancer;
mod membership;
mod record;
mod registry;
mod replies;
mod routes;
mod session;
mod settings;
mod start;
mod state;
mod terms;
mod trust;

pub use self::settings::Settings;
pub use self::state::Coordinator;
