//! x402 for Tollmesh: challenges, verification and settlement on EVM, Solana and ICP.

mod book;
mod cashier;
mod chain;
mod challenge;
pub mod client;
mod config;
mod evm;
mod facilitator;
mod failures;
mod holds;
mod icp;
mod key_text;
mod network;
mod order;
mod presented;
mod rail;
mod routes;
mod rpc;
mod sandbox;
mod settler;
mod solana;
#[cfg(test)]
mod tests;
mod wallet;
mod web;
mod wire;

pub use cashier::{Cashier, NetworkInfo};
pub use challenge::{Challenge, Charge, Price};
pub use config::{ConfigError, PaymentsConfig};
pub use network::canonical_address;
pub use presented::{DecodeError, Presented};
pub use rail::OpenError;
pub use settler::{Unavailable, VerifyError};
pub use wire::receipt;
