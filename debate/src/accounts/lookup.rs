//! Finds a stored debate, if the caller may see it. One that is not visible looks the same as one that does
//! not exist.

use super::caller::Caller;
use crate::error::{ApiError, Resource};
use crate::record::{Owner, Record, Transcript, record_row, transcript_row};
use crate::store::{ReadRows, Store};

/// Returns one of the caller's own debates, in any dialect. The transcript is empty while the debate is
/// running.
pub async fn own_debate(store: &Store, caller: &Caller, id: &str) -> Result<(Record, Transcript), ApiError> {
    let owner = caller.owner();
    debate_if(store, id, |record| record.owner == owner && owner != Owner::Anonymous).await
}

pub async fn public_debate(store: &Store, id: &str) -> Result<(Record, Transcript), ApiError> {
    debate_if(store, id, |record| !record.is_private).await
}

async fn debate_if(
    store: &Store,
    id: &str,
    is_visible: impl FnOnce(&Record) -> bool,
) -> Result<(Record, Transcript), ApiError> {
    let id = id.trim().to_ascii_lowercase();
    let record = store.get(&record_row(&id)).await?.filter(is_visible);
    let record = record.ok_or(ApiError::NotFound(Resource::Debate))?;
    Ok((record, store.get(&transcript_row(&id)).await?.unwrap_or_default()))
}
