//! What a gateway's sessions share.

use std::sync::Arc;

use tollmesh_core::money::Usd;
use tollmesh_core::session::{Model, SessionsConfig, Tariff};
use tollmesh_core::shares::SharedLimit;
use tollmesh_engine::MemoryBudget;

use crate::counters::Counters;
use crate::http::Checkout;
use crate::limit_monitor::LimitMonitor;
use crate::nodes::NodePool;
use crate::upstream::Upstream;

pub(crate) struct SessionService {
    pub(super) config: SessionsConfig,
    pub(super) checkout: Arc<Checkout>,
    pub(super) upstream: Arc<Upstream>,
    pub(super) nodes: Arc<dyn NodePool>,
    pub(super) counters: Arc<Counters>,
    /// For the requests that sessions send. It is shared with `/proxy`.
    pub(super) request_memory: Arc<MemoryBudget>,
    /// For frames that wait for a slow peer. It is separate, because a peer can hold its part for hours.
    pub(super) buffers: Arc<SharedLimit>,
    /// A session holds a slot from its handshake until its sockets are closed.
    pub(super) slots: Arc<SharedLimit>,
    /// For `hybrid`, `time` and `data`.
    tariffs: [Arc<Tariff>; 3],
}

impl SessionService {
    pub fn new(
        config: &SessionsConfig,
        checkout: Arc<Checkout>,
        upstream: Arc<Upstream>,
        nodes: Arc<dyn NodePool>,
        counters: Arc<Counters>,
        request_memory: Arc<MemoryBudget>,
        limits: &LimitMonitor,
    ) -> Self {
        let tariff = |model| Arc::new(Tariff { model, rates: config.rates(model), base: Usd::ZERO });
        Self {
            tariffs: [Model::Hybrid, Model::Time, Model::Data].map(tariff),
            buffers: limits.add("sessions.buffer_size", config.buffer_size),
            slots: limits.add("sessions.open", config.open as u64),
            config: config.clone(),
            checkout,
            upstream,
            nodes,
            counters,
            request_memory,
        }
    }

    pub(super) fn tariff(&self, model: Model) -> Arc<Tariff> {
        let [hybrid, time, data] = &self.tariffs;
        Arc::clone(match model {
            Model::Hybrid => hybrid,
            Model::Time => time,
            Model::Data => data,
        })
    }
}
