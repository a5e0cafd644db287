//! All that a node with no `[payments]` serves: its health, and proof of its key.

use std::time::Duration;

use axum::routing::get;
use axum::{Json, Router};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tollmesh_core::shares::SharedLimit;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::error::ApiError;
use tollmesh_program::accept::accept_connections;

/// One past it replaces the oldest of the address that has the most.
const CONNECTIONS_MAX: u64 = 256;
const CONNECTION_LIFE: Duration = Duration::from_secs(30);
const BUFFER_BYTES_MAX: usize = 16 * 1024;

pub async fn serve(listener: TcpListener, routes: Router) {
    let identity =
        json!({"name": "Tollmesh node", "version": env!("CARGO_PKG_VERSION"), "status": "running"});
    let health = async || Json(json!({"status": "healthy", "timestamp": Timestamp::now().to_string()}));
    let routes = routes
        .route("/", get(Json(identity)))
        .route("/health", get(health))
        .fallback(async || ApiError::NotFound("this node works only for its coordinator"));
    let serve = |stream, _, _| {
        let mut builder = http1::Builder::new();
        builder.keep_alive(false).max_buf_size(BUFFER_BYTES_MAX);
        let service = TowerToHyperService::new(routes.clone());
        timeout(CONNECTION_LIFE, builder.serve_connection(TokioIo::new(stream), service))
    };
    accept_connections(listener, SharedLimit::new("connections", CONNECTIONS_MAX), &[], serve).await;
}
