//! The `balances` command, and the admin routes behind it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use tollmesh_core::run::RunId;
use tollmesh_program::admin::Daemon;
use tollmesh_program::print_table;

use super::state::AdminState;
use crate::error::ApiError;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the open balances (the default)
    List,
    /// End a balance's key, and turn what is left into its buyer's credit
    Close {
        /// The balance's id, as listed. It is that of the payment that bought it
        id: u64,
    },
}

type Row = [String; 5];

pub(super) async fn list(State(admin): State<Arc<AdminState>>) -> Result<Json<Vec<Row>>, ApiError> {
    let rows = admin.engine.journal.balances()?.into_iter().map(|(id, balance)| {
        let usd = admin.payments.usd(&balance.buyer.asset, balance.left).map(|usd| usd.to_string());
        [
            id.to_string(),
            balance.buyer.asset.network,
            balance.buyer.address,
            balance.left.to_string(),
            usd.unwrap_or_default(),
        ]
    });
    Ok(Json(rows.collect()))
}

pub(super) async fn close(
    State(admin): State<Arc<AdminState>>,
    Json(id): Json<u64>,
) -> Result<Json<String>, ApiError> {
    let closed = admin.engine.journal.close_balance(RunId(id)).await?;
    let closed = closed.ok_or(ApiError::NotFound("there is no open balance with this id"))?;
    Ok(Json(format!(
        "balance {id} is closed, and {} is credited {} units",
        closed.buyer.address, closed.left
    )))
}

pub async fn run(Args { daemon, command }: Args) -> anyhow::Result<()> {
    match command.unwrap_or(Command::List) {
        Command::List => print_table(
            ["id", "network", "buyer", "left", "usd"],
            &daemon.ask::<Vec<Row>>("/balances/list", &()).await?,
        )?,
        Command::Close { id } => println!("{}", daemon.ask::<String>("/balances/close", &id).await?),
    }
    Ok(())
}
