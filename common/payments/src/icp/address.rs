//! Principals and ledger ids, as people write them.

use candid::Principal;

pub fn address(text: &str) -> Option<Principal> {
    Principal::from_text(text.trim()).ok()
}

pub fn ledger_of(network: &str) -> Option<Principal> {
    let text = network.strip_prefix("icp:1:")?;
    address(text).filter(|ledger| ledger.to_text() == text)
}
