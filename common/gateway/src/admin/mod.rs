//! A gateway's routes on the admin socket, and the commands that use them.

pub mod balances;
pub mod payments;

use std::sync::Arc;

use axum::Router;
use axum::routing::post;
pub use tollmesh_program::admin::Daemon;
pub use tollmesh_program::{plain, print_table};

use crate::gateway::Gateway;

pub(crate) fn serve(gateway: &Arc<Gateway>, more: Router) -> anyhow::Result<()> {
    let router = Router::new()
        .route("/payments/list", post(payments::list))
        .route("/payments/resolve", post(payments::resolve))
        .route("/balances/list", post(balances::list))
        .route("/balances/close", post(balances::close))
        .with_state(gateway.clone())
        .merge(more);
    tollmesh_program::admin::serve(
        &gateway.base.config.data_dir,
        crate::journal::refreshing(router, &gateway.base.journal),
    )
}

/// The admin commands that both daemons have.
#[derive(clap::Subcommand)]
pub enum MoneyCommand {
    /// List, export and resolve the running daemon's payments
    Payments(payments::Args),
    /// List and close the running daemon's prepaid balances
    Balances(balances::Args),
}

impl MoneyCommand {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Payments(args) => payments::run(args).await,
            Self::Balances(args) => balances::run(args).await,
        }
    }
}
