//! Targets: their config, and the executor that calls them.
//!
//! A target is always called by the gateway that sells it, so its credential reaches no node.

mod config;
mod credential;
mod route;

use async_trait::async_trait;
use tollmesh_core::digest::Hasher;
use tollmesh_core::request::Job;
use tollmesh_core::run::RunId;
use tollmesh_engine::{EngineError, Executor, FetchError, Fetched, Gate, MemoryPermit};

use crate::upstream::Upstream;

pub use self::config::{TargetConfig, TargetsConfig, catalog};
pub use self::route::RouteConfig;

pub(crate) struct TargetExecutor {
    /// Has no guard, and connections of its own, which no other request can borrow.
    upstream: Upstream,
    server_key: [u8; 32],
}

impl TargetExecutor {
    pub fn new(upstream: &Upstream, server_key: &[u8; 32]) -> Self {
        Self { upstream: upstream.unguarded(), server_key: *server_key }
    }
}

/// A run's `x-tollmesh-run`. Its number is unique in one journal, and an upstream may serve several gateways.
pub(crate) fn public_run_id(server_key: &[u8; 32], run: RunId) -> String {
    let salt = Hasher::new("run ids").part(server_key).finish();
    hex::encode(&Hasher::new("run id").part(salt.0).part(run.0.to_be_bytes()).finish().0[..16])
}

#[async_trait]
impl Executor for TargetExecutor {
    async fn admit(&self, job: &Job) -> Result<(), EngineError> {
        if !job.steering.domains.is_empty() {
            return Err(EngineError::NodeUnavailable(
                "a target runs on no node; leave out x-node-domain".into(),
            ));
        }
        self.upstream.admit(job).await
    }

    async fn execute(
        &self,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        let route_match = job.route_match.as_ref().ok_or(FetchError::Stopped)?;
        let run = match gate.run() {
            Some(run) => public_run_id(&self.server_key, run),
            None => hex::encode(rand::random::<[u8; 16]>()),
        };
        let (outbound, route) = (route_match.authorise(&job.outbound, run), route_match.route());
        let deadline = tokio::time::Instant::now() + route.timeout;
        let redactor = route_match.redactor();
        let answer = self.upstream.exchange(&outbound, route.safe, redactor, gate, memory, deadline).await;
        // An error can quote the upstream, as it does the text of an HTTP/2 GOAWAY.
        let answer = answer.map_err(|error| match (error, redactor) {
            (FetchError::Broken(why), Some(redactor)) => FetchError::Broken(redactor.mask_text(&why)),
            (FetchError::Unreachable(why), Some(redactor)) => {
                FetchError::Unreachable(redactor.mask_text(&why))
            }
            (error, _) => error,
        })?;
        Ok(Fetched { answer, earner: None })
    }
}
