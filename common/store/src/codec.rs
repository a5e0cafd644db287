//! Stored values are postcard encodings. Add variants at the end of an enum; any other change needs a migration.

use postcard::ser_flavors::Flavor;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::JournalError;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    encode_after(Vec::with_capacity(256), value)
}

pub(crate) fn encode_after(start: Vec<u8>, value: &impl Serialize) -> Vec<u8> {
    postcard::serialize_with_flavor(value, Appender(start)).expect("our own types can be written to memory")
}

/// postcard's writer for `io::Write` makes a call for each byte.
struct Appender(Vec<u8>);

impl Flavor for Appender {
    type Output = Vec<u8>;

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match bytes {
            // Most numbers take one byte.
            [byte] => self.0.push(*byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Vec<u8>> {
        Ok(self.0)
    }
}

/// `what` names the value in an error.
pub(crate) fn decode<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T, JournalError> {
    postcard::from_bytes(bytes)
        .map_err(|error| JournalError::Damaged(format!("{what} cannot be read: {error}")))
}
