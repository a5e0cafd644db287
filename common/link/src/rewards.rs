//! The addresses to which a node's earnings are paid.

use serde::{Deserialize, Serialize};
use tollmesh_payments::network::canonical_address;

/// Stands for an EVM or a Solana address that a node has not given. What it earns there waits for one.
pub const NO_ADDRESS: &str = "none";

/// Where a node's earnings go, each address in its one spelling. One that was not given is empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rewards {
    pub evm: String,
    pub solana: String,
    pub icp: Option<String>,
}

impl Rewards {
    /// The EVM and the Solana address, as a join or a heartbeat has them.
    pub fn written(&self) -> [&str; 2] {
        [&self.evm, &self.solana]
            .map(|address| if address.is_empty() { NO_ADDRESS } else { address.as_str() })
    }
}

/// An error is a field's name, and words that read on from it.
pub fn rewards(evm: &str, solana: &str, icp: Option<&str>) -> Result<Rewards, (&'static str, &'static str)> {
    let (evm, solana) = (evm.trim(), solana.trim());
    let none = |text: &str| text.eq_ignore_ascii_case(NO_ADDRESS).then(String::new);
    let evm = canonical_address(evm)
        .filter(|address| evm.len() == 42 && evm.starts_with("0x") && address.starts_with("0x"))
        .or_else(|| none(evm))
        .ok_or(("evm_address", "must be 0x and 40 hex digits, 42 characters in all"))?;
    let solana = canonical_address(solana)
        .filter(|address| !address.starts_with("0x") && !address.contains('-'))
        .or_else(|| none(solana))
        .ok_or(("solana_address", "must be 32 to 44 characters of base58, which spell 32 bytes"))?;
    let principal = |text| canonical_address(text).filter(|address| address.contains('-'));
    let icp = icp.map(|text| principal(text).ok_or(("icp_address", "must be a principal"))).transpose()?;
    Ok(Rewards { evm, solana, icp })
}
