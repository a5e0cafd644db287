//! The seller's side of x402: it makes challenges, verifies and settles payments, and sends payouts.
//!
//! [`PaymentService`] is the entry point. It holds one rail for each network. A rail has a module for each scheme,
//! which moves the money on a chain, through a facilitator, or in the sandbox.

mod chain;
mod challenge;
mod channels;
mod check_queue;
mod config;
mod evm;
mod facilitator;
mod facilitator_api;
mod failures;
mod icp;
mod order;
mod other_schemes;
mod payouts;
mod pricing;
mod rail;
mod relay;
mod reservations;
mod sandbox;
mod scheme;
mod service;
mod shared_call;
mod solana;
mod store;
#[cfg(test)]
mod tests;
mod upto;

pub use self::challenge::{Assets, Challenge, Charge, Schemes, Standing};
pub use self::channels::CheckedVoucher;
pub use self::config::{ConfigError, PaymentsConfig};
pub use self::rail::OpenError;
pub use self::scheme::ChainTransfer;
pub use self::service::{NetworkInfo, PaymentService};
