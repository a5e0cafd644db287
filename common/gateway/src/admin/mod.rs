//! A gateway's routes on the admin socket, and the commands that use them.

pub mod balances;
pub mod books;
pub mod ledger;
pub mod payments;
mod report;
mod spreadsheet;
mod state;
mod unanswered;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use tollmesh_program::admin::Backup;

pub(crate) use self::state::AdminState;
use tollmesh_program::admin::Daemon;

/// Returns those of its routes that the dashboard may call, which include `more`.
pub(crate) fn serve(admin: &Arc<AdminState>, more: Router) -> anyhow::Result<Router> {
    let actions = Router::new()
        .route("/payments/recent", post(payments::recent))
        .route("/payments/resolve", post(payments::resolve))
        .with_state(admin.clone())
        .merge(more);
    let router = Router::new()
        .route("/payments/list", post(payments::list))
        .route("/payments/unanswered", post(unanswered::list))
        .route("/payments/give-up", post(unanswered::give_up))
        .route("/balances/list", post(balances::list))
        .route("/balances/close", post(balances::close))
        .route("/balances/grant", post(balances::grant))
        .route("/ledger/export", post(ledger::export))
        .route("/ledger/report", post(ledger::report))
        .route("/ledger/show", post(ledger::show))
        .route("/ledger/refund", post(ledger::refund))
        .route("/audit", post(books::audit_route))
        .route("/backup", post(books::backup_route))
        .route("/token", post(async |State(admin): State<Arc<AdminState>>| Json(admin.token.clone())))
        .with_state(admin.clone())
        .merge(actions.clone());
    let router = crate::journal::catching_up(router, &admin.engine.journal);
    tollmesh_program::admin::serve(&admin.data_dir, router).map(|()| actions)
}

/// The admin commands that both daemons have.
#[derive(clap::Subcommand)]
pub enum MoneyCommand {
    /// List, export and resolve the running daemon's payments
    Payments(payments::Args),
    /// Export, add up and look into the running daemon's ledger, and refund a run
    Ledger(ledger::Args),
    /// List, grant and close the running daemon's prepaid balances
    Balances(balances::Args),
    /// Recompute every account of the running daemon from its entries, and show where the money is
    Audit(Daemon),
    /// Copy the running daemon's journal to a file
    Backup(Backup),
    /// Print the token that opens the dashboard's admin views
    AdminToken(Daemon),
}

impl MoneyCommand {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Payments(args) => payments::run(args).await,
            Self::Balances(args) => balances::run(args).await,
            Self::Ledger(args) => ledger::run(args).await,
            Self::Audit(daemon) => books::audit(&daemon).await,
            Self::Backup(backup) => backup.run().await,
            Self::AdminToken(daemon) => {
                daemon.ask::<String>("/token", &()).await.map(|token| println!("{token}"))
            }
        }
    }
}
