//! One job on one node, plain or sealed, and whether it may be tried elsewhere if it fails.

mod failure;
mod gate;
mod plain;
mod sealed;

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Instant;

use tollmesh_engine::{FetchError, Fetched, Gate, MemoryPermit};
use tollmesh_gateway::nodes::NodeRequest;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_link::Assignment;

use self::failure::{Blame, JobFailure};
use self::gate::WatchedGate;
use self::sealed::SealedJob;
use crate::load_balancer::Backend;
use crate::trust::{Carriage, TrustRules};

/// One of a node's `max_jobs`.
struct JobSlot<'a>(&'a AtomicU32);

impl<'a> JobSlot<'a> {
    fn take(backend: &'a Backend) -> Option<Self> {
        let has_room = backend.link.jobs.fetch_add(1, Relaxed) < backend.link.terms.max_jobs;
        Some(Self(&backend.link.jobs)).filter(|_| has_room)
    }
}

impl Drop for JobSlot<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Where a job that its node did not answer may go next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Nowhere,
    /// To the coordinator itself. If it succeeds there, the node was at fault.
    Here,
    AnotherNode,
}

/// What every job of one coordinator has in common.
pub struct JobRunner {
    pub rules: TrustRules,
    upstream: Arc<Upstream>,
    /// Starts at random, so that a restart does not repeat the ids that a node remembers.
    next_id: AtomicU64,
    sealed_connections: Arc<AtomicU32>,
}

impl JobRunner {
    pub fn new(upstream: Arc<Upstream>, rules: TrustRules) -> Self {
        Self { rules, upstream, next_id: AtomicU64::new(rand::random()), sealed_connections: Arc::default() }
    }

    pub async fn run(
        &self,
        backend: &Backend,
        request: NodeRequest<'_>,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, (FetchError, Next)> {
        let (Backend { link, stats, .. }, NodeRequest { outbound, steering, .. }) = (backend, request);
        let unavailable = |why: &str| FetchError::Unreachable(format!("node {} {why}", link.id));
        let carriage = backend.carriage(self.rules.clearance(steering, outbound));
        let carriage = carriage.filter(|_| link.may_accept(outbound) && !link.liveness.is_silent());
        let Some((carriage, _slot)) = carriage.zip(JobSlot::take(backend)) else {
            return Err((unavailable("cannot take this request now"), Next::AnotherNode));
        };

        let (began, held, is_committed) = (Instant::now(), memory.size(), AtomicBool::new(false));
        let mut gate = WatchedGate { gate, is_write: !outbound.is_safe(), is_committed: &is_committed };
        let silence = async {
            link.liveness.silence().await;
            // Such a job has nowhere else to go, and the node may yet come back.
            if is_committed.load(Relaxed) || steering.is_bound() {
                pending::<()>().await;
            }
        };
        let result = tokio::select! {
            biased;
            result = self.carry(carriage, backend, request, &mut gate, memory) => result,
            () = silence => Err(JobFailure { error: unavailable("is silent"), blame: Blame::Node, is_unsent: true }),
        };

        let JobFailure { error, blame, is_unsent } = match result {
            Ok(fetched) => {
                link.record_latency(began.elapsed());
                link.record_success();
                stats.completed.fetch_add(fetched.earner.is_some().into(), Relaxed);
                return Ok(fetched);
            }
            Err(failure) => failure,
        };
        let can_move = if outbound.is_safe() { !is_committed.load(Relaxed) } else { is_unsent };
        let next = match blame {
            Blame::Coordinator => return Err((error, Next::Nowhere)),
            Blame::Node if can_move => Next::AnotherNode,
            Blame::Unsure if can_move && !steering.is_bound() => Next::Here,
            Blame::Node | Blame::Unsure | Blame::Upstream => Next::Nowhere,
        };
        match (blame, next) {
            (Blame::Node, _) => link.record_failure(),
            (_, Next::Nowhere) => link.record_upstream_failure(&outbound.target.origin),
            _ => {}
        }
        if next != Next::Nowhere {
            memory.shrink_to(held);
        }
        if error == FetchError::Timeout {
            link.record_latency(began.elapsed());
        }
        stats.failed.fetch_add(1, Relaxed);
        Err((error, next))
    }

    async fn carry(
        &self,
        carriage: Carriage,
        backend: &Backend,
        request: NodeRequest<'_>,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, JobFailure> {
        let limits = self.upstream.limits.get();
        let request = NodeRequest { reply_size: request.reply_size.min(limits.reply_size), ..request };
        match carriage {
            Carriage::Sealed => {
                let (upstream, open_connections) = (&*self.upstream, &self.sealed_connections);
                let job = SealedJob { upstream, rules: self.rules, open_connections, backend, request };
                job.fetch(gate, memory).await
            }
            Carriage::Plain => {
                let job = Assignment {
                    id: self.next_id.fetch_add(1, Relaxed),
                    timeout: limits.upstream_timeout,
                    reply_size: request.reply_size,
                    streams: gate.streams(),
                };
                let answer = plain::run(backend, job, request, gate, memory).await?;
                Ok(Fetched { answer, earner: Some(backend.earner()) })
            }
        }
    }
}
