//! EVM chains: EIP-3009 authorizations.

mod address;
mod authorization;
pub mod contracts;
pub(crate) mod key;
pub mod rpc;

pub use self::address::{address, chain_id, fails_checksum, fixed_hex, hex_digits};
pub use self::authorization::{Authorization, Domain, bad_signature};
pub use self::rpc::RpcClient;
