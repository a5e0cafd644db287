//! x402 for Tollmesh: challenges, verification and settlement on EVM, Solana and ICP.
//!
//! Only [`client`] is for other programs. The rest is internal to Tollmesh's, and may change.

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
mod private_file;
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

#[doc(hidden)]
pub use self::{
    cashier::{Cashier, NetworkInfo},
    challenge::{Challenge, Charge, Price},
    config::{ConfigError, PaymentsConfig},
    network::canonical_address,
    presented::{DecodeError, Presented},
    rail::OpenError,
    settler::{Unavailable, VerifyError},
    wire::receipt,
};
