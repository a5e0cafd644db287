//! `POST /node/join`: validate, challenge, verify, benchmark, reserve, DNS, settle, register.
//!
//! Until its payment is bound, a join lives only in memory, so a failure or a crash leaves nothing.
//! From then on it is a run in the journal, which [`Coordinator::finish_pending_joins`] sees to its end.

mod benchmark;
mod payload;
mod pending;
mod product;
mod request;

use std::sync::Arc;
use std::time::Instant;
use tollmesh_core::shares::CallerId;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::request::max_usd;
use tollmesh_engine::{Credential, EngineError};
use tollmesh_gateway::discovery::{LazyOperation, Operation};
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::http::Uploader;
use tollmesh_gateway::respond::secret_json;
use tollmesh_settlement::{Assets, Charge};

use self::pending::is_join;
use self::product::Join;
use crate::error::NodeRouteError;
use crate::membership::join_price;
use crate::record::{JoinRequest, Record};
use crate::replies::{Joined, NodeProfile};
use crate::state::Coordinator;
use tollmesh_gateway::fields::{BODY_BYTES_MAX, Fields};

pub static JOIN: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Joined>(Method::POST, "/node/join", "A node's place in the network")
        .costing(|_| [0, usize::MAX].map(|nodes| Price::Inclusive(Usd::dollars(join_price(nodes)))))
        .body(JoinRequest::schema())
        .failing(&[403, 409])
});

pub async fn route(
    State(coordinator): State<Arc<Coordinator>>,
    request: Request,
) -> Result<Response, ApiError> {
    let (began, checkout) = (Instant::now(), &coordinator.checkout);
    let (head, body) = request.into_parts();
    let fields = Fields::parse(&coordinator.bodies.read(body, BODY_BYTES_MAX, Uploader::of(&head)).await?.0)?;

    let resource = format!("{}/node/join", checkout.public_url.for_request(&head.headers));
    let price = coordinator.registry.membership.read().price();
    let charge = charge(price, &resource);
    let (sale, buyer) =
        checkout.open(&charge, &head.headers, Uploader::of(&head).caller, max_usd(&head.headers)?);
    let result = if fields.is_empty() && matches!(buyer.credential(), Credential::None) {
        Err(EngineError::Unpaid(None).into())
    } else {
        let join = Join::new(coordinator.clone(), JoinRequest::read(&fields)?, buyer.payment_id(), price);
        tollmesh_engine::sell(&checkout.engine, join, buyer).await
    };
    Ok(match result {
        Ok(record) => sale.close(Ok(coordinator.joined(&record, began)), is_join).await,
        Err(NodeRouteError::Gateway(unpaid @ ApiError::Engine(EngineError::Unpaid(_)))) => {
            coordinator.challenge(&resource, unpaid).await
        }
        Err(NodeRouteError::Gateway(error @ ApiError::Engine(EngineError::OutOfStep))) => {
            sale.close(Err(error), is_join).await
        }
        Err(refusal) => refusal.into_response(),
    })
}

fn charge(dollars: u32, resource: &str) -> Charge<'_> {
    Charge { assets: Assets::AllButIcp, ..JOIN.charge(Price::Inclusive(Usd::dollars(dollars)), resource) }
}

impl Coordinator {
    /// At the price of this moment, which other joins may have raised since the call began.
    async fn challenge(&self, resource: &str, unpaid: ApiError) -> Response {
        let price = self.registry.membership.read().price();
        let charge = charge(price, resource);
        let (sale, _) = self.checkout.open(&charge, &HeaderMap::new(), CallerId::MANY, None);
        sale.close(Err(unpaid), is_join).await
    }

    fn joined(&self, record: &Record, began: Instant) -> Response {
        let (Record { form, findings, .. }, id) = (record, record.id());
        let every = self.registry.settings.nodes.heartbeat_interval.as_secs();
        let every = if every == 300 { "5 minutes".to_owned() } else { format!("{every} seconds") };
        let silent: Vec<_> = form
            .addresses()
            .filter(|address| !address.is_unspecified() && !findings.answered_on.contains(address))
            .collect();
        let unanswered = silent.iter().map(|address| {
            format!(
                "The node did not answer on {address}, port {}, so that address has no DNS record",
                form.port
            )
        });
        let steps = [
            "DNS propagation may take up to 5 minutes".to_owned(),
            format!("Send heartbeat every {every} to /node/heartbeat/{id}"),
            format!("Monitor status at /node/status/{id}"),
        ];
        secret_json(&Joined {
            success: true,
            node_id: id.to_string(),
            domain: self.registry.domain(id),
            status: "active",
            profile: NodeProfile::of(record),
            earnings_percent: self.registry.membership.read().percent_of(record),
            price_paid: record.price_usd,
            processing_time_ms: began.elapsed().as_millis() as u64,
            next_steps: steps.into_iter().chain(unanswered).collect(),
            addresses_without_dns: silent.iter().map(ToString::to_string).collect(),
        })
    }
}
