//! The Internet Computer: an ICRC-2 approval, and a signed note that lets its spender use it once.

mod address;
mod authorization;
pub(crate) mod key;
pub mod ledger;

pub use self::address::{address, ledger_of};
pub use self::authorization::{Authorization, LIFETIME_MAX};
pub use self::ledger::Ledger;
