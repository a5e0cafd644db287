//! Reading entries a page at a time, for `ledger export` and for the dashboard's statements.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tollmesh_core::ledger::{Entry, FoldDetector, Position};
use tollmesh_store::journal::Ledger;

use crate::error::ApiError;

const PAGE: usize = 5000;

/// How far an export has come.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Cursor {
    pub position: Position,
    folds: FoldDetector,
}

impl Cursor {
    pub fn is_at_start(&self) -> bool {
        self.position == Position::default()
    }

    /// The next entries in `range`, and where to go on from.
    pub async fn page(
        mut self,
        ledger: &Ledger,
        range: Range<Position>,
    ) -> Result<(Vec<Entry>, Option<Self>), ApiError> {
        let entries = ledger.page(range.start.max(self.position).min(range.end)..range.end, PAGE).await?;
        // What was sent cannot be taken back, so the export fails rather than count money twice.
        if entries.iter().any(|entry| self.folds.is_overtaken_at(entry)) {
            return Err(ApiError::Invalid("old entries were folded during this export; run it again".into()));
        }
        let next = entries.get(PAGE - 1).map(|last| Self { position: last.position.next(), ..self });
        Ok((entries, next))
    }
}
