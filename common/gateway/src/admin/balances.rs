//! The `balances` command, and the admin routes behind it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::bad_request::quoted;
use tollmesh_core::money::Usd;
use tollmesh_core::run::RunId;
use tollmesh_engine::{EngineError, secret_digest};
use tollmesh_program::print_table;
use tollmesh_settlement::NetworkInfo;

use super::args::Args;
use super::state::AdminState;
use crate::error::ApiError;
use crate::http::balance::key_text;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the open balances (the default)
    List,
    /// End a balance's key, and turn what is left into its buyer's credit
    Close {
        /// The balance's id, as listed. It is that of the payment that bought it
        id: u64,
    },
    /// Make a trial balance, and print its key. It can only be spent, and no node earns from it
    Grant(Grant),
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Grant {
    /// Dollars, up to 1000
    #[arg(allow_hyphen_values = true)]
    usd: String,
    /// The network in whose token it is counted [default: the first one]
    #[arg(long)]
    network: Option<String>,
}

const GRANT_MAX: Usd = Usd::dollars(1000);

type Row = [String; 5];

pub(super) async fn list(State(admin): State<Arc<AdminState>>) -> Result<Json<Vec<Row>>, ApiError> {
    let rows = admin.engine.journal.balances.list().await?.into_iter().map(|(key, left)| {
        let usd = admin.payments.usd(&key.buyer.asset, left).map(|usd| usd.to_string()).unwrap_or_default();
        let buyer = if key.is_grant() { "grant" } else { &key.buyer.address };
        [key.id.to_string(), key.buyer.asset.network.clone(), buyer.to_owned(), left.to_string(), usd]
    });
    Ok(Json(rows.collect()))
}

pub(super) async fn close(
    State(admin): State<Arc<AdminState>>,
    Json(id): Json<u64>,
) -> Result<Json<String>, ApiError> {
    const NOT_OPEN: ApiError = ApiError::NotFound("there is no open balance with this id");
    let balances = &admin.engine.journal.balances;
    let key = balances.get(RunId(id).min(RunId::MAX)).await?.ok_or(NOT_OPEN)?;
    let left = balances.close(&key).await?.ok_or(NOT_OPEN)?;
    Ok(Json(match key.is_grant() {
        true => format!("balance {id} is closed, with {left} units of its grant unused"),
        false => format!("balance {id} is closed, and {} is credited {left} units", key.buyer.address),
    }))
}

pub(super) async fn grant(
    State(admin): State<Arc<AdminState>>,
    Json(grant): Json<Grant>,
) -> Result<Json<String>, ApiError> {
    let usd = grant.usd.parse().ok().filter(|usd| Usd::ZERO < *usd && *usd <= GRANT_MAX);
    let usd = usd.ok_or_else(|| {
        ApiError::Invalid(format!(
            "{} is not an amount of dollars above 0 and up to {GRANT_MAX}",
            quoted(&grant.usd)
        ))
    })?;
    let is_named = |network: &NetworkInfo| {
        grant.network.as_deref().is_none_or(|name| {
            [&*network.asset.network, &network.name, network.family].contains(&name.trim())
        })
    };
    let network = admin.payments.networks().into_iter().find(is_named);
    let network = network.ok_or_else(|| {
        ApiError::Invalid(format!(
            "the network {} is not configured",
            quoted(grant.network.as_deref().unwrap_or_default())
        ))
    })?;
    let (secret, amount) = (rand::random(), network.rate.amount(usd).ok_or(EngineError::Internal)?);
    let id = admin.engine.journal.balances.grant(network.asset, amount, secret_digest(&secret)).await?;
    tracing::info!(balance = %id, "the operator granted ${usd}");
    Ok(Json(key_text(&secret)))
}

pub async fn run(Args { daemon, command }: Args<Command>) -> anyhow::Result<()> {
    match command.unwrap_or(Command::List) {
        Command::List => print_table(
            ["id", "network", "buyer", "left", "usd"],
            &daemon.ask::<Vec<Row>>("/balances/list", &()).await?,
        )?,
        Command::Grant(grant) => println!("{}", daemon.ask::<String>("/balances/grant", &grant).await?),
        Command::Close { id } => println!("{}", daemon.ask::<String>("/balances/close", &id).await?),
    }
    Ok(())
}
