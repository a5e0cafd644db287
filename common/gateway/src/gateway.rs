//! A gateway's life: open its stores, serve, and stop without losing paid work.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow};
use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::routing::get;
use tokio::net::TcpListener;
use tollmesh_core::digest::Hasher;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::shares::SharedLimit;
use tollmesh_core::targets::Catalog;
use tollmesh_engine::{Engine, EngineError, Executor, MemoryBudget, resend};
use tollmesh_program::accept::{connections_within_open_files, open_files_max};
use tollmesh_program::address::listen;
use tollmesh_program::lock_folder;
use tollmesh_settlement::PaymentService;
use tollmesh_store::Journal;
use tollmesh_store::cache::{CacheConfig, ReplyCache};

use crate::admin::{self, AdminState};
use crate::config::{Config, ConfigFile};
use crate::dashboard::{self, Dashboard};
use crate::discovery::{Api, Publisher};
use crate::error::ApiError;
use crate::http::{
    BodyReader, Checkout, Downloads, ForwardProxy, Middleware, ProxyService, Renderer, Responses,
    SelectQueue, Server, balance, channel, described, info, keys, statement,
};
use crate::journal;
use crate::limit_monitor::LimitMonitor;
use crate::nodes::NodePool;
use crate::pages::account;
use crate::pages::shop::{self, Shop};
use crate::payouts::{BatchPlanner, PayoutSender};
use crate::public_url::PublicUrl;
use crate::session::{self, SessionService, TargetRelays};
use crate::settler::ServiceSettler;
use crate::status::Status;
use crate::targets::{self, TargetExecutor};
use crate::tls::{Acme, Certificates, DnsProver};
use crate::upstream::Upstream;

/// Beyond the upstream time-out, how long a stop waits for paid work.
const DRAIN_EXTRA: Duration = Duration::from_secs(10);
/// The least and the most between looks for payments to forget.
const FORGET_INTERVAL: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(600));

/// A gateway whose stores are open, and whose port is not. An executor can be made from its parts.
pub struct GatewayBuilder {
    /// As it was at the start. What a reload changes is read from the other fields.
    pub config: Config,
    pub journal: Journal,
    pub payments: Arc<PaymentService>,
    pub upstream: Arc<Upstream>,
    pub budget: Arc<MemoryBudget>,
    pub limits: Arc<LimitMonitor>,
    catalog: Reloadable<Catalog>,
    data_dir_lock: File,
}

impl GatewayBuilder {
    /// `kind` is what [`Config::check`] returned. No port is opened yet.
    pub async fn open(config: Config, kind: MoneyKind) -> anyhow::Result<Self> {
        let upstream = Arc::new(Upstream::new(&config.upstream, &config.limits)?);
        let catalog = targets::catalog(&config.targets, &config.limits);
        let catalog = Reloadable::new(catalog.map_err(|(key, words)| anyhow!("{key} {words}"))?);
        let lock = lock_folder(&config.data_dir).await?;
        let journal = journal::open(&config, kind).await?;
        journal
            .payouts
            .hold_if_restored()
            .await
            .context("cannot tell whether the database was restored from a dump")?;
        if journal.payouts.are_held().await? {
            tracing::warn!("{}", crate::payouts::HELD);
        }
        let payments = Arc::new(PaymentService::open(&config.payments, journal.records.clone()).await?);
        let (budget, limits) = (
            MemoryBudget::new(&config.limits, config.data_dir.clone()),
            Arc::new(LimitMonitor::new(payments.problems.clone())),
        );
        limits.watch(budget.memory.clone());
        limits.watch(budget.spool.clone());
        Ok(Self { budget, limits, config, journal, payments, upstream, catalog, data_dir_lock: lock })
    }

    /// Binds the port and starts the engine. Nothing is answered until [`Gateway::serve`].
    pub fn bind(
        self,
        name: &'static str,
        executor: Arc<dyn Executor>,
        nodes: Arc<dyn NodePool>,
    ) -> anyhow::Result<(Gateway, TcpListener)> {
        let Self { config, journal, payments, upstream, budget, limits, catalog, data_dir_lock } = self;
        let owner = Hasher::new("cache owner").part(journal.server_key()).finish();
        // A copy on disk could miss that another coordinator has replaced it.
        let disk_size = if journal.cluster.is_shared() { 0 } else { config.cache.disk_size };
        let cache = ReplyCache::open(
            &CacheConfig { disk_size, ..config.cache },
            &config.data_dir.join("cache"),
            owner,
        );
        let listener = listen(config.listen)?;
        let address = listener.local_addr()?;
        let certificate =
            config.tls.as_ref().map(|tls| tls.certificate().map_err(|words| anyhow!("tls {words}")));
        let certificates = certificate.transpose()?.map(Certificates::new);

        let settler = Arc::new(ServiceSettler(payments.clone()));
        let targets = Arc::new(TargetExecutor::new(&upstream, journal.server_key()));
        let engine = tollmesh_engine::start(Engine::new(
            journal,
            cache,
            settler,
            executor,
            targets,
            tollmesh_engine::TICK,
        ));
        tokio::spawn(resend::keep_resending(engine.clone(), catalog.clone(), budget.clone()));
        // Nodes may dial this address over plain HTTP, because a link has its own encryption.
        let direct_url = config.direct_url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned());
        engine.journal.cluster.announce(direct_url.unwrap_or_else(|| format!("http://{address}")));

        let gateway = Gateway {
            http2_buffers: limits.add("limits.http2_buffer_size", config.limits.http2_buffer_size),
            checkout: Arc::new(Checkout::new(
                engine.clone(),
                payments.clone(),
                PublicUrl::new(&config, address),
            )),
            bodies: BodyReader { memory: budget, limits: upstream.limits.clone() },
            status: Arc::new(Status {
                name,
                started: Instant::now(),
                engine,
                payments,
                nodes,
                counters: Arc::default(),
                connections: limits.add("limits.connections", connections_allowed(&config.limits)),
                limits,
            }),
            config,
            address,
            upstream,
            catalog,
            certificates,
            responses: Responses::default(),
            _data_dir_lock: data_dir_lock,
        };
        Ok((gateway, listener))
    }
}

/// Puts a gateway's parts together, and hands each route the few that it uses.
pub struct Gateway {
    /// As it was at the start.
    pub config: Config,
    /// The address that was bound, so its port is never 0.
    pub address: SocketAddr,
    pub checkout: Arc<Checkout>,
    pub bodies: BodyReader,
    status: Arc<Status>,
    upstream: Arc<Upstream>,
    catalog: Reloadable<Catalog>,
    certificates: Option<Arc<Certificates>>,
    responses: Responses,
    http2_buffers: Arc<SharedLimit>,
    _data_dir_lock: File,
}

impl Gateway {
    /// Serves in the background, with a daemon's own public and admin routes beside the gateway's. A node passes
    /// the `prover` that shows a certificate authority that its name is its own.
    pub fn serve(
        &self,
        listeners: impl IntoIterator<Item = TcpListener>,
        routes: Api,
        admin_routes: Router,
        prover: Option<Arc<dyn DnsProver>>,
    ) -> anyhow::Result<()> {
        let Self { config, checkout, status, upstream, .. } = self;
        let payouts = Arc::new(PayoutSender::new(BatchPlanner {
            engine: checkout.engine.clone(),
            payments: checkout.payments.clone(),
            nodes: status.nodes.clone(),
            config: config.payouts.clone(),
        }));
        let admin = Arc::new(AdminState {
            payouts: payouts.clone(),
            engine: checkout.engine.clone(),
            payments: checkout.payments.clone(),
            data_dir: config.data_dir.clone(),
            token: self.admin_token(),
        });
        let dashboard = Dashboard::start(status.clone(), admin.clone(), config.admin.public_totals);
        let routes = routes.merge(dashboard::routes(&dashboard, admin::serve(&admin, admin_routes)?));
        let sessions = Arc::new(SessionService::new(
            &config.sessions,
            checkout.clone(),
            upstream.clone(),
            status.nodes.clone(),
            status.counters.clone(),
            self.bodies.memory.clone(),
            &status.limits,
        ));
        let proxy = ProxyService {
            upgrader: Box::new(TargetRelays::new(sessions.clone())),
            checkout: checkout.clone(),
            bodies: self.bodies.clone(),
            renderer: Arc::new(Renderer {
                engine: checkout.engine.clone(),
                downloads: Downloads::new(self.bodies.memory.clone()),
                select_queue: SelectQueue::new(self.bodies.memory.memory.clone()),
                counters: status.counters.clone(),
            }),
            catalog: self.catalog.clone(),
            guard: upstream.dialer.guard,
            counters: status.counters.clone(),
            resource: format!("{}/proxy", checkout.public_url.as_str()),
        };
        let forward = config.proxy.forward.then(|| {
            Arc::new(ForwardProxy::new(
                config,
                checkout.clone(),
                upstream.clone(),
                status.nodes.clone(),
                &status.limits,
            ))
        });
        let server = Arc::new(Server {
            middleware: Arc::new(Middleware::new(
                config,
                upstream.limits.clone(),
                Arc::new(proxy),
                forward,
                self.router(routes, sessions),
                status.limits.clone(),
            )),
            tls: self.certificates.as_ref().map(Certificates::acceptor),
            limits: upstream.limits.clone(),
            connections: status.connections.clone(),
            http2_buffers: self.http2_buffers.clone(),
            trusted_proxies: config.trusted_proxies.clone(),
            responses: self.responses.clone(),
            stopping: checkout.engine.stopping.clone(),
        });
        for listener in listeners {
            tokio::spawn(server.clone().serve(listener));
        }
        if let Some((acme, certificates)) =
            config.tls.as_ref().and_then(|tls| tls.acme.clone()).zip(self.certificates.clone())
        {
            tokio::spawn(Acme::new(acme, &config.data_dir, certificates, prover).keep_renewing());
        }
        tokio::spawn(keep_forgetting(checkout.engine.clone()));
        tokio::spawn(payouts.keep_paying());
        tokio::spawn(status.clone().keep_noting_problems());
        tracing::info!("{} is listening on {}://{}", status.name, config.scheme(), self.address);
        Ok(())
    }

    /// Every route but `POST /proxy` and `/t/…`, which the middleware answers without a router.
    fn router(&self, daemons_routes: Api, sessions: Arc<SessionService>) -> Router {
        let Self { config, checkout, status, .. } = self;
        let publisher = Arc::new(Publisher {
            name: status.name,
            public_url: checkout.public_url.clone(),
            payments: checkout.payments.clone(),
            catalog: self.catalog.clone(),
            sessions: config.sessions.clone(),
        });
        let shop = Shop {
            publisher: publisher.clone(),
            proxy: config.proxy.enabled.then(|| &*described::PROXY),
            sessions: config.sessions.enabled.then(|| &*session::BUY),
            balances: &balance::BUY,
            listed: Default::default(),
        };
        let is_sandbox = checkout.payments.is_sandbox();
        let mut info_routes = Api::from(Router::new());
        if config.proxy.enabled {
            info_routes =
                info_routes.serve(&described::PROXY, async || ApiError::from(EngineError::Internal));
        }
        let info_routes = info_routes
            .serve(&info::IDENTITY, info::identity)
            .serve(&info::HEALTH, info::health)
            .serve(&info::READY, info::ready)
            .serve(&info::STATS, info::stats)
            .serve(&info::CONFIG, info::config)
            .serve(&info::CREDIT, info::credit);
        let mut balance_routes = Api::from(Router::new())
            .serve(&balance::BUY, balance::buy)
            .serve(&balance::SHOW, balance::show)
            .serve(&balance::CLOSE, balance::close)
            .serve(&balance::TOP_UP, balance::top_up)
            .serve(&balance::RECOVER, balance::recover)
            .serve(&statement::ENTRIES, statement::entries)
            .serve(&keys::LIST, keys::list)
            .serve(&keys::REVOKE, keys::revoke);
        let key_routes = Api::from(Router::new()).serve(&keys::CREATE, keys::create);
        if checkout.payments.offers_channels() {
            balance_routes = balance_routes.serve(&channel::SHOW, channel::show);
        }
        let mut session_routes = Api::from(Router::new());
        if config.sessions.enabled {
            // socket.io adds a slash to the path that it is given.
            session_routes = Api::from(Router::new().route("/ws-connect/", get(session::connect)))
                .serve(&session::BUY, session::buy)
                .serve(&session::CONNECT, session::connect);
        }
        let routes = info_routes
            .with_state(status.clone())
            .merge(balance_routes.with_state(checkout.clone()))
            .merge(key_routes.with_state((checkout.clone(), self.bodies.clone())))
            .merge(session_routes.with_state(sessions))
            .merge(checkout.payments.facilitator_routes().unwrap_or_default())
            .merge(daemons_routes)
            .publish(&publisher)
            .route_layer(from_fn_with_state(Arc::new(shop), shop::front))
            .route("/account", get(async move || account::page(is_sandbox)))
            .method_not_allowed_fallback(async || ApiError::MethodNotAllowed)
            .fallback(async || ApiError::NotFound("there is no such route"));
        journal::catching_up(routes, &checkout.engine.journal)
    }

    pub fn admin_token(&self) -> String {
        self.config.admin.token_for(self.checkout.engine.journal.server_key())
    }

    /// Work that has begun keeps the terms that it was sold on.
    pub fn reload(&self, config: &Config, file: &ConfigFile) -> anyhow::Result<()> {
        let (_, catalog) = config.check_with_catalog(file)?;
        let certificate = config.tls.as_ref().map(|tls| tls.certificate()).transpose();
        let certificate = certificate.map_err(|words| file.error("tls", &words))?.flatten();
        // This is the last step that can fail, so a reload applies whole or not at all.
        self.checkout.payments.reprice(&config.payments).map_err(|error| anyhow!("{error}"))?;
        self.catalog.set(catalog);
        self.checkout.engine.journal.set_limits(config.limits);
        self.upstream.limits.set(config.limits);
        self.upstream.dialer.denied_hosts.set(config.upstream.denied_hosts.clone());
        self.bodies.memory.resize(&config.limits);
        self.http2_buffers.resize(config.limits.http2_buffer_size);
        self.status.connections.resize(connections_allowed(&config.limits));
        let from_files = self.config.tls.as_ref().is_some_and(|tls| tls.acme.is_none());
        if let Some((certificates, certificate)) =
            self.certificates.as_ref().zip(certificate).filter(|_| from_files)
        {
            certificates.set(certificate);
        }
        Ok(())
    }

    /// Refuses new work, finishes what is paid for, and closes the stores.
    pub async fn stop(&self) -> anyhow::Result<()> {
        let engine = self.checkout.engine.clone();
        engine.stopping.cancel();
        engine.tasks.close();
        let deadline =
            tokio::time::Instant::now() + self.upstream.limits.get().upstream_timeout + DRAIN_EXTRA;
        if tokio::time::timeout_at(deadline, engine.tasks.wait()).await.is_err() {
            tracing::warn!(
                "stopping with {} runs unfinished; the next start takes them up",
                engine.tasks.len()
            );
        }
        if tokio::time::timeout_at(deadline, self.responses.finish()).await.is_err() {
            tracing::warn!("stopping while replies are still being read");
        }
        let closed = engine.journal.close().await;
        tokio::task::spawn_blocking(move || engine.cache.close()).await?;
        Ok(closed?)
    }
}

/// `limits.connections`, as far as the limit on open files allows.
fn connections_allowed(limits: &Limits) -> u64 {
    let (files, allowed) = (open_files_max(), connections_within_open_files(limits.connections));
    if files < limits.connections as u64 {
        tracing::warn!(
            "only {files} open files are allowed, so limits.connections is {allowed} and not {}; raise it with ulimit -n or LimitNOFILE",
            limits.connections
        );
    }
    allowed
}

/// Folds old entries, and prunes old payments while `limits.payment_history` is set, which a reload can change.
async fn keep_forgetting(engine: Arc<Engine>) {
    let journal = &engine.journal;
    loop {
        let history = journal.limits().payment_history;
        // A journal that has failed has said so.
        if journal.cluster.is_primary() {
            let _ = journal.ledger.fold_old_entries().await;
            if let Some(kept) = history {
                let _ = journal.payments.forget(engine.now() - kept).await;
            }
        }
        let pause =
            history.map_or(FORGET_INTERVAL.1, |kept| (kept / 4).clamp(FORGET_INTERVAL.0, FORGET_INTERVAL.1));
        if engine.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
            return;
        }
    }
}
