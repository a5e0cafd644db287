//! All that leaves a node for its coordinator: it is held to the owner's policy, and logged.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::Instant;
use tollmesh_core::outbound::Outbound;
use tollmesh_core::ports::Ports;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::Answer;
use tollmesh_core::run::RunId;
use tollmesh_engine::{FetchError, Gate, MemoryPermit};
use tollmesh_gateway::upstream::{NodeRules, Transport, Upstream, Via};
use tollmesh_link::Policy;

use crate::job_log::{JobLog, line};

pub struct Egress {
    pub(crate) upstream: Upstream,
    pub(crate) log: Arc<JobLog>,
    pub(crate) policy: watch::Sender<Policy>,
    ports: Reloadable<Ports>,
}

impl Egress {
    /// It shares its limits and its denied hosts with `upstream`.
    pub fn new(
        upstream: &Upstream,
        policy: Policy,
        public_ipv4: Option<Ipv4Addr>,
        log_folder: PathBuf,
    ) -> Arc<Self> {
        let ports = Reloadable::new(policy.ports.clone());
        Arc::new(Self {
            upstream: upstream.for_node(NodeRules { ports: ports.clone(), public_ipv4 }),
            log: JobLog::start(log_folder),
            policy: watch::Sender::new(policy),
            ports,
        })
    }

    pub(crate) fn set_policy(&self, policy: Policy) {
        self.ports.set(policy.ports.clone());
        self.upstream.dialer.denied_hosts.set(policy.denied_hosts.clone());
        self.policy
            .send_replace(Policy { allows_loopback: self.upstream.dialer.guard.allow_loopback, ..policy });
    }

    /// Each redirect is logged as a job of its own, under the same `run`.
    pub(crate) async fn fetch(
        &self,
        outbound: &Outbound,
        run: RunId,
        reply_size: u64,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        self.upstream.follow(&mut Logged { egress: self, run, reply_size }, outbound, gate, memory).await
    }
}

struct Logged<'a> {
    egress: &'a Egress,
    run: RunId,
    reply_size: u64,
}

impl Transport for Logged<'_> {
    async fn send(
        &mut self,
        hop: &Outbound,
        deadline: &mut Instant,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let (mut entry, held) =
            (self.egress.log.begin(line::PLAIN, self.run, &hop.target.origin), memory.size());
        entry.line.sent = hop.body.len() as u64;
        let via = Via { carrier: None, reply_size: self.reply_size };
        let result = self.egress.upstream.send(via, hop, *deadline, gate, memory).await;
        entry.line.received = match &result {
            Ok(answer) => answer.body.len() as u64,
            Err(_) => memory.size().saturating_sub(held),
        };
        result
    }
}
