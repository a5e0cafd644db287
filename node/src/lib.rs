//! The node: a gateway of its own, a worker for a coordinator, or both.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod commands;
mod coordinator_client;
mod egress;
mod job_log;
mod membership;
mod status_server;
mod throttle;
mod worker;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use tokio::net::TcpListener;
use tollmesh_core::payment::MoneyKind;
use tollmesh_engine::{Executor, MemoryBudget};
use tollmesh_gateway::config::{Config, ConfigFile};
use tollmesh_gateway::gateway::{Gateway, GatewayBuilder};
use tollmesh_gateway::nodes::NoNodes;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_program::address::listen;

use self::throttle::Throttled;

pub use self::coordinator_client::CoordinatorClient;
pub use self::egress::Egress;
pub use self::membership::{Membership, read_or_make_key};
pub use self::worker::Worker;

const NAME: &str = "Tollmesh node";

pub struct Node {
    /// The one that was bound, whose port is never 0.
    pub address: SocketAddr,
    gateway: Option<Gateway>,
    worker: Option<Arc<Worker>>,
}

impl Node {
    /// One that callers can pay directly. `kind` is what [`Config::check`] returned.
    pub async fn selling(
        config: Config,
        kind: MoneyKind,
        membership: Option<Membership>,
    ) -> anyhow::Result<Self> {
        let builder = GatewayBuilder::open(config, kind).await?;
        let (mut executor, mut routes): (Arc<dyn Executor>, _) = (builder.upstream.clone(), Router::new());
        let mut worker = None;
        if let Some(membership) = &membership {
            let started =
                start_worker(membership, &builder.config, &builder.upstream, builder.budget.clone())?;
            if membership.bandwidth.is_some() {
                let (upstream, throttle) = (builder.upstream.clone(), started.throttle.clone());
                executor =
                    Arc::new(Throttled { upstream, throttle, reply_size: builder.config.limits.reply_size });
            }
            (routes, worker) = (started.routes(), Some(started));
        }
        let (gateway, listener) = builder.bind(NAME, executor, Arc::new(NoNodes))?;
        let ipv6 = membership.and_then(|membership| listen_on_ipv6(&membership, gateway.address));
        let prover = worker.clone().map(|worker| worker as _);
        gateway.serve([listener].into_iter().chain(ipv6), routes.into(), Router::new(), prover)?;
        Ok(Self { address: gateway.address, gateway: Some(gateway), worker })
    }

    /// One that works only for its coordinator, and so keeps nothing but its job log.
    pub fn working(config: &Config, membership: &Membership) -> anyhow::Result<Self> {
        let upstream = Upstream::new(&config.upstream, &config.limits)?;
        let listener = listen(config.listen)?;
        let address = listener.local_addr()?;
        let worker = start_worker(
            membership,
            config,
            &upstream,
            MemoryBudget::new(&config.limits, std::env::temp_dir()),
        )?;
        for listener in [Some(listener), listen_on_ipv6(membership, address)].into_iter().flatten() {
            tokio::spawn(status_server::serve(listener, worker.routes()));
        }
        tracing::info!("{NAME} is listening on http://{address}");
        Ok(Self { address, gateway: None, worker: Some(worker) })
    }

    pub fn reload(&self, config: &Config, file: &ConfigFile) -> anyhow::Result<()> {
        let membership = Membership::read(file)?;
        match &self.gateway {
            Some(gateway) => gateway.reload(config, file)?,
            None => config.check_serving(file)?,
        }
        self.worker.iter().for_each(|worker| worker.reload(config, membership.as_ref()));
        Ok(())
    }

    /// Ends once it has a link, or has failed to get one for the first time.
    pub async fn dialled(&self) {
        if let Some(worker) = &self.worker {
            worker.dialled().await;
        }
    }

    /// Finishes the work that it has taken.
    pub async fn stop(&self) -> anyhow::Result<()> {
        let working = async {
            if let Some(worker) = &self.worker {
                worker.stop().await;
            }
        };
        let selling = async { if let Some(gateway) = &self.gateway { gateway.stop().await } else { Ok(()) } };
        tokio::join!(working, selling).1
    }
}

fn start_worker(
    membership: &Membership,
    config: &Config,
    upstream: &Upstream,
    budget: Arc<MemoryBudget>,
) -> anyhow::Result<Arc<Worker>> {
    let remote = CoordinatorClient::new(&membership.coordinator, config.upstream.ca_file.as_deref())?;
    let log_folder = job_log::folder(&config.data_dir, membership.key.public().node_id());
    let egress = Egress::new(upstream, membership.policy(config), membership.ipv4, log_folder);
    Ok(Worker::start(membership.clone(), config, remote, egress, budget))
}

/// A node that listens on IPv4 listens on its registered IPv6 address too, unless that would take it
/// beyond loopback.
fn listen_on_ipv6(membership: &Membership, address: SocketAddr) -> Option<TcpListener> {
    let ipv6 = membership.ipv6.filter(|ipv6| address.is_ipv4() && !ipv6.is_unspecified())?;
    if address.ip().is_loopback() && !ipv6.is_loopback() {
        return None;
    }
    let listener = listen((ipv6, address.port()).into());
    listener.inspect_err(|error| tracing::warn!("node.ipv6 will not answer: {error:#}")).ok()
}
