//! The hold on payouts of a journal that was restored.
//!
//! A copy of a journal still owes what the original has paid since, so it must pay nothing until the operator
//! says so. The hold is a row of the records, and so survives restarts, further backups and a move.

use super::Journal;
use crate::JournalError;
use crate::disk::Edit;
use crate::postgres::{cause, within};

/// The docs show operators how to insert this row by hand, so both names are public.
const TABLE: &str = "payouts.hold";
const HELD: &[u8] = b"held";
/// The [`FINGERPRINT`] of the database in which a coordinator last started.
const DATABASE: &[u8] = b"database";
/// Restoring a dump writes the one row of `tollmesh_home` anew: in another cluster, or by a later transaction.
/// A restart, a vacuum or a failover to a physical standby changes neither number.
const FINGERPRINT: &str = "SELECT system_identifier::text || '/' || home.xmin::text
    FROM pg_control_system(), tollmesh_home AS home";
const FINGERPRINT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// The edit that holds payouts.
pub(super) fn hold() -> Edit {
    Edit::put(TABLE, HELD, "")
}

impl Journal {
    pub fn payouts_are_held(&self) -> Result<bool, JournalError> {
        Ok(self.records().read(TABLE, HELD)?.is_some())
    }

    pub async fn resume_payouts(&self) -> Result<(), JournalError> {
        self.records().write(vec![Edit::delete(TABLE, HELD)]).await
    }

    /// Holds payouts if the journal is in a database that was restored from a dump. Call it before paying any.
    pub async fn hold_payouts_if_reloaded(&self) -> Result<(), JournalError> {
        let Some(cluster) = &self.0.cluster else { return Ok(()) };
        let query = async {
            let client = cluster.reads.get().await.map_err(|error| JournalError::Io(cause(&error)))?;
            Ok(client.query_one(FINGERPRINT, &[]).await?.try_get::<_, String>(0)?)
        };
        let (fingerprint, records) = (within(FINGERPRINT_TIMEOUT, query).await?, self.records());
        let compare = || {
            let recorded = records.read(TABLE, DATABASE)?;
            let has_changed = recorded.is_some_and(|recorded| recorded != fingerprint.as_bytes());
            let mut edits = vec![Edit::put(TABLE, DATABASE, fingerprint.clone())];
            edits.extend(has_changed.then(hold));
            Ok::<_, JournalError>(records.write(edits))
        };
        records.update(compare).await??.await
    }
}
