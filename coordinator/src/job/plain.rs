//! A job that its node reads, and sends itself.

use std::time::Instant;

use tollmesh_core::reply::Answer;
use tollmesh_engine::{FetchError, Gate, MemoryPermit};
use tollmesh_gateway::nodes::NodeRequest;
use tollmesh_link::{Assignment, Report};

use super::failure::{Blame, JobFailure};
use crate::link::LinkError;
use crate::load_balancer::Backend;

pub async fn run(
    backend: &Backend,
    job: Assignment,
    NodeRequest { outbound, run, .. }: NodeRequest<'_>,
    gate: &mut dyn Gate,
    memory: &mut MemoryPermit,
) -> Result<Answer, JobFailure> {
    if !outbound.is_safe() {
        let stopped = |error| JobFailure { error, blame: Blame::Coordinator, is_unsent: true };
        gate.open().await.map_err(stopped)?;
    }
    let (link, began) = (&backend.link, Instant::now());
    let unreachable = |why: &str| FetchError::Unreachable(format!("node {} {why}", link.id));
    // A node whose own time-out is the shorter one has not given the upstream its due.
    let blame_for_timeout = || if began.elapsed() < job.timeout { Blame::Unsure } else { Blame::Upstream };
    let report = if job.streams {
        Box::pin(link.run_streamed(&job, run, outbound, gate, memory)).await
    } else {
        link.run(&job, run, outbound, memory).await
    };
    let never_left = matches!(report, Err(LinkError::Unsent));
    let (error, blame) = match report {
        Ok(Report::Answered(answer)) => return Ok(answer),
        Ok(Report::Declined(why)) => (unreachable(&format!("declined: {why}")), Blame::Node),
        Ok(Report::Unreachable(why)) => (FetchError::Unreachable(why), Blame::Unsure),
        Ok(Report::TooLarge) if link.terms.reply_size < job.reply_size => {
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
    let is_unsent = never_left || (backend.is_trusted() && error.sent_nothing());
    Err(JobFailure { error, blame, is_unsent })
}
