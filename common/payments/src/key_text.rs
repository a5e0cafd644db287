//! The text of a key file, however an editor or a shell saved it.

use std::fs::File;
use std::io::Read as _;
use std::path::Path;

const FILE_BYTES_MAX: u64 = 64 * 1024;

/// A key that was read, with its address and the text that a file should hold for it.
pub struct KeyFile<K> {
    pub key: K,
    pub address: String,
    pub file: String,
}

/// A file named `env:NAME` is that environment variable. The error reads on from the file's name.
pub fn read(path: &Path) -> Result<String, String> {
    if let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_prefix("env:")) {
        return decode(std::env::var(name).map_err(|_| "names a variable that is not set")?.as_bytes());
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    decode(&bytes)
}

pub fn decode(bytes: &[u8]) -> Result<String, String> {
    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err("is too large to be a key".to_owned());
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks::<2>();
        String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>())
            .ok()
            .filter(|_| odd.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    match text.ok_or("is not text")?.trim_start_matches('\u{feff}').trim() {
        "" => Err("is empty".to_owned()),
        text => Ok(text.to_owned()),
    }
}

/// How a key is written, which tells its family.
pub enum KeyForm {
    Hex([u8; 32]),
    /// A JSON array, or base58.
    Bytes(Vec<u8>),
    Pem,
}

impl KeyForm {
    pub fn of(text: &str) -> Result<Self, String> {
        if text.contains("-----BEGIN") {
            return Ok(Self::Pem);
        }
        if text.starts_with('[') {
            return Ok(Self::Bytes(serde_json::from_str(text).map_err(|_| "is not a JSON array of bytes")?));
        }
        let text = text.trim_matches(['"', '\'']).trim();
        let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
        if digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            let wrong = |_| format!("has {} hex digits; an EVM private key has 64", digits.len());
            return hex::FromHex::from_hex(digits).map(Self::Hex).map_err(wrong);
        }
        bs58::decode(text).into_vec().map(Self::Bytes).map_err(|_| {
            "is not one private key; expected hex (EVM), a JSON array or base58 (Solana), or a PEM \
             (ICP). Seed phrases and encrypted keystores are not read"
                .to_owned()
        })
    }
}
