//! All that a node with no `[payments]` serves: its health, and proof of its key.

use std::sync::Arc;
use std::time::Duration;

use axum::routing::get;
use axum::{Json, Router};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::failure::Failure;

/// One past it is closed at once.
const CONNECTIONS_MAX: usize = 256;
const CONNECTION_LIFE: Duration = Duration::from_secs(30);
const BUFFER_BYTES_MAX: usize = 16 * 1024;
const AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, routes: Router) {
    let identity =
        json!({"name": "Tollmesh node", "version": env!("CARGO_PKG_VERSION"), "status": "running"});
    let health = async || Json(json!({"status": "healthy", "timestamp": Timestamp::now().to_string()}));
    let routes = routes
        .route("/", get(Json(identity)))
        .route("/health", get(health))
        .fallback(async || Failure::NotFound("this node works only for its coordinator"));
    let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(AFTER_ACCEPT_ERROR).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let service = TowerToHyperService::new(routes.clone());
        let mut builder = http1::Builder::new();
        let serving = builder
            .keep_alive(false)
            .max_buf_size(BUFFER_BYTES_MAX)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = timeout(CONNECTION_LIFE, serving).await;
            drop(place);
        });
    }
}
