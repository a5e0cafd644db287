//! What a journal is for life: its format, its kind of money, and its key.

use serde::{Deserialize, Serialize};
use tollmesh_core::payment::MoneyKind;

use super::table::{LOG, META};
use crate::disk::{Disk, Edit};
use crate::{JournalError, decode, encode};

pub(super) const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    kind: MoneyKind,
    pub server_key: [u8; 32],
}

impl Identity {
    /// For a new journal, also the edits that record it.
    pub fn read_or_make(disk: &dyn Disk, kind: MoneyKind) -> Result<(Self, Vec<Edit>), JournalError> {
        let missing = |what| JournalError::Damaged(format!("its {what} is missing"));
        let Some(format) = disk.get(META, b"format")? else {
            if !disk.page(LOG, &[], 1)?.is_empty() {
                return Err(missing("format version"));
            }
            let identity = Self { kind, server_key: rand::random() };
            let edits = vec![
                Edit::put(META, "format", encode(&FORMAT)),
                Edit::put(META, "identity", encode(&identity)),
            ];
            return Ok((identity, edits));
        };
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
                "the journal holds {} money, and the config names {kind} networks: use another data_dir",
                identity.kind
            )));
        }
        Ok((identity, Vec::new()))
    }
}
