//! What the status routes and the dashboard report on.

use std::sync::Arc;
use std::time::Instant;

use tollmesh_core::shares::SharedLimit;
use tollmesh_engine::Engine;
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

impl Status {
    /// The config keys of the limits that have refused or evicted somebody in the last 30 seconds.
    pub fn reached_limits(&self) -> Vec<&'static str> {
        self.limits.reached()
    }
}
