//! A node, as a WebSocket session holds it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use tollmesh_core::outbound::{Origin, Outbound, Trust};
use tollmesh_core::reply::Answer;
use tollmesh_core::run::Earner;
use tollmesh_engine::{EngineError, FetchError, MemoryPermit, NoGate};
use tollmesh_gateway::nodes::{SessionNode, Tunnel};

use crate::job::{JobLimits, JobSlot};
use crate::load_balancer::Backend;

/// Counts towards the node's load while it lives.
pub struct SessionBackend {
    backend: Arc<Backend>,
    job_limits: JobLimits,
}

impl SessionBackend {
    pub fn new(backend: Arc<Backend>, job_limits: JobLimits) -> Self {
        backend.link.sessions.fetch_add(1, Relaxed);
        Self { backend, job_limits }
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
        self.job_limits.earner(self.backend.link.id)
    }

    fn is_trusted(&self) -> bool {
        self.backend.meets(Trust::Trusted)
    }

    fn is_alive(&self) -> bool {
        self.backend.stats.is_active.load(Relaxed) && self.backend.link.is_open()
    }

    async fn fetch(&self, outbound: &Outbound, memory: &mut MemoryPermit) -> Result<Answer, FetchError> {
        let link = &self.backend.link;
        let refused = |why| FetchError::Unreachable(format!("node {} {why}", link.id));
        if !link.terms.allow(outbound) {
            return Err(refused("does not take this host, or so large a request"));
        }
        let slot =
            JobSlot::take(self.backend.clone()).ok_or_else(|| refused("has no room for another job"))?;
        self.job_limits
            .run(slot, rand::random(), outbound, &mut NoGate, memory)
            .await
            .map_err(|failure| failure.error)
    }

    async fn tunnel(&self, origin: &Origin) -> Result<Box<dyn Tunnel>, EngineError> {
        Ok(Box::new(self.backend.link.tunnel(origin).await?))
    }
}
