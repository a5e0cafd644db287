//! The coordinator: a gateway that registers nodes, names them, hands them its jobs and pays them.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod admin;
mod dispatch;
mod dns;
mod fields;
mod fleet;
mod join;
mod link;
mod payouts;
mod record;
mod refusal;
mod replies;
mod roster;
mod routes;
mod seats;
mod session;
mod settings;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use tokio::sync::Semaphore;
use tollmesh_core::digest::Hasher;
use tollmesh_core::link::{Algorithm, PublicKey, SecretKey};
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::config::Config;
use tollmesh_gateway::gateway::{Base, Gateway};
use tollmesh_gateway::link::Acceptor;

use self::dns::Names;
use self::fleet::Fleet;
use self::join::Benchmarks;
pub use self::settings::Settings;

const TICK: Duration = Duration::from_millis(250);

pub struct Coordinator {
    pub gateway: Arc<Gateway>,
    fleet: Arc<Fleet>,
    names: Arc<Names>,
    /// Derived from the journal's own key, so it lasts exactly as long as the registry does.
    key: SecretKey,
    acceptor: Acceptor,
    handshakes: Arc<Semaphore>,
    benchmarks: Benchmarks,
    /// This process's side of the two locks in the journal.
    joining: Arc<tokio::sync::Mutex<()>>,
    paying: tokio::sync::Mutex<()>,
}

impl Coordinator {
    /// Finds what is wrong with the settings' files.
    pub fn check(settings: &Settings) -> anyhow::Result<()> {
        Names::check(settings)
    }

    /// It serves `more` routes beside its own.
    pub async fn start(
        config: Config,
        settings: Settings,
        kind: MoneyKind,
        more: Router,
    ) -> anyhow::Result<Arc<Self>> {
        let base = Base::open(config, kind).await?;
        let checked = base.journal.hold_payouts_if_reloaded().await;
        checked.context("cannot tell whether the database was restored from a dump")?;
        if base.journal.payouts_are_held()? {
            tracing::warn!("{}", payouts::HELD);
        }
        let seed = Hasher::new("coordinator key").part(base.journal.server_key()).finish();
        let key = SecretKey::from_seed(Algorithm::Ed25519, seed.0);
        let fleet = Fleet::load(&base, settings)?;
        let names = Names::start(fleet.clone()).await?;
        let (gateway, listener) = Gateway::bind("Tollmesh coordinator", base, fleet.clone())?;
        let coordinator = Arc::new(Self {
            gateway,
            fleet,
            names,
            acceptor: Acceptor::new(&key)?,
            key,
            handshakes: Arc::new(Semaphore::new(link::accept::HANDSHAKES_MAX)),
            benchmarks: Benchmarks::default(),
            joining: Arc::default(),
            paying: tokio::sync::Mutex::default(),
        });
        coordinator.sync_places()?;
        coordinator.gateway.serve(
            [listener],
            routes::api(&coordinator).merge(more),
            admin::router(&coordinator),
            None,
        )?;
        tracing::info!("nodes know this coordinator by the key {}", coordinator.key());
        tokio::spawn(coordinator.names.clone().keep_up());
        tokio::spawn(coordinator.clone().keep_up());
        tokio::spawn(coordinator.clone().keep_paying());
        Ok(coordinator)
    }

    /// What nodes pin.
    pub fn key(&self) -> PublicKey {
        self.key.public()
    }

    pub fn dns_address(&self) -> Option<SocketAddr> {
        self.names.address()
    }

    pub fn domain(&self, id: NodeId) -> String {
        self.fleet.domain(id)
    }

    /// The port that a node last registered.
    pub fn port_of(&self, id: NodeId) -> Option<u16> {
        self.fleet.roster.read().record(id).map(|record| record.form.port)
    }

    pub fn is_linked(&self, key: &PublicKey) -> bool {
        self.fleet.roster.read().link_of(key).is_some()
    }

    /// Runs until the journal closes or fails for good.
    async fn keep_up(self: Arc<Self>) {
        loop {
            let quiet = self
                .fleet
                .roster
                .write()
                .expire(self.fleet.settings.nodes.heartbeat_interval, Timestamp::now());
            for id in quiet {
                tracing::warn!("node {id} has missed two heartbeats, and is inactive");
            }
            if self.tend_places().await.is_err() && !self.gateway.base.journal.may_recover().await {
                return;
            }
            tokio::time::sleep(TICK).await;
        }
    }
}
