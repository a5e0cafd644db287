//! The record of an `upto` payment whose work is done, and whose cost is still to be settled.

use serde::{Deserialize, Serialize};
use tollmesh_core::ledger::{Entry, EntryKind};
use tollmesh_core::run::{Backing, RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use crate::backend::Edit;
use crate::codec::encode;

/// By run, an [`Unsettled`].
pub(super) const UNSETTLED: &str = "upto.unsettled";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsettled {
    pub run: RunId,
    /// When its settlement was refused for good.
    pub failed_at: Option<Timestamp>,
}

impl Unsettled {
    pub(super) fn row(&self) -> Edit {
        Edit::put(UNSETTLED, self.run.0.to_be_bytes(), encode(self))
    }
}

/// The row that must be stored in the same commit as these entries of a run.
pub(super) fn row_for(run: &StoredRun, entries: &[Entry]) -> Option<Edit> {
    let is_due =
        run.backing == Backing::Deferred && entries.iter().any(|entry| entry.kind == EntryKind::Capture);
    is_due.then(|| Unsettled { run: run.id, failed_at: None }.row())
}
