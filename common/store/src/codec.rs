//! Stored values are postcard encodings. Add variants at the end of an enum; any other change needs a migration.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::JournalError;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    encode_after(Vec::with_capacity(256), value)
}

pub(crate) fn encode_after(start: Vec<u8>, value: &impl Serialize) -> Vec<u8> {
    postcard::to_io(value, start).expect("our own types can be written to memory")
}

/// `what` names the value in an error.
pub(crate) fn decode<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T, JournalError> {
    postcard::from_bytes(bytes)
        .map_err(|error| JournalError::Damaged(format!("{what} cannot be read: {error}")))
}
