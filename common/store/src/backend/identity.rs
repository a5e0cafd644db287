//! What a journal is for life: its kind of money, and its key.

use serde::{Deserialize, Serialize};
use tollmesh_core::payment::MoneyKind;

use crate::codec::decode;
use crate::error::JournalError;

/// The stored format that this program writes.
pub(crate) const FORMAT: u32 = 2;
/// The table of records that holds [`Identity::KEY`] and [`MOVED`].
pub(crate) const META: &str = "journal.meta";
/// Names the database to which an embedded journal was moved.
pub(crate) const MOVED: &[u8] = b"moved to";

/// What each asset that is configured is worth.
pub type Rates = std::collections::BTreeMap<tollmesh_core::payment::Asset, tollmesh_core::money::Rate>;

pub(crate) fn moved_error() -> JournalError {
    JournalError::Refused("the journal was moved to a database: set database_url".into())
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Identity {
    pub kind: MoneyKind,
    pub server_key: [u8; 32],
}

impl Identity {
    pub const KEY: &[u8] = b"identity";

    /// Refuses a journal that holds another kind of money, so that play money never becomes real.
    pub fn read(stored: &[u8], kind: MoneyKind) -> Result<Self, JournalError> {
        let identity: Self = decode("its identity", stored)?;
        if identity.kind != kind {
            return Err(JournalError::Refused(format!(
                "the journal holds {} money, and the config names {kind} networks: use another data_dir or database",
                identity.kind
            )));
        }
        Ok(identity)
    }
}
