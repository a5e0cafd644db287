//! Solana: a token transfer that the payer signs and a fee payer co-signs.

pub(crate) mod key;
pub mod programs;
pub mod rpc;
mod transfer;

pub use self::programs::address;
pub use self::rpc::RpcClient;
pub use self::transfer::Transfer;
