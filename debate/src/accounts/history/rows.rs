//! The keys of the history's main index.

use crate::record::Status;
use crate::store::sortable_number;

/// The key of the row that holds a debate's id. Each debate has one under its status, and one under `None`
/// for the unfiltered list.
pub fn row(account: &str, status: Option<Status>, number: u64) -> String {
    let status = match status {
        None => "any",
        Some(Status::Completed) => "completed",
        Some(Status::Failed) => "failed",
        Some(Status::Aborted | Status::Running) => "aborted",
    };
    format!("history/{account}/{status}/{}", sortable_number(number))
}

/// The start of the keys of the debates that an account began at one time.
pub fn time_rows(account: &str, millis: u64) -> String {
    format!("history-time/{account}/{}/", sortable_number(millis))
}
