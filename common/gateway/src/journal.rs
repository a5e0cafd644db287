//! Where a daemon's journal is: in its data folder, or in a database, to which it can be moved.

use anyhow::{Context, ensure};
use axum::Router;
use axum::extract::Request;
use axum::middleware::{self, Next};
use tollmesh_core::payment::MoneyKind;
use tollmesh_program::lock_folder;
use tollmesh_store::Journal;
use tollmesh_store::journal::move_to;

use crate::admin::books;
use crate::config::Config;

pub(crate) const FILE: &str = "journal.redb";
/// Left by a move that finished. The journal's own mark is what keeps it from opening.
const MOVED: &str = "journal.moved";

/// The caller has locked the data folder.
pub(crate) async fn open(config: &Config, kind: MoneyKind) -> anyhow::Result<Journal> {
    let path = config.data_dir.join(FILE);
    let Some(database) = &config.database_url else {
        return Journal::open(&path, kind, &config.limits).with_context(|| path.display().to_string());
    };
    ensure!(
        !path.exists() || config.data_dir.join(MOVED).exists(),
        "{} would be left behind, with its money: run `tollmesh-coordinator move-journal`, or use another data_dir",
        path.display()
    );
    Journal::connect(database, kind, &config.limits).await.with_context(|| database.to_string())
}

pub async fn move_to_database(config: &Config, kind: MoneyKind) -> anyhow::Result<()> {
    let database =
        config.database_url.as_ref().context("name a database, with database_url or --database-url")?;
    let path = config.data_dir.join(FILE);
    ensure!(path.exists(), "there is no journal at {}", path.display());
    let _lock = lock_folder(&config.data_dir).await?;
    let moved = move_to(&path, kind, database).await;
    let moved = moved.with_context(|| format!("{} cannot be moved to {database}", path.display()))?;
    std::fs::write(config.data_dir.join(MOVED), format!("{FILE} was moved to {database}.\n"))?;
    if !moved.is_new {
        println!("The journal is in {database} already.");
        return Ok(());
    }
    println!("Moved the journal to {database}, with {} live runs. Both have these totals:", moved.runs);
    books::print(&books::rows(&moved.totals))
}

/// Has each route see what other coordinators did before its call came.
pub(crate) fn refreshing(routes: Router, journal: &Journal) -> Router {
    if !journal.is_shared() {
        return routes;
    }
    let journal = journal.clone();
    routes.layer(middleware::from_fn(move |request: Request, next: Next| {
        let journal = journal.clone();
        async move {
            // A route that needs the journal finds for itself that it is away.
            if request.uri().path() != "/health" {
                let _ = journal.refresh().await;
            }
            next.run(request).await
        }
    }))
}
