//! The actions whose outcome the page tells in a sentence. Each does what the command of the same name does.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;

use crate::admin::{AdminState, channels, payouts};
use crate::error::ApiError;
use crate::pages::parts::dollars;

pub(super) async fn send_payouts(admin: State<Arc<AdminState>>) -> Result<Json<String>, ApiError> {
    let Json((rows, unsent)) = payouts::run_batch(admin, Json(true)).await?;
    let unpaid = rows.iter().map(|[.., state]| state).find(|state| !state.starts_with("paid"));
    match unpaid.filter(|_| unsent > 0) {
        Some(state) => {
            Err(ApiError::Invalid(format!("{unsent} of {} payouts have not landed ({state})", rows.len())))
        }
        None => Ok(Json(format!("Payouts that landed: {}", rows.len()))),
    }
}

pub(super) async fn claim_vouchers(admin: State<Arc<AdminState>>) -> Result<Json<String>, ApiError> {
    let Json(claims) = channels::claim(admin).await?;
    let failures: Vec<_> =
        claims.iter().flat_map(|(.., report)| &report.failures).map(String::as_str).collect();
    if !failures.is_empty() {
        return Err(ApiError::Invalid(format!(
            "some vouchers could not be claimed: {}",
            failures.join("; ")
        )));
    }
    let sums: Vec<_> =
        claims.iter().map(|(network, usd, _)| format!("{} on {network}", dollars(usd))).collect();
    Ok(Json(format!("Claimed {}", sums.join(", and "))))
}
