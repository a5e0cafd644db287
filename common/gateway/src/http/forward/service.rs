//! What tunnels and forwarded requests share: the key, the limits, and the order in which money and sockets are taken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_all;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::outbound::Origin;
use tollmesh_core::ports::Ports;
use tollmesh_core::session::{Model, Rates, Tariff};
use tollmesh_core::shares::{CallerId, Eviction, LimitReached, Permit, SharedLimit};
use tollmesh_engine::{Engine, EngineError, SliceOrder, Slices};
use tollmesh_program::accept::open_files_max;
use tollmesh_store::journal::{BalanceKey, BeginError};

use super::supervisor::Supervisor;
use crate::config::Config;
use crate::error::ApiError;
use crate::http::checkout::{Checkout, digest_of_key};
use crate::limit_monitor::LimitMonitor;
use crate::nodes::NodePool;
use crate::upstream::Upstream;

pub(crate) struct ForwardProxy {
    pub(super) checkout: Arc<Checkout>,
    pub(super) upstream: Arc<Upstream>,
    pub(super) nodes: Arc<dyn NodePool>,
    pub(super) connect_ports: Ports,
    pub(super) buffers: Arc<SharedLimit>,
    connections: Arc<SharedLimit>,
    rates: Rates,
}

/// What is being sold.
pub(super) struct Terms<'a> {
    pub route: &'static str,
    pub origin: &'a Origin,
    /// Bytes that the price of a request covers.
    pub included: u64,
    /// Bytes beyond those to hold money for at once. The first that the key can pay for is taken.
    pub first_slices: &'a [u64],
    /// Bytes of buffers that it holds for all its life.
    pub memory: u64,
    pub silence_at_stop: Duration,
}

impl ForwardProxy {
    pub fn new(
        config: &Config,
        checkout: Arc<Checkout>,
        upstream: Arc<Upstream>,
        nodes: Arc<dyn NodePool>,
        limits: &LimitMonitor,
    ) -> Self {
        // Each is two files, and callers' own connections may have three quarters of them.
        let connections = config.proxy.connections.min(open_files_max() / 10);
        if open_files_max() / 2 < config.proxy.connections {
            tracing::warn!(
                "too few open files are allowed, so proxy.connections is {connections}; raise them with ulimit -n or LimitNOFILE"
            );
        }
        Self {
            checkout,
            upstream,
            nodes,
            connect_ports: config.proxy.connect_ports.clone(),
            buffers: limits.add("proxy.buffer_size", config.proxy.buffer_size),
            connections: limits.add("proxy.connections", connections),
            rates: config.sessions.rates(Model::Data),
        }
    }

    pub(super) fn engine(&self) -> &Arc<Engine> {
        &self.checkout.engine
    }

    pub(super) async fn find_key(&self, secret: &str) -> Result<Arc<BalanceKey>, ApiError> {
        let digest = digest_of_key(secret.as_bytes()).ok_or(EngineError::UnknownKey)?;
        Ok(self.engine().journal.balances.key(digest).await?.ok_or(EngineError::UnknownKey)?)
    }

    /// Checks the guard and the limits, and then holds the first slice. Nothing is charged until [`Self::connect`].
    pub(super) async fn authorize(
        &self,
        key: Arc<BalanceKey>,
        terms: Terms<'_>,
    ) -> Result<Supervisor, ApiError> {
        let (caller, member, mut places) =
            (CallerId::of_balance(key.balance), key.payer().member(), Vec::new());
        for (limit, amount) in [(&self.connections, 1), (&self.buffers, terms.memory)] {
            if amount > 0 {
                let mut permit = limit.take(caller, member, amount)?;
                let eviction = permit.make_evictable();
                places.push((permit, eviction));
            }
        }
        self.unless_displaced(&places, self.upstream.dialer.check(terms.origin)).await?;

        let tariff = Tariff { model: Model::Data, rates: self.rates, base: self.request_price(&key)? };
        let mut slices = Err(EngineError::Unpaid(None));
        for bytes in terms.first_slices {
            let order = SliceOrder {
                route: terms.route.into(),
                host: Some(terms.origin.host.to_string().into()),
                first: Price::Usd(tariff.cost(Duration::ZERO, *bytes)),
                max: None,
            };
            slices = Slices::debit(self.engine(), key.clone(), order).await;
            if !matches!(slices, Err(EngineError::Unpaid(_) | EngineError::NotFinal)) {
                break;
            }
        }
        Ok(Supervisor {
            engine: self.engine().clone(),
            slices: slices?,
            tariff,
            included: terms.included,
            traffic: Arc::default(),
            places,
            node: None,
            silence_at_stop: terms.silence_at_stop,
        })
    }

    /// A connection that fails is free, so until it is made its places may go to another caller.
    async fn unless_displaced<T>(
        &self,
        places: &[(Permit, Arc<Eviction>)],
        work: impl Future<Output = Result<T, EngineError>>,
    ) -> Result<T, EngineError> {
        let displaced = select_all(places.iter().map(|(_, eviction)| Box::pin(eviction.displaced())));
        tokio::select! {
            biased;
            done = work => done,
            (_, place, _) = displaced => Err(LimitReached { key: [&self.connections, &self.buffers][place].key(), is_own_share: false }.into()),
        }
    }

    fn request_price(&self, key: &BalanceKey) -> Result<Usd, EngineError> {
        let (payments, asset) = (&self.checkout.payments, &key.buyer.asset);
        let price = payments.debit(asset, Price::Request).and_then(|amount| payments.usd(asset, amount));
        Ok(price.ok_or(BeginError::BalanceTooLow)?)
    }

    /// Charges the price of a request once `connecting` has succeeded. If it fails, all that was held goes back.
    pub(super) async fn connect<T>(
        &self,
        mut supervisor: Supervisor,
        connecting: impl Future<Output = Result<T, EngineError>>,
    ) -> Result<(Supervisor, T), ApiError> {
        let connecting = self.unless_displaced(&supervisor.places, connecting);
        let connected = tokio::time::timeout(self.upstream.limits.get().upstream_timeout, connecting).await;
        match connected.unwrap_or(Err(EngineError::UpstreamTimeout)) {
            Ok(connection) => {
                supervisor.places.iter().for_each(|(_, eviction)| eviction.set_busy(true));
                supervisor.slices.start(Price::Usd(supervisor.tariff.base), self.engine().now()).await?;
                Ok((supervisor, connection))
            }
            Err(error) => {
                let run = supervisor.slices.id();
                supervisor.slices.cancel().await;
                Err(error.in_run(run).into())
            }
        }
    }
}
