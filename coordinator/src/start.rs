//! Starts a coordinator: its gateway, its routes and its background work.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tollmesh_core::digest::Hasher;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::config::Config;
use tollmesh_gateway::gateway::{Gateway, GatewayBuilder};
use tollmesh_link::{Acceptor, Algorithm, SecretKey};

use crate::dns::DnsPublisher;
use crate::registry::Registry;
use crate::settings::Settings;
use crate::state::{Benchmarks, Coordinator};
use crate::{admin, routes};

const UNPAID_INTERVAL: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(250);

impl Coordinator {
    /// Finds what is wrong with the settings' files.
    pub fn check(settings: &Settings) -> anyhow::Result<()> {
        DnsPublisher::check(settings)
    }

    /// Starts a coordinator, whose gateway also serves the routes in `more`.
    pub async fn start(
        mut config: Config,
        settings: Settings,
        kind: MoneyKind,
        more: Router,
    ) -> anyhow::Result<(Arc<Gateway>, Arc<Self>)> {
        settings.apply_to(&mut config);
        let builder = GatewayBuilder::open(config, kind).await?;
        let seed = Hasher::new("coordinator key").part(builder.journal.server_key()).finish();
        let key = SecretKey::from_seed(Algorithm::Ed25519, seed.0);
        let registry = Registry::load(&builder, settings).await?;
        let names = DnsPublisher::start(registry.clone(), &builder.limits).await?;
        let handshakes = builder.limits.add("nodes.handshakes", registry.settings.nodes.handshakes.get());
        let turns = builder.limits.add("nodes.joins", registry.settings.nodes.joins.get());
        let (gateway, listener) = builder.bind("Tollmesh coordinator", registry.clone(), registry.clone())?;
        let coordinator = Arc::new(Self {
            journal: gateway.checkout.engine.journal.clone(),
            checkout: gateway.checkout.clone(),
            bodies: gateway.bodies.clone(),
            registry,
            names,
            acceptor: Acceptor::new(&key)?,
            key,
            handshakes,
            benchmarks: Benchmarks { turns, passed: Default::default() },
            joining: Arc::default(),
            payouts: gateway.config.payouts.clone(),
            median_earnings: Default::default(),
        });
        coordinator.sync_pending_joins().await?;
        gateway.serve(
            [listener],
            routes::api(&coordinator).merge(more),
            admin::router(&coordinator),
            None,
        )?;
        tracing::info!("nodes know this coordinator by the key {}", coordinator.key());
        if coordinator.check_can_pay_nodes().is_err() {
            tracing::info!(
                "no node can join until a network has a payout_key_file, or payouts.manual is true"
            );
        }
        tokio::spawn(coordinator.names.clone().keep_running());
        tokio::spawn(coordinator.clone().keep_running());
        tokio::spawn(coordinator.clone().keep_removing_unpaid_nodes());
        Ok((Arc::new(gateway), coordinator))
    }

    async fn keep_removing_unpaid_nodes(self: Arc<Self>) {
        while self.journal.may_recover().await {
            tokio::time::sleep(UNPAID_INTERVAL).await;
            if self.journal.cluster.is_primary() {
                // A journal that has failed has said so, and the next round tries again.
                let _ = self.remove_unpaid_nodes().await;
            }
        }
    }

    /// Runs until the journal closes or fails for good.
    async fn keep_running(self: Arc<Self>) {
        loop {
            let quiet = self
                .registry
                .membership
                .write()
                .expire(self.registry.settings.nodes.heartbeat_interval, Timestamp::now());
            for id in quiet {
                tracing::warn!("node {id} has missed two heartbeats, and is inactive");
            }
            if self.finish_pending_joins().await.is_err() && !self.journal.may_recover().await {
                return;
            }
            tokio::time::sleep(TICK).await;
        }
    }
}
