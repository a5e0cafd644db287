//! What a coordinator's routes and background work share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tollmesh_core::money::Usd;
use tollmesh_core::node::NodeId;
use tollmesh_core::shares::SharedLimit;
use tollmesh_gateway::config::PayoutsConfig;
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::http::{BodyReader, Checkout};
use tollmesh_link::{Acceptor, PublicKey, SecretKey};
use tollmesh_store::journal::Journal;

use crate::dns::DnsPublisher;
use crate::record::{BenchmarkResult, JoinRequest};
use crate::registry::Registry;

pub struct Coordinator {
    pub(crate) journal: Journal,
    pub(crate) checkout: Arc<Checkout>,
    pub(crate) bodies: BodyReader,
    pub(crate) registry: Arc<Registry>,
    pub(crate) names: Arc<DnsPublisher>,
    /// Derived from the journal's own key, so it lasts exactly as long as the registry does.
    pub(crate) key: SecretKey,
    pub(crate) acceptor: Acceptor,
    pub(crate) handshakes: Arc<SharedLimit>,
    pub(crate) benchmarks: Benchmarks,
    pub(crate) payouts: PayoutsConfig,
    /// Until when the median of the nodes' weekly earnings is kept, and that median.
    pub(crate) median_earnings: tokio::sync::Mutex<Option<(Instant, Usd)>>,
    /// This process's side of the journal's lock on joins.
    pub(crate) joining: Arc<tokio::sync::Mutex<()>>,
}

pub struct Benchmarks {
    pub turns: Arc<SharedLimit>,
    pub passed: Mutex<Vec<(Instant, JoinRequest, BenchmarkResult)>>,
}

impl Coordinator {
    /// What nodes pin.
    pub fn key(&self) -> PublicKey {
        self.key.public()
    }

    pub fn dns_address(&self) -> Option<SocketAddr> {
        self.names.address()
    }

    pub fn domain(&self, id: NodeId) -> String {
        self.registry.domain(id)
    }

    /// The port that a node last registered.
    pub fn port_of(&self, id: NodeId) -> Option<u16> {
        self.registry.membership.read().record(id).map(|record| record.form.port)
    }

    /// Unlike a node that leaves, it is not left to finish its jobs.
    pub(crate) async fn remove_node(&self, id: NodeId) -> Result<(), ApiError> {
        let removing = self.registry.change::<ApiError>(id, |record| {
            (record.trusted, record.departed) = (false, true);
            Ok(())
        });
        removing.await?;
        let membership = self.registry.membership.read();
        membership
            .record(id)
            .and_then(|record| membership.link_of(&record.form.key))
            .inspect(|link| link.close());
        Ok(())
    }

    pub fn is_linked(&self, key: &PublicKey) -> bool {
        self.registry.membership.read().link_of(key).is_some()
    }
}
