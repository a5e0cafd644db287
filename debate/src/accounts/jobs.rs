//! Work that is scheduled for later. A job is a row whose key starts with its due time, so the queue survives
//! a crash, and a job is scheduled in the same transaction as its cause.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tollmesh_core::time::Timestamp;

use crate::ids::random_hex;
use crate::store::{Transaction, sortable_number};

pub const JOB_ROWS: &str = "job/";

/// Wakes the job worker after a commit that may have scheduled a job for now. Without it the job still runs,
/// at the worker's next poll.
pub type JobSignal = Arc<Notify>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    /// Tries a webhook delivery.
    Deliver { account: String, webhook: String, number: u64 },
    /// Tries to pay an auto-refill's checkout.
    Refill { account: String, checkout: String, attempts: u32 },
    #[serde(rename = "forget")]
    DeleteRows(Vec<String>),
    #[serde(rename = "forget_unpaid")]
    DeleteUnpaidCheckout(String),
}

impl Job {
    pub fn schedule(&self, transaction: &mut Transaction, at: Timestamp) {
        transaction.put(format!("{JOB_ROWS}{}/{}", sortable_number(at.millis()), random_hex::<8>()), self);
    }

    /// Names the group of jobs that share a limit on how many run at once. It is part of a backlog's keys, so it
    /// must not change.
    pub fn group(&self) -> String {
        match self {
            Self::Deliver { account, .. } => format!("webhooks of {account}"),
            Self::Refill { account, .. } => format!("refills of {account}"),
            Self::DeleteRows(_) | Self::DeleteUnpaidCheckout(_) => String::new(),
        }
    }
}
