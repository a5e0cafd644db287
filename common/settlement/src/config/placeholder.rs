//! Recognises example and burn addresses, so that a live network never asks callers to pay one.

use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_payments::network::{BUILTIN, Family};
use tollmesh_payments::solana::programs;

/// Addresses that follow no pattern, and that people copy from documentation.
const KNOWN: &[&str] = &[
    // The seller and the buyer in the x402 specification's examples, and in ours.
    "0x209693Bc6afc0C5328bA36FaF03C514EF312287C",
    "0x857b06519E91e3A54538791bDbb0E22373e36b66",
    // The first accounts of Hardhat and anvil, whose keys are published.
    "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266",
    "0x70997970C51812dc3A010C7d01b50e0d17dc79C8",
    // A burn address that is in wide use.
    "0xdEAD000000000000000042069420694206942069",
    // The black hole canister of our example config.
    "e3mmv-5qaaa-aaaah-aadma-cai",
    // The governance canister. It is ICP's minting account, so a transfer to it is a burn.
    "rrkah-fqaaa-aaaaa-aaaaq-cai",
];

/// Nobody can find a key whose address repeats one character this often: it would take 2^80 tries or more.
const REPEATS_MIN: usize = 20;
/// The longest pattern whose repetition is recognised, such as `0123456789abcdef`.
const PERIOD_MAX: usize = 16;

/// Whether nobody, or everybody, holds the key to `address`, which is in its canonical spelling.
pub(super) fn is_placeholder(family: Family, address: &str) -> bool {
    let programs = [programs::TOKEN, programs::TOKEN_2022, programs::ASSOCIATED_TOKEN, programs::MEMO];
    KNOWN.contains(&address)
        || BUILTIN.iter().any(|network| network.token == address)
        || programs.iter().any(|program| program.to_string() == address)
        || ["pay_to", "settler"].iter().any(|role| constant_address(family, role) == address)
        || is_patterned(address.trim_start_matches("0x").to_ascii_lowercase().as_bytes())
}

/// This covers EVM's precompiles and `0x…dEaD`, and Solana's system program and incinerator.
fn is_patterned(text: &[u8]) -> bool {
    let repeats_with = |period: usize| {
        let matches: Vec<bool> = text.iter().zip(text.iter().skip(period)).map(|(a, b)| a == b).collect();
        matches.split(|is_same| !is_same).any(|run| run.len() >= REPEATS_MIN)
    };
    (1..=PERIOD_MAX).any(repeats_with)
}

/// An address that is the same on every start, and whose key nobody has.
pub(crate) fn constant_address(family: Family, role: &str) -> String {
    let Digest(bytes) = Hasher::new("sandbox address").part(role).finish();
    match family {
        Family::Evm => alloy::primitives::Address::from_slice(&bytes[..20]).to_checksum(None),
        Family::Solana => bs58::encode(bytes).into_string(),
        Family::Icp => candid::Principal::self_authenticating(bytes).to_text(),
    }
}
