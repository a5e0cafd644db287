//! The operator's bandwidth limit. Bytes are counted once they have moved, and later work waits
//! until the time that they stand for has passed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use tollmesh_core::outbound::Outbound;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::Job;
use tollmesh_engine::{EngineError, Executor, FetchError, Fetched, Gate, MemoryPermit};
use tollmesh_gateway::upstream::Upstream;

const BURST: Duration = Duration::from_secs(1);
/// Stands for an exchange's heads and handshakes.
const OVERHEAD_BYTES: usize = 1024;

pub struct Throttle {
    bytes_per_second: Option<u64>,
    even_at: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second, even_at: Mutex::new(Instant::now()) }
    }

    /// How long new work must wait.
    pub fn delay(&self, now: Instant) -> Duration {
        self.bytes_per_second
            .map_or(Duration::ZERO, |_| self.even_at.lock().saturating_duration_since(now + BURST))
    }

    pub fn spend(&self, bytes: u64, now: Instant) {
        if let Some(rate) = self.bytes_per_second {
            let mut even_at = self.even_at.lock();
            *even_at = now.max(*even_at) + Duration::from_secs_f64(bytes as f64 / rate as f64);
        }
    }

    /// `reply_size` is what a reply that proved too large is taken to have cost.
    pub fn spend_on(&self, outbound: &Outbound, result: Result<&Answer, &FetchError>, reply_size: u64) {
        let received = match result {
            Ok(answer) => answer.body.len() as u64,
            Err(FetchError::TooLarge) => {
                reply_size.min(self.bytes_per_second.unwrap_or(0).saturating_mul(10))
            }
            Err(_) => 0,
        };
        self.spend((OVERHEAD_BYTES + outbound.body.len()) as u64 + received, Instant::now());
    }
}

/// Holds the node's direct callers to the same limit.
pub struct Throttled {
    pub upstream: Arc<Upstream>,
    pub throttle: Arc<Throttle>,
    pub reply_size: u64,
}

#[async_trait]
impl Executor for Throttled {
    async fn admit(&self, job: &Job) -> Result<(), EngineError> {
        if !self.throttle.delay(Instant::now()).is_zero() {
            return Err(EngineError::Overloaded("this node is at its bandwidth limit"));
        }
        self.upstream.admit(job).await
    }

    async fn execute(
        &self,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        let result = self.upstream.execute(job, gate, memory).await;
        self.throttle.spend_on(
            &job.outbound,
            result.as_ref().map(|fetched| &fetched.answer),
            self.reply_size,
        );
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_waits_for_the_bytes_before_it_and_idle_time_is_not_saved_up() {
        let throttle = Throttle::new(Some(1000));
        let start = Instant::now() + Duration::from_secs(3600);
        throttle.spend(1000, start);
        assert_eq!(throttle.delay(start), Duration::ZERO);
        throttle.spend(4000, start);
        assert_eq!(throttle.delay(start), Duration::from_secs(4));
        assert_eq!(throttle.delay(start + Duration::from_secs(4)), Duration::ZERO);
    }
}
