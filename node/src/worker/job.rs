//! Running one job. It goes straight to the upstream, and never near the node's own cache.

use std::sync::Arc;
use std::time::Instant;

use h2::RecvStream;
use http::StatusCode;
use tokio::time::{sleep, timeout};
use tollmesh_core::outbound::Outbound;
use tollmesh_core::run::RunId;
use tollmesh_core::shares::CallerId;
use tollmesh_engine::{EngineError, FetchError, MemoryPermit};
use tollmesh_link::{Assignment, HEAD_BYTES_MAX, Report, StreamError, receive};

use super::streamed::StreamingGate;
use super::{BANDWIDTH_DELAY_MAX, Responder, Worker, respond};

impl Worker {
    pub(super) async fn job(
        self: Arc<Self>,
        run: RunId,
        stream: RecvStream,
        responder: Responder,
    ) -> Result<(), StreamError> {
        let message = receive(stream, self.terms.request_size + HEAD_BYTES_MAX as u64).await?;
        let (job, outbound) =
            Assignment::read(&message, self.egress.upstream.dialer.guard).map_err(|_| StreamError::Lost)?;
        // The coordinator has shared its limits out among its callers already.
        let mut memory = self.budget.permit(CallerId::MANY);
        let admitted = memory.admit(CallerId::MANY, message.len()).map_err(|limit| limit.to_string());
        let report = match admitted.and(outbound) {
            Ok(outbound) if job.streams => {
                return Box::pin(self.stream(&job, run, &outbound, responder, &mut memory)).await;
            }
            Ok(outbound) => self.run(&job, run, &outbound, &mut StreamingGate::default(), &mut memory).await,
            Err(why) => Report::Declined(why),
        };
        let (head, body) = report.write(job.id);
        respond(responder, StatusCode::OK, head, body).await
    }

    pub(super) async fn run(
        &self,
        job: &Assignment,
        run: RunId,
        outbound: &Outbound,
        gate: &mut StreamingGate,
        memory: &mut MemoryPermit,
    ) -> Report {
        // Given up before the report leaves, since the next job may follow that at once.
        let Ok(_slot) = self.jobs.try_acquire() else { return Report::Declined("it is at max_jobs".into()) };
        let began = Instant::now();
        let delay = self.throttle.delay(began);
        if delay > job.timeout / 2 || (outbound.is_safe() && delay > BANDWIDTH_DELAY_MAX) {
            return Report::Declined("it is at its bandwidth limit".into());
        }
        // A pooled connection would not be asked, and the owner's policy may have changed since it was made.
        match self.egress.upstream.dialer.check(&outbound.target.origin).await {
            Ok(()) => {}
            Err(EngineError::Unreachable(why)) => return Report::Unreachable(why),
            Err(refusal) => return Report::Declined(refusal.to_string()),
        }
        // Not declined: that would say that nothing was ever sent.
        if !self.seen.lock().is_new(job.id) {
            return Report::Broken("this job was already run".into());
        }
        if !delay.is_zero() {
            Box::pin(sleep(delay)).await;
        }

        let left = job.timeout - delay;
        let result = if left >= self.egress.upstream.limits.get().upstream_timeout {
            self.egress.fetch(outbound, run, job.reply_size, gate, memory).await
        } else {
            let fetching =
                Box::pin(timeout(left, self.egress.fetch(outbound, run, job.reply_size, gate, memory))).await;
            let is_sent = gate.is_open || outbound.is_safe();
            fetching.unwrap_or(Err(if is_sent { FetchError::Timeout } else { FetchError::ConnectTimeout }))
        };
        self.throttle.spend_on(outbound, result.as_ref(), self.terms.reply_size.min(job.reply_size));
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
