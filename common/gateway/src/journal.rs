//! Where a daemon's journal is: in its data folder, or in a database, to which it can be moved.

use anyhow::{Context, ensure};
use axum::Router;
use axum::extract::Request;
use axum::middleware::{self, Next};
use tollmesh_core::payment::MoneyKind;
use tollmesh_store::Journal;
use tollmesh_store::location::{Currency, Location, has_journal};

use crate::config::Config;

/// Left by a move that finished. The journal's own mark is what keeps it from opening.
pub(crate) const MOVED: &str = "journal.moved";

pub(crate) fn currency(config: &Config, kind: MoneyKind) -> Currency {
    Currency { kind, rates: config.payments.rates() }
}

/// With its name, for errors.
pub(crate) fn location(config: &Config) -> anyhow::Result<(Location, String)> {
    let name = format!("the journal in {}", config.data_dir.display());
    let Some(database) = &config.database_url else {
        return Ok((Location::Folder(config.data_dir.clone()), name));
    };
    ensure!(
        !has_journal(&config.data_dir) || config.data_dir.join(MOVED).exists(),
        "{name} would be left behind, with its money: run `tollmesh-coordinator move-journal`, or use another data_dir"
    );
    Ok((Location::Database(database.clone()), database.to_string()))
}

/// The caller has locked the data folder.
pub(crate) async fn open(config: &Config, kind: MoneyKind) -> anyhow::Result<Journal> {
    let (location, name) = location(config)?;
    location.open(currency(config, kind), config.limits).await.context(name)
}

/// Has each route see what other coordinators did before its call came.
pub(crate) fn catching_up(routes: Router, journal: &Journal) -> Router {
    if !journal.cluster.is_shared() {
        return routes;
    }
    let journal = journal.clone();
    routes.layer(middleware::from_fn(move |request: Request, next: Next| {
        let journal = journal.clone();
        async move {
            // A route that needs the journal finds for itself that it is away.
            if !matches!(request.uri().path(), "/health" | "/ready") {
                let _ = journal.cluster.catch_up().await;
            }
            next.run(request).await
        }
    }))
}
