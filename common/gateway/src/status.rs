//! What the status routes and the dashboard report on.

use std::sync::Arc;
use std::time::Instant;

use tollmesh_engine::Engine;
use tollmesh_settlement::PaymentService;

use crate::counters::Counters;
use crate::nodes::NodePool;

pub(crate) struct Status {
    pub name: &'static str,
    pub started: Instant,
    pub engine: Arc<Engine>,
    pub payments: Arc<PaymentService>,
    pub nodes: Arc<dyn NodePool>,
    pub counters: Arc<Counters>,
}
