//! The coordinator.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

use std::sync::Arc;

use axum::Router;
use tollmesh_core::payment::MoneyKind;
use tollmesh_gateway::config::Config;
use tollmesh_gateway::gateway::{Base, Gateway};

pub async fn start(config: Config, kind: MoneyKind) -> anyhow::Result<Arc<Gateway>> {
    let base = Base::open(config, kind).await?;
    let executor = base.upstream.clone();
    let (gateway, listener) = Gateway::bind("Tollmesh coordinator", base, executor)?;
    gateway.serve(listener, Router::new(), Router::new())?;
    Ok(gateway)
}
