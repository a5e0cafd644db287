//! x402's wire formats, networks and signatures, and a client that pays.
//!
//! Only [`client`] is for other programs. The hidden modules are shared with Tollmesh's own crates, and may change.
//!
//! The features `evm`, `solana` and `icp` each add one family of chains. All three are on by default.

// Helpers that only some chains need are unused when those chains are left out.
#![cfg_attr(not(all(feature = "evm", feature = "solana", feature = "icp")), allow(unused))]

#[cfg(not(any(feature = "evm", feature = "solana", feature = "icp")))]
compile_error!("enable at least one of the features evm, solana and icp");

pub mod client;
#[doc(hidden)]
pub mod error;
#[cfg(feature = "evm")]
#[doc(hidden)]
pub mod evm;
#[cfg(feature = "icp")]
#[doc(hidden)]
pub mod icp;
#[doc(hidden)]
pub mod key_text;
#[doc(hidden)]
pub mod network;
#[doc(hidden)]
pub mod payload;
#[cfg(any(feature = "evm", feature = "solana"))]
#[doc(hidden)]
pub mod rpc;
#[cfg(feature = "evm")]
#[doc(hidden)]
pub mod schemes;
#[cfg(feature = "solana")]
#[doc(hidden)]
pub mod solana;
#[doc(hidden)]
pub mod wallet;
#[doc(hidden)]
pub mod wire;
