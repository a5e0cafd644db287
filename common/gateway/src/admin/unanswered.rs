//! `payments unanswered` and `payments give-up`: requests to idempotent routes that are still being sent.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::run::{FundingSource, RunId};
use tollmesh_engine::resend::{self, GiveUpError};
use tollmesh_program::admin::Daemon;
use tollmesh_program::print_table;

use super::state::AdminState;
use crate::error::ApiError;
use crate::targets::public_run_id;

const COLUMNS: [&str; 4] = ["id", "x-tollmesh-run", "paid by", "usd"];
type Row = [String; COLUMNS.len()];

#[derive(clap::Args, Serialize, Deserialize)]
#[command(group = clap::ArgGroup::new("verdict").required(true))]
pub struct GiveUp {
    /// The run's id, as listed
    id: u64,
    /// It took effect, so its money is kept
    #[arg(long, group = "verdict")]
    served: bool,
    /// It did not, so its money goes back
    #[arg(long, group = "verdict")]
    credited: bool,
}

pub(super) async fn list(State(admin): State<Arc<AdminState>>) -> Result<Json<Vec<Row>>, ApiError> {
    let (journal, mut rows) = (&admin.engine.journal, Vec::new());
    for stored in resend::unanswered(journal).await? {
        let (id, run) = (stored.id, &stored.run);
        let payer = match &run.funds {
            FundingSource::Payment(bound) => bound.payment.payer.address.clone(),
            FundingSource::Balance(balance) | FundingSource::LimitedKey { balance, .. } => {
                format!("balance {balance}")
            }
            FundingSource::Channel(channel) => format!("channel {}", channel.number),
        };
        let usd = admin.payments.usd(&stored.labels.payer.asset, run.amount);
        let usd = usd.map(|usd| usd.to_string()).unwrap_or_default();
        rows.push([id.to_string(), public_run_id(journal.server_key(), id), payer, usd]);
    }
    Ok(Json(rows))
}

pub(super) async fn give_up(
    State(admin): State<Arc<AdminState>>,
    Json(GiveUp { id, credited, .. }): Json<GiveUp>,
) -> Result<Json<String>, ApiError> {
    resend::give_up(&admin.engine, RunId(id), credited).await.map_err(|error| match error {
        GiveUpError::Engine(error) => error.into(),
        GiveUpError::NotUnanswered(_) | GiveUpError::BeingSent(_) => ApiError::Invalid(error.to_string()),
    })?;
    tracing::info!(run = id, credited, "the operator gave a request up");
    Ok(Json(format!("run {id} is {}", if credited { "credited" } else { "counted as served" })))
}

pub(super) async fn print(daemon: &Daemon) -> anyhow::Result<()> {
    Ok(print_table(COLUMNS, &daemon.ask::<Vec<Row>>("/payments/unanswered", &()).await?)?)
}
