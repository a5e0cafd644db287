//! `payments unanswered` and `payments give-up`: requests to idempotent routes that are still being sent.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::run::{Funds, RunId};

use super::{Daemon, print_table};
use crate::engine::resend;
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::targets::public_run_id;

const COLUMNS: [&str; 4] = ["id", "x-tollmesh-run", "paid by", "usd"];
type Row = [String; COLUMNS.len()];

#[derive(clap::Args, Serialize, Deserialize)]
#[command(group = clap::ArgGroup::new("verdict").required(true))]
pub(super) struct Verdict {
    /// The run's id, as listed
    id: u64,
    /// It took effect, so its money is kept
    #[arg(long, group = "verdict")]
    served: bool,
    /// It did not, so its money goes back
    #[arg(long, group = "verdict")]
    credited: bool,
}

pub(super) async fn list(State(gateway): State<Arc<Gateway>>) -> Result<Json<Vec<Row>>, Failure> {
    let (journal, mut rows) = (&gateway.base.journal, Vec::new());
    for (id, run) in resend::unanswered(&gateway.engine.journal)? {
        let payer = match &run.funds {
            Funds::Payment(tender) => tender.payment.payer.address.clone(),
            Funds::Balance(balance) => format!("balance {balance}"),
        };
        let usd = gateway.base.till.usd(&journal.asset_of(&run)?, run.amount);
        let usd = usd.map(|usd| usd.to_string()).unwrap_or_default();
        rows.push([id.to_string(), public_run_id(journal.server_key(), id), payer, usd]);
    }
    Ok(Json(rows))
}

pub(super) async fn give_up(
    State(gateway): State<Arc<Gateway>>,
    Json(Verdict { id, credited, .. }): Json<Verdict>,
) -> Result<Json<String>, Failure> {
    resend::give_up(&gateway.engine, RunId(id), credited).await?;
    tracing::info!(run = id, credited, "the operator gave a request up");
    Ok(Json(format!("run {id} is {}", if credited { "credited" } else { "counted as served" })))
}

pub(super) async fn print(daemon: &Daemon) -> anyhow::Result<()> {
    Ok(print_table(COLUMNS, &daemon.ask::<Vec<Row>>("/payments/unanswered", &()).await?)?)
}
