//! A node, as a WebSocket session or a forward proxy's tunnel holds it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use tollmesh_core::outbound::{Origin, Outbound, Steering};
use tollmesh_core::run::{Earner, RunId};
use tollmesh_engine::{EngineError, FetchError, Fetched, MemoryPermit, NoGate};
use tollmesh_gateway::nodes::{NodeRequest, SessionNode, Tunnel};

use crate::job::{JobRunner, Next};
use crate::load_balancer::Backend;

/// Counts among the node's sessions while it lives.
pub struct SessionBackend {
    backend: Arc<Backend>,
    jobs: Arc<JobRunner>,
    /// Tells the node whether a connection is for a relay or for a forward proxy.
    tunnel_path: &'static str,
}

impl SessionBackend {
    pub fn new(backend: Arc<Backend>, jobs: Arc<JobRunner>, tunnel_path: &'static str) -> Self {
        backend.link.sessions.fetch_add(1, Relaxed);
        Self { backend, jobs, tunnel_path }
    }
}

impl Drop for SessionBackend {
    fn drop(&mut self) {
        self.backend.link.sessions.fetch_sub(1, Relaxed);
    }
}

#[async_trait]
impl SessionNode for SessionBackend {
    fn earner(&self) -> Earner {
        self.backend.earner()
    }

    fn is_cleared_for(&self, steering: &Steering, outbound: &Outbound) -> bool {
        self.backend.carriage(self.jobs.rules.clearance(steering, outbound)).is_some()
    }

    fn is_alive(&self) -> bool {
        self.backend.stats.is_active.load(Relaxed) && self.backend.link.is_open()
    }

    async fn fetch(
        &self,
        request: NodeRequest<'_>,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        self.jobs.run(&self.backend, request, &mut NoGate, memory).await.map_err(|(error, next)| match next {
            Next::Here | Next::AnotherNode => FetchError::Unreachable(error.to_string()),

            Next::Nowhere => error,
        })
    }

    fn tunnel_window(&self) -> usize {
        tollmesh_link::STREAM_WINDOW as usize
    }

    async fn tunnel(&self, origin: &Origin, run: RunId) -> Result<Box<dyn Tunnel>, EngineError> {
        let link = &self.backend.link;
        tokio::select! {
            biased;
            tunnel = link.tunnel(self.tunnel_path, origin, run) => Ok(Box::new(tunnel?)),
            () = link.liveness.silence() => Err(link.unavailable("is silent")),
        }
    }
}
