//! A node, as a WebSocket session holds it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::{Origin, Outbound, Trust};
use tollmesh_gateway::budget::Room;
use tollmesh_gateway::engine::{FetchError, NoGate};
use tollmesh_gateway::failure::Failure;
use tollmesh_gateway::session::{SessionNode, Tunnel};
use tollmesh_store::journal::Earner;

use crate::dispatch::{Bounds, Lease};
use crate::seats::Seat;

/// Counts towards the node's load while it lives.
pub struct Seated {
    seat: Arc<Seat>,
    bounds: Bounds,
}

impl Seated {
    pub fn new(seat: Arc<Seat>, bounds: Bounds) -> Self {
        seat.link.sessions.fetch_add(1, Relaxed);
        Self { seat, bounds }
    }
}

impl Drop for Seated {
    fn drop(&mut self) {
        self.seat.link.sessions.fetch_sub(1, Relaxed);
    }
}

#[async_trait]
impl SessionNode for Seated {
    fn earner(&self) -> Earner {
        self.bounds.earner(self.seat.link.id)
    }

    fn is_trusted(&self) -> bool {
        self.seat.meets(Trust::Trusted)
    }

    fn is_alive(&self) -> bool {
        self.seat.standing.is_active.load(Relaxed) && self.seat.link.is_open()
    }

    async fn fetch(&self, outbound: &Outbound, room: &mut Room) -> Result<Answer, FetchError> {
        let link = &self.seat.link;
        let refused = |why| FetchError::Unreachable(format!("node {} {why}", link.id));
        if !link.terms.allow(outbound) {
            return Err(refused("does not take this host, or so large a request"));
        }
        let lease = Lease::take(self.seat.clone()).ok_or_else(|| refused("has no room for another job"))?;
        self.bounds
            .run(lease, rand::random(), outbound, &mut NoGate, room)
            .await
            .map_err(|setback| setback.error)
    }

    async fn tunnel(&self, origin: &Origin) -> Result<Box<dyn Tunnel>, Failure> {
        Ok(Box::new(self.seat.link.tunnel(origin).await?))
    }
}
