//! What a journal is for life: its format, its kind of money, and its key.

use serde::{Deserialize, Serialize};
use tollmesh_core::payment::MoneyKind;

use super::table::{LOG, META};
use crate::disk::{Disk, Edit};
use crate::{JournalError, decode, encode};

pub(super) const FORMAT: u32 = 1;
/// Names the database to which the journal was moved.
pub(super) const MOVED: &[u8] = b"moved to";

#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    kind: MoneyKind,
    pub server_key: [u8; 32],
}

impl Identity {
    /// For a new journal, also the edits that record it.
    pub fn read_or_make(disk: &dyn Disk, kind: MoneyKind) -> Result<(Self, Vec<Edit>), JournalError> {
        if disk.get(META, MOVED)?.is_some() {
            return Err(JournalError::Refused(
                "the journal was moved to a database: set database_url".into(),
            ));
        }
        if disk.get(META, b"format")?.is_none() && disk.page(LOG, &[], 1)?.is_empty() {
            let identity = Self { kind, server_key: rand::random() };
            let edits = vec![
                Edit::put(META, "format", encode(&FORMAT)),
                Edit::put(META, "identity", encode(&identity)),
            ];
            return Ok((identity, edits));
        }
        Ok((Self::read(disk, kind)?, Vec::new()))
    }

    pub fn read(disk: &dyn Disk, kind: MoneyKind) -> Result<Self, JournalError> {
        let missing = |what| JournalError::Damaged(format!("its {what} is missing"));
        let format = disk.get(META, b"format")?.ok_or_else(|| missing("format version"))?;
        let format: u32 = decode("its format version", &format)?;
        if format > FORMAT {
            return Err(JournalError::Refused(format!(
                "the journal has format {format}, and this program reads up to {FORMAT}: use a newer Tollmesh"
            )));
        }
        let identity: Self =
            decode("its identity", &disk.get(META, b"identity")?.ok_or_else(|| missing("identity"))?)?;
        if identity.kind != kind {
            return Err(JournalError::Refused(format!(
                "the journal holds {} money, and the config names {kind} networks: use another data_dir or database",
                identity.kind
            )));
        }
        Ok(identity)
    }
}
