//! The seller's side of x402: it makes challenges, verifies and settles payments, and sends payouts.
//!
//! [`PaymentService`] is the entry point. It holds one rail for each scheme on each network, and each rail has a
//! handler (`scheme::SchemeHandler`) that moves the money: on a chain, through a facilitator, or in the sandbox.

mod chain;
mod challenge;
mod config;
mod evm;
mod facilitator;
mod facilitator_api;
mod failures;
mod icp;
mod order;
mod payouts;
mod pricing;
mod rail;
mod reservations;
mod sandbox;
mod scheme;
mod service;
mod shared_call;
mod solana;
mod store;
#[cfg(test)]
mod tests;

pub use self::challenge::{Assets, Challenge, Charge};
pub use self::config::{ConfigError, PaymentsConfig};
pub use self::rail::OpenError;
pub use self::scheme::ChainTransfer;
pub use self::service::{NetworkInfo, PaymentService};
