//! A session between its authorization and its 101. Every way to open one ends here.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::HeaderMap;
use http::header::SEC_WEBSOCKET_EXTENSIONS;
use tollmesh_core::money::Price;
use tollmesh_core::run::RunId;
use tollmesh_core::session::{Quota, Tariff, Terms};
use tollmesh_core::shares::{CallerId, Eviction, LimitReached, Permit};
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{EngineError, Slices};

use super::billing::Billing;
use super::handshake::{Accepted, Socket};
use super::lifecycle::{Mode, Session};
use super::notices;
use super::order::SessionOrder;
use super::peer::limit_unsent;
use super::service::SessionService;
use crate::error::ApiError;
use crate::http::ClientSocket;

/// Dropping it leaves a token unspent, and gives a key's slice back.
pub(super) struct Opening {
    service: Arc<SessionService>,
    accepted: Accepted,
    slices: Slices,
    slot: (Permit, Arc<Eviction>),
    quota: Quota,
    /// Present if the session has a greeting.
    greeting: Option<Terms>,
    pub tariff: Arc<Tariff>,
    /// What it costs however little it uses.
    pub least: Price,
    pub arrived: Timestamp,
}

impl Opening {
    /// Takes a place among the open sessions.
    pub fn new(
        service: &Arc<SessionService>,
        accepted: Accepted,
        slices: Slices,
        order: &SessionOrder,
    ) -> Result<Self, EngineError> {
        let stored = slices.run().ok_or(EngineError::Internal)?;
        let mut place = service.slots.take(stored.run.caller(), stored.run.payer().member(), 1)?;
        let (eviction, now) = (place.make_evictable(), service.checkout.engine.now());
        Ok(Self {
            service: service.clone(),
            accepted,
            slices,
            slot: (place, eviction),
            quota: order.quota,
            greeting: order.has_greeting.then_some(order.terms),
            tariff: service.tariff(order.terms.model),
            least: Price::Request,
            arrived: now,
        })
    }

    pub fn run(&self) -> RunId {
        self.slices.id()
    }

    pub fn payer(&self) -> CallerId {
        self.slot.0.caller()
    }

    /// A handshake that fails is free, so until it is over its place may go to another caller.
    pub async fn unless_displaced<T>(
        &self,
        connecting: impl Future<Output = Result<T, ApiError>>,
    ) -> Result<T, ApiError> {
        tokio::select! {
            biased;
            connected = connecting => connected,
            () = self.slot.1.displaced() => Err(LimitReached { key: self.service.slots.key(), is_own_share: false }.into()),
        }
    }

    /// Ends it at what it costs however little it uses.
    pub async fn charge_least(mut self) -> Result<(), EngineError> {
        self.slices.start(self.least, self.arrived).await?;
        self.slices.close(self.tariff.base, None).await.map(drop)
    }

    /// Gives all the money back, before the caller is told why.
    pub async fn cancel(self) {
        self.slices.cancel().await;
    }

    /// Starts the charge, and returns the 101 with these headers. The session begins once that has been sent.
    pub async fn finish(self, mode: Mode, headers: HeaderMap) -> Result<Response, ApiError> {
        let Self { service, accepted, mut slices, slot, quota, tariff, .. } = self;
        if service.checkout.engine.stopping.is_cancelled() {
            return Err(EngineError::Overloaded("the gateway is stopping").into());
        }
        slot.1.set_busy(true);
        slices.start(self.least, self.arrived).await?;

        let paid = slices
            .run()
            .and_then(|run| service.checkout.payments.usd(&run.labels.payer.asset, run.run.amount));
        let greeting = self.greeting.map(|terms| {
            notices::session_start(terms, quota, tariff.rates, paid.unwrap_or_default(), mode.node())
        });
        let (Accepted { response, upgrade }, has_extensions) =
            (accepted, headers.contains_key(SEC_WEBSOCKET_EXTENSIONS));
        let tasks = service.checkout.engine.tasks.clone();
        tasks.clone().spawn(async move {
            let Ok(upgraded) = upgrade.await else { return slices.never_started() };
            let client = Socket::of(upgraded, |socket: ClientSocket| {
                limit_unsent(socket.tcp());
                Box::new(socket.stream)
            });
            let (client, billing) =
                (Socket { has_extensions, ..client }, Billing::new(slices, tariff, quota));
            // A task of its own, so that an idle session holds no memory for what came before it.
            tasks.spawn(Session::start(service, billing, client, mode, greeting, slot).run());
        });
        let mut response = response.map(|()| Body::empty());
        response.headers_mut().extend(headers);
        Ok(response)
    }
}
