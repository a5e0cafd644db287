//! Where a daemon's journal is: in its data folder, or in a database, to which it can be moved.

use anyhow::{Context, ensure};
use axum::Router;
use axum::extract::Request;
use axum::middleware::{self, Next};
use tollmesh_core::payment::MoneyKind;
use tollmesh_store::Journal;

use crate::config::Config;

pub(crate) const FILE: &str = "journal.redb";
/// Left by a move that finished. The journal's own mark is what keeps it from opening.
pub(crate) const MOVED: &str = "journal.moved";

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
