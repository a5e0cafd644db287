//! The `nodes` command, and the admin route behind it.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tollmesh_core::node::NodeId;
use tollmesh_gateway::error::ApiError;
use tollmesh_program::admin::Daemon;
use tollmesh_program::print_table;

use crate::registry::NO_SUCH_NODE;
use crate::state::Coordinator;

#[derive(clap::Args)]
pub struct NodesArgs {
    #[command(flatten)]
    daemon: Daemon,
    #[command(subcommand)]
    command: Option<NodesCommand>,
}

#[derive(clap::Subcommand, Serialize, Deserialize)]
enum NodesCommand {
    /// Show the registered nodes (the default)
    List,
    /// Let a node see requests that hold secrets, and writes
    Trust {
        /// Its id or its domain
        node: String,
    },
    /// Take that trust back
    Distrust {
        /// Its id or its domain
        node: String,
    },
    /// End a node's registration. It is still paid what it has earned
    Remove {
        /// Its id or its domain
        node: String,
    },
}

type Shared = State<Arc<Coordinator>>;
type NodeRow = [String; 9];

pub(crate) fn router(coordinator: &Arc<Coordinator>) -> Router {
    Router::new().route("/nodes", post(manage_nodes)).with_state(coordinator.clone())
}

pub async fn nodes(NodesArgs { daemon, command }: NodesArgs) -> anyhow::Result<()> {
    let rows: Vec<NodeRow> = daemon.ask("/nodes", &command.unwrap_or(NodesCommand::List)).await?;
    let head = ["id", "status", "linked", "trusted", "score", "region", "addresses", "last_seen", "contact"];
    Ok(print_table(head, &rows)?)
}

/// Answers with the rows of all nodes, or of the one that was changed.
async fn manage_nodes(
    State(coordinator): Shared,
    Json(command): Json<NodesCommand>,
) -> Result<Json<Vec<NodeRow>>, ApiError> {
    let registry = &coordinator.registry;
    let (name, trust) = match &command {
        NodesCommand::List => {
            let ids: Vec<NodeId> = registry.membership.read().members().keys().copied().collect();
            return Ok(Json(ids.into_iter().filter_map(|id| coordinator.node_row(id)).collect()));
        }
        NodesCommand::Trust { node } => (node, Some(true)),
        NodesCommand::Distrust { node } => (node, Some(false)),
        NodesCommand::Remove { node } => (node, None),
    };
    let id = registry.id_of(&name.trim().trim_end_matches('.').to_lowercase()).ok_or(NO_SUCH_NODE)?;
    match trust {
        None => coordinator.remove_node(id).await?,
        Some(trusted) => {
            let changing = registry.change::<ApiError>(id, |record| {
                record.trusted = trusted;
                Ok(())
            });
            changing.await?
        }
    }
    Ok(Json(coordinator.node_row(id).into_iter().collect()))
}

impl Coordinator {
    fn node_row(&self, id: NodeId) -> Option<NodeRow> {
        let membership = self.registry.membership.read();
        let record = membership.record(id)?;
        let status = membership
            .members()
            .get(&id)
            .map_or("removed", |member| if member.is_active { "active" } else { "inactive" });
        let said = |is_so| if is_so { "yes" } else { "no" }.to_owned();
        let addresses: Vec<String> = record.findings.answered_on.iter().map(ToString::to_string).collect();
        Some([
            id.to_string(),
            status.into(),
            said(!record.departed && membership.link_of(&record.form.key).is_some()),
            said(record.trusted),
            record.findings.score.to_string(),
            record.form.region.clone().unwrap_or_else(|| "-".into()),
            if addresses.is_empty() { "-".into() } else { addresses.join(",") },
            record.heartbeat.at.to_string(),
            record.form.contact.clone(),
        ])
    }
}
