//! The `exact` scheme on EVM chains: we submit the EIP-3009 authorization that the payer signed.

mod call;
mod checks;
mod finality;
mod market;
mod sender;
mod settler;
mod trace;
mod transaction;

pub(crate) use self::settler::{ContractCall, EvmChain};
