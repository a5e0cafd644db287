//! A whole journal as a sequence of items. Migrating, backing up, restoring and moving all go through this form.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollmesh_core::key::UrlKey;
use tollmesh_core::ledger::{AssetAudit, Audit, Entry};
use tollmesh_core::payment::Asset;
use tollmesh_core::run::{RunId, StoredRun};

use super::change::Edit;
use super::key::BalanceKey;
use super::url_writes::UrlWriteRow;
use crate::error::JournalError;

/// Keys come before the runs that they paid for, and entries in the ledger's order. It is the format of a backup.
#[derive(Serialize, Deserialize)]
pub enum Item {
    /// The highest id that any run, balance or payout has had.
    LastId(RunId),
    Key(BalanceKey),
    /// With its reply, if the store has one.
    Run(Box<StoredRun>, Option<Bytes>),
    Entry(Box<Entry>),
    /// A total by its name. It is copied rather than computed, so that the copy can be audited.
    Total(Asset, String, i128),
    Record(Edit),
    UrlWrite(UrlKey, UrlWriteRow),
}

impl Item {
    /// Roughly how many bytes it takes, by which an import sizes its batches.
    pub(crate) fn size(&self) -> usize {
        256 + match self {
            Self::Run(_, Some(value)) | Self::Record(Edit { value: Some(value), .. }) => value.len(),
            _ => 0,
        }
    }
}

/// Gives each item of a journal to a function, and stops at that function's first error. It blocks.
pub(crate) type Source<'a> =
    Box<dyn FnOnce(&mut dyn FnMut(Item) -> Result<(), JournalError>) -> Result<(), JournalError> + Send + 'a>;

/// Refuses a copy that fails its audit.
pub(crate) fn require_balanced(audit: &Audit) -> Result<BTreeMap<Asset, AssetAudit>, JournalError> {
    let audits = audit.by_asset();
    match audits.values().flat_map(|audit| &audit.faults).next() {
        Some(fault) => Err(JournalError::Damaged(format!("its books do not balance: {fault}"))),
        None => Ok(audits),
    }
}
