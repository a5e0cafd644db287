//! EVM addresses, chain ids and hex, as people write them.

use alloy::primitives::Address;

pub fn chain_id(network: &str) -> Option<u64> {
    let digits = network.strip_prefix("eip155:")?;
    digits.parse().ok().filter(|&id: &u64| id > 0 && id.to_string() == digits)
}

/// The digits after `0x`.
pub fn hex_digits(text: &str) -> Option<&str> {
    let text = text.trim();
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

pub fn fixed_hex<const N: usize>(digits: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(digits, &mut bytes).ok().map(|()| bytes)
}

pub fn address(text: &str) -> Option<Address> {
    fixed_hex::<20>(hex_digits(text)?).map(Address::from)
}

/// An address in one letter case carries no checksum.
pub fn fails_checksum(text: &str) -> bool {
    let (Some(digits), Some(address)) = (hex_digits(text), address(text)) else { return false };
    let mixed = digits.contains(char::is_uppercase) && digits.contains(char::is_lowercase);
    mixed && address.to_checksum(None)[2..] != *digits
}
