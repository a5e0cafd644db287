//! Running one job. It goes straight to the upstream, and never near the node's own cache.

use std::sync::Arc;
use std::time::{Duration, Instant};

use h2::RecvStream;
use http::StatusCode;
use tokio::time::{sleep, timeout};
use tollmesh_core::outbound::Outbound;
use tollmesh_core::shares::CallerId;
use tollmesh_engine::{FetchError, MemoryPermit};
use tollmesh_link::{Assignment, HEAD_BYTES_MAX, Report, StreamError, receive};

use super::streamed::StreamingGate;
use super::{Responder, Worker, respond};

/// A read that would wait longer for bandwidth is declined, and goes to another node.
const READ_DELAY_MAX: Duration = Duration::from_secs(1);

impl Worker {
    pub(super) async fn job(
        self: Arc<Self>,
        stream: RecvStream,
        responder: Responder,
    ) -> Result<(), StreamError> {
        let message = receive(stream, self.terms.request_size + HEAD_BYTES_MAX as u64).await?;
        let (job, outbound) =
            Assignment::read(&message, self.upstream.dialer.guard).map_err(|_| StreamError::Lost)?;
        // The coordinator has shared its limits out among its callers already.
        let mut memory = self.budget.permit(CallerId::MANY);
        let admitted = memory.admit(CallerId::MANY, message.len()).map_err(|limit| limit.to_string());
        let report = match admitted.and(outbound) {
            Ok(outbound) if job.streams => {
                return Box::pin(self.stream(&job, &outbound, responder, &mut memory)).await;
            }
            Ok(outbound) => self.run(&job, &outbound, &mut StreamingGate::default(), &mut memory).await,
            Err(why) => Report::Declined(why),
        };
        let (head, body) = report.write(job.id);
        respond(responder, StatusCode::OK, head, body).await
    }

    pub(super) async fn run(
        &self,
        job: &Assignment,
        outbound: &Outbound,
        gate: &mut StreamingGate,
        memory: &mut MemoryPermit,
    ) -> Report {
        // Given up before the report leaves, since the next job may follow that at once.
        let Ok(_slot) = self.jobs.try_acquire() else { return Report::Declined("it is at max_jobs".into()) };
        let began = Instant::now();
        let delay = self.throttle.delay(began);
        if delay > job.timeout / 2 || (outbound.is_safe() && delay > READ_DELAY_MAX) {
            return Report::Declined("it is at its bandwidth limit".into());
        }
        // Not declined: that would say that nothing was ever sent.
        if !self.seen.lock().is_new(job.id) {
            return Report::Broken("this job was already run".into());
        }
        if !delay.is_zero() {
            Box::pin(sleep(delay)).await;
        }

        let left = job.timeout - delay;
        let result = if left >= self.upstream.limits.get().upstream_timeout {
            self.upstream.fetch(outbound, gate, memory).await
        } else {
            let fetching = Box::pin(timeout(left, self.upstream.fetch(outbound, gate, memory))).await;
            let is_sent = gate.is_open || outbound.is_safe();
            fetching.unwrap_or(Err(if is_sent { FetchError::Timeout } else { FetchError::ConnectTimeout }))
        };
        self.throttle.spend_on(outbound, result.as_ref(), self.terms.reply_size);
        self.meter.lock().record(began.elapsed());
        match result {
            Ok(answer) if answer.body.len() as u64 <= job.reply_size => Report::Answered(answer),
            Ok(_) | Err(FetchError::TooLarge) => Report::TooLarge,
            Err(FetchError::ConnectTimeout) => Report::ConnectTimeout,
            Err(FetchError::Timeout) => Report::Timeout,
            Err(error) if error.sent_nothing() => Report::Unreachable(error.to_string()),
            Err(error) => Report::Broken(error.to_string()),
        }
    }
}
