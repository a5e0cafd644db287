//! EVM chains: EIP-3009 authorizations, `upto` permits and channels.

mod address;
mod authorization;
pub mod channel;
pub mod contracts;
pub(crate) mod key;
pub mod rpc;
pub mod typed_data;
pub mod upto;

pub use self::address::{address, chain_id, fails_checksum, fixed_hex, hex_digits};
pub use self::authorization::{Authorization, Domain, bad_signature};
pub use self::rpc::RpcClient;
