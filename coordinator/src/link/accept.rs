//! `GET /node/link`: the coordinator's key or, with `Upgrade`, a link.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use axum::Extension;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use h2::PingPong;
use http::StatusCode;
use http::header::{CONNECTION, UPGRADE};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tollmesh_core::shares::CallerId;
use tollmesh_core::shares::Priority;
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::respond::secret_json;
use tollmesh_link::{Accepted, HANDSHAKE_TIMEOUT, PROTOCOL, TUNNELS_MAX, path};
use tollmesh_program::Peer;

use super::Link;
use crate::state::Coordinator;

pub async fn route(
    State(coordinator): State<Arc<Coordinator>>,
    Extension(Peer(address)): Extension<Peer>,
    mut request: Request,
) -> Result<Response, ApiError> {
    let Some(wanted) =
        request.headers().get(UPGRADE).filter(|wanted| wanted.as_bytes().starts_with(b"tollmesh"))
    else {
        let key = coordinator.key().to_string();
        return Ok(secret_json(
            &json!({"protocol": PROTOCOL, "coordinator_key": key, "your_address": address}),
        ));
    };
    if wanted != PROTOCOL {
        return Err(ApiError::Invalid(format!("this coordinator's links speak {PROTOCOL}")));
    }
    // A real handshake is over in a moment, so it is the oldest that gives way, even to its own address.
    let (turn, eviction) = coordinator.handshakes.take_place(Peer(address).caller(), Priority::High)?;
    let upgrade = hyper::upgrade::on(&mut request);
    tokio::spawn(async move {
        // Boxed, so that what a handshake needs is not held for the life of the link.
        let accepted = tokio::select! {
            accepted = Box::pin(timeout(HANDSHAKE_TIMEOUT, coordinator.handshake(upgrade))) => accepted,
            () = eviction.evicted() => return,
        };
        let caller = turn.caller();
        drop(turn);
        match accepted.unwrap_or_else(|late| Err(late.into())) {
            Ok(accepted) => coordinator.keep_link(accepted, caller).await,
            Err(error) => tracing::debug!("a link from {address} was not made: {error:#}"),
        }
    });
    Ok((StatusCode::SWITCHING_PROTOCOLS, [(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)]).into_response())
}

impl Coordinator {
    async fn handshake(&self, upgrade: OnUpgrade) -> anyhow::Result<Box<Accepted<TokioIo<Upgraded>>>> {
        self.acceptor.accept(TokioIo::new(upgrade.await?)).await.map(Box::new)
    }

    async fn keep_link(&self, mut accepted: Box<Accepted<TokioIo<Upgraded>>>, caller: CallerId) {
        let Accepted { key, terms, policy, was_heard, sender, connection } = &mut *accepted;
        terms.max_tunnels = terms.max_tunnels.min(TUNNELS_MAX);
        let link = Arc::new(Link::new(key.clone(), caller, terms.clone(), policy.take(), sender.clone()));
        let pings = connection.ping_pong().expect("it is taken once");
        if !self.registry.membership.write().attach(link.clone()) {
            return;
        }
        let is_member = || self.registry.membership.read().members().contains_key(&link.id);
        if is_member() {
            tracing::info!("node {} is linked", link.id);
            link.welcome();
        }
        // A task of its own, so that the connection's many wakes poll nothing else.
        let (watched, was_heard) = (link.clone(), was_heard.clone());
        let mut watching =
            AbortOnDropHandle::new(tokio::spawn(async move { watched.watch(pings, &was_heard).await }));
        tokio::select! {
            _ = connection => {}
            _ = &mut watching => {}
        }
        drop((watching, accepted));
        link.pool.close_all();
        self.registry.membership.write().detach(&link);
        if is_member() {
            tracing::info!("node {} has lost its link", link.id);
        }
    }
}

impl Link {
    /// Ends when the link is to be closed.
    async fn watch(&self, pings: PingPong, was_heard: &AtomicBool) {
        let goes_on = || {
            self.pool.close_old();
            // A link that has used up its stream ids stays connected, and can open no more.
            self.is_open() || self.jobs.load(Relaxed) > 0
        };
        let following = async {
            self.follow_policy().await;
            // A node that is stopping waits for its connections to close.
            self.pool.close_all();
            pending().await
        };
        tokio::select! {
            () = self.liveness.watch(pings, was_heard, goes_on) => {}
            () = self.closing.cancelled() => {}
            () = following => {}
        }
    }

    /// Tells the node that it is registered, so that it sends a heartbeat now.
    pub fn welcome(self: &Arc<Self>) {
        let link = self.clone();
        tokio::spawn(async move { timeout(HANDSHAKE_TIMEOUT, link.ask(path::WELCOME, Vec::new())).await });
    }
}
