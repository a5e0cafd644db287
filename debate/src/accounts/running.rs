//! The debates that this process is running, so that they can be cancelled.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use tollmesh_core::shares::Permit;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::error::ApiError;
use crate::record::{Owner, Record};

pub struct RunningDebate {
    pub owner: Owner,
    /// The API key that started it, if one did.
    pub key_id: Option<String>,
    cancellation: CancellationToken,
    reason: OnceLock<ApiError>,
}

impl RunningDebate {
    /// Waits until the debate is cancelled, and returns the reason.
    pub async fn cancelled(&self) -> ApiError {
        self.cancellation.cancelled().await;
        self.reason.get().cloned().unwrap_or_else(ApiError::stopping)
    }
}

/// Every running debate by its id, with its place in `debates_at_once`.
#[derive(Default)]
pub struct RunningDebates(Mutex<HashMap<String, (Arc<RunningDebate>, Permit)>>);

impl RunningDebates {
    pub fn insert(&self, record: &Record, key_id: Option<String>, place: Permit) -> Arc<RunningDebate> {
        let (owner, cancellation) = (record.owner.clone(), CancellationToken::new());
        let debate = Arc::new(RunningDebate { owner, key_id, cancellation, reason: OnceLock::new() });
        self.0.lock().insert(record.id.clone(), (debate.clone(), place));
        debate
    }

    pub fn remove(&self, id: &str) {
        self.0.lock().remove(id);
    }

    /// Cancels every debate that `is_chosen`. One that was already cancelled keeps its first reason.
    pub fn cancel(&self, is_chosen: impl Fn(&RunningDebate) -> bool, reason: &ApiError) {
        for (debate, _) in self.0.lock().values().filter(|(debate, _)| is_chosen(debate)) {
            let _ = debate.reason.set(reason.clone());
            debate.cancellation.cancel();
        }
    }
}
