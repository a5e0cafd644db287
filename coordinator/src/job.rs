//! One job on one node, and who is to blame if it fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::Outbound;
use tollmesh_core::reply::Answer;
use tollmesh_core::run::{Earner, Share};
use tollmesh_engine::{FetchError, Gate, MemoryPermit};
use tollmesh_link::{Assignment, Report};

use crate::link::LinkError;
use crate::load_balancer::Backend;

/// One of a node's `max_jobs`.
pub struct JobSlot(Arc<Backend>);

impl JobSlot {
    pub fn take(backend: Arc<Backend>) -> Option<Self> {
        let has_room = backend.link.jobs.fetch_add(1, Relaxed) < backend.link.terms.max_jobs;
        Some(Self(backend)).filter(|_| has_room)
    }
}

impl Drop for JobSlot {
    fn drop(&mut self) {
        self.0.link.jobs.fetch_sub(1, Relaxed);
    }
}

/// A job that a node did not answer.
pub struct JobFailure {
    pub error: FetchError,
    pub blame: Blame,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    Upstream,
    Node,
    /// The node's network or limits may be why, so the coordinator tries for itself.
    Unsure,
}

/// What every job of one coordinator has in common.
#[derive(Clone, Copy)]
pub struct JobLimits {
    pub timeout: Duration,
    pub reply_size: u64,
    pub share: Share,
}

impl JobLimits {
    pub fn earner(self, node: NodeId) -> Earner {
        Earner { node, share: self.share }
    }

    pub async fn run(
        self,
        slot: JobSlot,
        id: u64,
        outbound: &Outbound,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, JobFailure> {
        let Backend { link, stats, .. } = &*slot.0;
        let job =
            Assignment { id, timeout: self.timeout, reply_size: self.reply_size, streams: gate.streams() };
        let unreachable = |why: &str| FetchError::Unreachable(format!("node {} {why}", link.id));
        let (began, memory_before) = (Instant::now(), memory.size());
        // A node whose own time-out is the shorter one has not given the upstream its due.
        let blame_for_timeout =
            || if began.elapsed() < self.timeout { Blame::Unsure } else { Blame::Upstream };
        let report = if job.streams {
            Box::pin(link.run_streamed(&job, outbound, gate, memory)).await
        } else {
            link.run(&job, outbound, memory).await
        };
        let (error, blame) = match report {
            Ok(Report::Answered(answer)) => {
                link.record_success();
                stats.completed.fetch_add(1, Relaxed);
                return Ok(answer);
            }
            Ok(Report::Declined(why)) => (unreachable(&format!("declined: {why}")), Blame::Node),
            Ok(Report::Unreachable(why)) => (FetchError::Unreachable(why), Blame::Unsure),
            Ok(Report::TooLarge) if link.terms.reply_size < self.reply_size => {
                (FetchError::TooLarge, Blame::Unsure)
            }
            Ok(Report::TooLarge) => (FetchError::TooLarge, Blame::Upstream),
            Ok(Report::ConnectTimeout) => (FetchError::ConnectTimeout, blame_for_timeout()),
            Ok(Report::Timeout) => (FetchError::Timeout, blame_for_timeout()),
            Ok(Report::Broken(why)) => (FetchError::Broken(why), Blame::Upstream),
            Err(LinkError::Unsent) => (unreachable("has lost its link"), Blame::Node),
            Err(LinkError::Failed(why)) => {
                tracing::warn!("node {} failed a job: {why}", link.id);
                (FetchError::Broken(format!("node {} failed: {why}", link.id)), Blame::Node)
            }
        };
        memory.shrink_to(memory_before);
        match blame {
            Blame::Node => link.record_failure(),
            // It is not tried elsewhere, since the upstream may well have seen it.
            Blame::Upstream => link.record_upstream_failure(&outbound.target.origin),
            Blame::Unsure => {}
        }
        stats.failed.fetch_add(1, Relaxed);
        Err(JobFailure { error, blame })
    }
}
