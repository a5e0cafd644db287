//! Targets: their config, and the executor that calls them.
//!
//! A target is always called by the gateway that sells it, so its credential reaches no node.

mod config;
mod credential;
mod document;
mod fault;
mod metering;
pub(crate) mod openapi;
mod outcome;
mod route;
mod schema;

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tollmesh_core::digest::Hasher;
use tollmesh_core::key::RequestKey;
use tollmesh_core::metering::UsageMeter;
use tollmesh_core::money::Usd;
use tollmesh_core::request::Job;
use tollmesh_core::run::{Payer, RunId};
use tollmesh_core::targets::RouteMatch;
use tollmesh_core::targets::payer_fields::scope_to_payer;
use tollmesh_engine::{EngineError, Executor, FetchError, Fetched, Gate, MemoryPermit, NoGate};

use self::outcome::WatchedGate;
use crate::upstream::{Exchange, Relay, SharedMeter, Upstream};

pub use self::config::{TargetConfig, TargetsConfig, catalog};
pub use self::document::DOCUMENT_BYTES_MAX;
pub use self::metering::MeterKind;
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

/// A payer's `x-tollmesh-payer`.
pub(crate) fn public_payer(server_key: &[u8; 32], payer: Payer) -> String {
    match payer {
        Payer::Wallet(account) => account.address.to_string(),
        Payer::Channel(id) => format!("channel:0x{id}"),
        Payer::Balance(id) | Payer::LimitedKey { key: id, .. } => {
            format!("balance:{}", public_run_id(server_key, id))
        }
    }
}

/// Why a target cannot be reached names its address, which is the operator's to know and not a caller's.
pub(crate) fn without_address(job: &Job, why: &dyn std::fmt::Display) -> String {
    let name = job.route_match.as_ref().map_or("", |route_match| &route_match.target.name);
    tracing::warn!("the target {name} cannot be reached: {why}");
    format!("the target {name} is down; whatever was paid for this call comes back as credit")
}

fn final_cost(meter: &mut UsageMeter, request_bytes: u64, route_match: &RouteMatch) -> Usd {
    // A reply that was cut short has not been ended yet.
    meter.finish();
    let cost = meter.cost(request_bytes);
    if cost.is_estimate {
        let route = route_match.label();
        tracing::warn!("a reply of {route} reported no usage, so it is charged an estimate of ${}", cost.usd);
    }
    cost.usd
}

#[async_trait]
impl Executor for TargetExecutor {
    async fn admit(&self, job: &Job) -> Result<(), EngineError> {
        if !job.steering.domains.is_empty() {
            return Err(EngineError::NodeUnavailable(
                "a target runs on no node; leave out x-node-domain".into(),
            ));
        }
        self.upstream.admit(job).await.map_err(|error| EngineError::Unreachable(without_address(job, &error)))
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
        let payer = gate.payer().map(|payer| public_payer(&self.server_key, payer));
        let (mut outbound, route) =
            (route_match.authorise(&job.outbound, run.clone(), payer.clone()), route_match.route());
        if !route.payer_fields.is_empty() {
            let salt = RequestKey(Hasher::new("payer fields").part(self.server_key).finish());
            let payer = gate.payer().ok_or(FetchError::Stopped)?.key_for(salt);
            scope_to_payer(&mut outbound, &route.payer_fields, payer.0);
        }
        let deadline = tokio::time::Instant::now() + route.timeout;
        let (redactor, meter) = (route_match.redactor(), route_match.meter().map(Mutex::new));
        let exchange = Exchange {
            safe: route.is_safe(&outbound.method),
            deadline,
            redactor,
            relay: route_match.extensions.get::<Arc<Relay>>().map(Arc::as_ref),
            meter: SharedMeter(meter.as_ref()),
            is_for_target: true,
        };
        // An error can quote the upstream, as it does the text of an HTTP/2 GOAWAY.
        let masked = |why: String| redactor.map_or_else(|| why.clone(), |redactor| redactor.mask_text(&why));
        let mut gate = WatchedGate::new(gate);
        let result = self.upstream.exchange(&outbound, exchange, &mut gate, memory).await;
        let is_charged = result.as_ref().map_or_else(
            |error| matches!(error, FetchError::CutShort | FetchError::NotKept),
            |answer| answer.is_accepted(),
        );
        if let Some(meter) = meter.as_ref().filter(|_| is_charged) {
            let request_bytes = outbound.body.len() as u64 + exchange.relay.map_or(0, Relay::bytes_uploaded);
            let cost = final_cost(&mut meter.lock(), request_bytes, route_match);
            gate.report_cost(cost);
        }
        let mut answer = result.map_err(|error| match error {
            FetchError::Broken(why) => FetchError::Broken(masked(why)),
            FetchError::Unreachable(why) => FetchError::Unreachable(without_address(job, &masked(why))),
            error => error,
        })?;
        if let Some(request) = outcome::take_request(&mut answer, route_match, &job.outbound) {
            gate.end_reply();
            let (request, mut no_gate) = (route_match.authorise(&request, run, payer), NoGate);
            let exchange = Exchange { safe: true, relay: None, meter: SharedMeter::default(), ..exchange };
            let outcome = Box::pin(self.upstream.exchange(&request, exchange, &mut no_gate, memory)).await;
            if !outcome.is_ok_and(|outcome| (200..300).contains(&outcome.status)) {
                return Err(FetchError::Broken("the work that the target accepted did not succeed".into()));
            }
        }
        Ok(Fetched { answer, earner: None })
    }
}
