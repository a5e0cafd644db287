//! What the status routes and the dashboard report on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tollmesh_core::shares::SharedLimit;
use tollmesh_engine::Engine;
use tollmesh_program::problems::{Code, Problem, Severity};
use tollmesh_settlement::PaymentService;

use crate::counters::Counters;
use crate::limit_monitor::LimitMonitor;
use crate::nodes::NodePool;

pub(crate) struct Status {
    pub name: &'static str,
    pub started: Instant,
    pub engine: Arc<Engine>,
    pub payments: Arc<PaymentService>,
    pub nodes: Arc<dyn NodePool>,
    pub counters: Arc<Counters>,
    pub limits: Arc<LimitMonitor>,
    pub connections: Arc<SharedLimit>,
}

/// How often problems are brought up to date, so that each is logged whether or not anybody asks.
const PROBLEMS_INTERVAL: Duration = Duration::from_secs(1);

impl Status {
    /// What needs the operator now, gravest first.
    pub fn problems(&self) -> Vec<Problem> {
        let (problems, failure) = (&self.payments.problems, self.engine.journal.failure());
        let failure =
            failure.filter(|_| !self.engine.stopping.is_cancelled()).map(|failure| failure.to_string());
        problems.set(Code::JournalUnavailable, "journal", Severity::Outage, failure);
        self.payments.note_facilitator_problems();
        self.limits.poll();
        problems.list()
    }

    /// The config keys of the limits that have refused or evicted somebody in the last 30 seconds.
    pub fn reached_limits(&self) -> Vec<String> {
        let reached = self.problems().into_iter().filter(|problem| problem.code == Code::LimitReached);
        reached.map(|problem| problem.subject).collect()
    }

    pub async fn keep_noting_problems(self: Arc<Self>) {
        while self.engine.stopping.run_until_cancelled(tokio::time::sleep(PROBLEMS_INTERVAL)).await.is_some()
        {
            self.problems();
        }
    }

    /// Why a load balancer should send its calls elsewhere, if it should.
    pub fn why_not_ready(&self) -> Option<String> {
        if self.engine.stopping.is_cancelled() {
            return Some("the gateway is stopping".to_owned());
        }
        let no_network = || {
            (!self.payments.takes_payments())
                .then(|| "no network can take a payment now; see /health".to_owned())
        };
        self.engine.journal.failure().map(|failure| failure.to_string()).or_else(no_network)
    }
}
