//! The Internet Computer: an ICRC-2 approval, and a signed note that lets its spender use it once.

mod authorization;
mod ledger;
mod settler;

use candid::Principal;

pub(crate) use self::authorization::Authorization;
pub(crate) use self::ledger::Ledger;
pub(crate) use self::settler::IcpChain;

pub(crate) fn address(text: &str) -> Option<Principal> {
    Principal::from_text(text.trim()).ok()
}

pub(crate) fn ledger_of(network: &str) -> Option<Principal> {
    let text = network.strip_prefix("icp:1:")?;
    address(text).filter(|ledger| ledger.to_text() == text)
}
