//! A gateway's routes on the admin socket, and the commands that use them.

mod args;
pub mod balances;
pub mod books;
mod chain_audit;
pub mod channels;
pub(crate) mod export;
pub mod ledger;
pub mod payments;
pub mod payouts;
pub(crate) mod report;
mod spreadsheet;
mod state;
mod unanswered;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use tollmesh_program::admin::{Backup, Daemon};

use self::args::Args;
pub(crate) use self::state::AdminState;

/// Returns those of its routes that the dashboard may call, which include `more`.
pub(crate) fn serve(admin: &Arc<AdminState>, more: Router) -> anyhow::Result<Router> {
    let actions = Router::new()
        .route("/ledger/refund", post(ledger::refund))
        .route("/payments/resolve", post(payments::resolve))
        .route("/payouts/list", post(payouts::list))
        .route("/payouts/run", post(payouts::run_batch))
        .route("/payouts/held", post(payouts::are_held))
        .route("/payouts/resume", post(payouts::resume))
        .with_state(admin.clone())
        .merge(more);
    let router = Router::new()
        .route("/payments/list", post(payments::list))
        .route("/payments/unanswered", post(unanswered::list))
        .route("/payments/give-up", post(unanswered::give_up))
        .route("/balances/list", post(balances::list))
        .route("/balances/close", post(balances::close))
        .route("/balances/grant", post(balances::grant))
        .route("/channels/list", post(channels::list))
        .route("/channels/claim", post(channels::claim))
        .route("/audit/channels", post(channels::audit))
        .route("/ledger/export", post(ledger::export))
        .route("/ledger/report", post(ledger::report))
        .route("/ledger/show", post(ledger::show))
        .route("/payouts/resolve", post(payouts::resolve))
        .route("/audit", post(books::audit_route))
        .route("/audit/chain", post(chain_audit::page))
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
    Payments(Args<payments::Command>),
    /// Export, add up and look into the running daemon's ledger, and refund a run
    Ledger(ledger::Args),
    /// List, grant and close the running daemon's prepaid balances
    Balances(Args<balances::Command>),
    /// List the running daemon's payment channels, and claim their vouchers
    Channels(Args<channels::Command>),
    /// Recompute every account of the running daemon from its entries, and show where the money is
    Audit(AuditArgs),
    /// Show what the running daemon owes, pay it now, or record what you paid by hand
    Payouts(Args<payouts::Command>),
    /// List what the running daemon's payers have paid that bought nothing
    Credits(Args<payouts::CreditsCommand>),
    /// Copy the running daemon's journal to a file
    Backup(Backup),
    /// Print the token that opens the dashboard's admin views
    AdminToken(Daemon),
}

#[derive(clap::Args)]
pub struct AuditArgs {
    #[command(flatten)]
    daemon: Daemon,
    /// Also look each payment and payout up on its chain
    #[arg(long)]
    chain: bool,
    /// Only those from this month, date or time on, for a node that keeps little history
    #[arg(long, value_name = "DATE", requires = "chain", value_parser = crate::entries::parse_time)]
    since: Option<tollmesh_core::time::Timestamp>,
}

impl MoneyCommand {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Payments(args) => payments::run(args).await,
            Self::Balances(args) => balances::run(args).await,
            Self::Channels(args) => channels::run(args).await,
            Self::Ledger(args) => ledger::run(args).await,
            Self::Payouts(args) => payouts::run(args).await,
            Self::Credits(args) => payouts::credits(args).await,
            Self::Audit(AuditArgs { daemon, chain, since }) => {
                books::audit(&daemon).await?;
                if chain { chain_audit::run(&daemon, since).await } else { Ok(()) }
            }
            Self::Backup(backup) => backup.run().await,
            Self::AdminToken(daemon) => {
                daemon.ask::<String>("/token", &()).await.map(|token| println!("{token}"))
            }
        }
    }
}
