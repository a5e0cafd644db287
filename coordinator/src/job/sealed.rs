//! A job that the coordinator sends itself, over TLS that runs through the node.
//!
//! Nothing here rests on the node's word. It can only make a connection fail.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use async_trait::async_trait;
use tokio::time::Instant;
use tollmesh_core::outbound::{Origin, Outbound};
use tollmesh_core::reply::Answer;
use tollmesh_core::run::RunId;
use tollmesh_engine::{FetchError, Fetched, Gate, MemoryPermit};
use tollmesh_gateway::nodes::{NodeRequest, Tunnel};
use tollmesh_gateway::upstream::{Carrier, JobNotices, Pool, Transport, Upstream, Via};

use super::failure::{Blame, JobFailure};
use super::gate::WatchedGate;
use crate::load_balancer::Backend;
use crate::trust::TrustRules;

/// Past this many open connections through all nodes together, one is closed after its request.
const POOLED_MAX: u32 = 4096;

#[derive(Clone, Copy)]
pub struct SealedJob<'a> {
    pub upstream: &'a Upstream,
    pub rules: TrustRules,
    pub open_connections: &'a Arc<AtomicU32>,
    pub backend: &'a Backend,
    pub request: NodeRequest<'a>,
}

impl SealedJob<'_> {
    /// The node earns only if the answer came through it, and not from a redirect that ran locally.
    pub async fn fetch(self, gate: &mut dyn Gate, memory: &mut MemoryPermit) -> Result<Fetched, JobFailure> {
        let mut hops = Hops { job: self, is_first: true, was_carried: true, blame: Blame::Upstream };
        match self.upstream.follow(&mut hops, self.request.outbound, gate, memory).await {
            Ok(answer) => Ok(Fetched { answer, earner: hops.was_carried.then(|| self.backend.earner()) }),
            Err(error) => Err(JobFailure { is_unsent: error.sent_nothing(), error, blame: hops.blame }),
        }
    }

    /// The rules of trust apply to each redirect afresh.
    fn may_carry(&self, hop: &Outbound) -> bool {
        let clearance = self.rules.clearance(self.request.steering, hop);
        hop.target.origin.tls
            && self.backend.carriage(clearance).is_some()
            && self.backend.link.may_accept(hop)
    }

    /// A write cannot be fetched again elsewhere, so its reply is taken even past the node's own limit.
    fn reply_size(&self, hop: &Outbound) -> u64 {
        let ours = self.request.reply_size;
        if hop.is_safe() { ours.min(self.backend.link.terms.reply_size) } else { ours }
    }

    fn blame(&self, hop: &Outbound, error: &FetchError) -> Blame {
        match error {
            FetchError::Stopped => Blame::Coordinator,
            FetchError::TooLarge if self.reply_size(hop) < self.request.reply_size => Blame::Unsure,
            FetchError::TooLarge | FetchError::Timeout => Blame::Upstream,
            _ if !self.backend.link.is_open() => Blame::Node,
            _ => Blame::Unsure,
        }
    }
}

#[async_trait]
impl Carrier for SealedJob<'_> {
    fn run(&self) -> RunId {
        self.request.run
    }

    fn pool(&self) -> &Pool {
        &self.backend.link.pool
    }

    fn has_room_to_pool(&self) -> bool {
        self.open_connections.load(Relaxed) <= POOLED_MAX
    }

    async fn connect(&self, origin: &Origin, notices: JobNotices) -> Result<Box<dyn Tunnel>, FetchError> {
        let link = &self.backend.link;
        match link.sealed_tunnel(origin, self.request.run, notices, self.open_connections).await {
            Ok(tunnel) => Ok(Box::new(tunnel)),
            Err(error) => Err(FetchError::Unreachable(format!("through node {}: {error}", link.id))),
        }
    }
}

struct Hops<'a> {
    job: SealedJob<'a>,
    is_first: bool,
    /// Whether the latest answer came through the node.
    was_carried: bool,
    /// For the latest failure.
    blame: Blame,
}

impl Transport for Hops<'_> {
    fn may_follow(&self, next: &Outbound) -> bool {
        !self.job.request.steering.is_bound() || self.job.may_carry(next)
    }

    /// If the first hop fails, the whole job can move. A redirect is sent from here instead, so that the node
    /// cannot choose which hop's reply becomes the answer.
    async fn send(
        &mut self,
        hop: &Outbound,
        deadline: &mut Instant,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let (job, is_first) = (self.job, std::mem::take(&mut self.is_first));
        let (upstream, is_bound) = (job.upstream, job.request.steering.is_bound());
        let local = Via { carrier: None, reply_size: job.request.reply_size };
        self.blame = Blame::Upstream;
        if !is_first {
            // The node looks the name up for itself, so our own guard is asked here.
            let checked = upstream.dialer.check(&hop.target.origin).await;
            checked.map_err(|error| FetchError::Unreachable(error.to_string()))?;
        }
        if is_first || is_bound || job.may_carry(hop) {
            let (has_streamed, held) = (AtomicBool::new(false), memory.size());
            let mut watched = WatchedGate { gate: &mut *gate, is_write: false, is_committed: &has_streamed };
            let via = Via { carrier: Some(&job), reply_size: job.reply_size(hop) };
            let error = match upstream.send(via, hop, *deadline, &mut watched, memory).await {
                Ok(answer) => {
                    self.was_carried = true;
                    return Ok(answer);
                }
                Err(error) => error,
            };
            let blame = job.blame(hop, &error);
            let can_repeat = (hop.is_safe() || error.sent_nothing()) && !has_streamed.load(Relaxed);
            if is_first
                || is_bound
                || !can_repeat
                || blame == Blame::Coordinator
                || is_too_large(&error, blame)
            {
                self.blame = blame;
                return Err(error);
            }
            memory.shrink_to(held);
            *deadline = Instant::now() + upstream.limits.get().upstream_timeout;
        }
        let answer = Box::pin(upstream.send(local, hop, *deadline, gate, memory)).await?;
        self.was_carried = false;
        Ok(answer)
    }
}

/// Whether the reply would be too large here too.
fn is_too_large(error: &FetchError, blame: Blame) -> bool {
    *error == FetchError::TooLarge && blame == Blame::Upstream
}
