//! `POST /node/join`: validate, challenge, verify, benchmark, take a place, DNS, settle, register.
//!
//! Until its payment is bound, a join lives only in memory, so a failure or a crash leaves nothing.
//! From then on it is a run in the journal, which [`Coordinator::tend_places`] sees to its end.

mod benchmark;
mod form;
mod payload;
mod places;
mod product;

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method};
use tollmesh_core::money::Usd;
use tollmesh_core::request::max_usd;
use tollmesh_core::run::{Goods, Run};
use tollmesh_gateway::discovery::{Described, Operation};
use tollmesh_gateway::engine::{self, Credential};
use tollmesh_gateway::failure::Failure;
use tollmesh_gateway::http::{Sale, secret_json};
use tollmesh_payments::{Charge, Price};

pub use self::benchmark::{Benchmarks, PASS_MARK};
use self::product::Join;
use crate::Coordinator;
use crate::fields::{BODY_BYTES_MAX, Fields};
use crate::record::{Form, Record};
use crate::refusal::Refusal;
use crate::replies::{Joined, Standing};
use crate::roster::join_price;

pub static JOIN: Described = Described::new(|| {
    Operation::new::<Joined>(Method::POST, "/node/join", "A node's place in the network")
        .costing(|_| [0, usize::MAX].map(|nodes| Price::Usd(Usd::dollars(join_price(nodes)))))
        .body(Form::schema())
        .failing(&[403, 409])
});

pub async fn route(
    State(coordinator): State<Arc<Coordinator>>,
    request: Request,
) -> Result<Response, Failure> {
    let (began, gateway) = (Instant::now(), &coordinator.gateway);
    let (head, body) = request.into_parts();
    let fields =
        Fields::parse(&gateway.read_body(body, BODY_BYTES_MAX, &mut gateway.base.budget.room()).await?)?;

    let resource = format!("{}/node/join", gateway.url_for(&head.headers));
    let price = coordinator.fleet.roster.read().price();
    let charge = charge(price, &resource);
    let (sale, buyer) = Sale::open(gateway, &charge, &head.headers, max_usd(&head.headers)?);
    let result = if fields.is_empty() && matches!(buyer.credential(), Credential::None) {
        Err(Failure::Unpaid(None).into())
    } else {
        let join = Join::new(coordinator.clone(), Form::read(&fields)?, buyer.payment_id(), price);
        engine::sell(&gateway.engine, join, buyer).await
    };
    Ok(match result {
        Ok(record) => sale.close(Ok(coordinator.joined(&record, began)), is_join).await,
        Err(Refusal::Gateway(unpaid @ Failure::Unpaid(_))) => coordinator.challenge(&resource, unpaid).await,
        Err(refusal) => refusal.into_response(),
    })
}

fn charge(dollars: u32, resource: &str) -> Charge<'_> {
    Charge { without_icp: true, ..JOIN.charge(Price::Usd(Usd::dollars(dollars)), resource) }
}

fn is_join(run: &Run) -> bool {
    run.purchase().is_some_and(|purchase| purchase.goods == Goods::Join)
}

impl Coordinator {
    /// At the price of this moment, which other joins may have raised since the call began.
    async fn challenge(&self, resource: &str, unpaid: Failure) -> Response {
        let price = self.fleet.roster.read().price();
        let charge = charge(price, resource);
        let (sale, _) = Sale::open(&self.gateway, &charge, &HeaderMap::new(), None);
        sale.close(Err(unpaid), is_join).await
    }

    fn joined(&self, record: &Record, began: Instant) -> Response {
        let (Record { form, findings, .. }, id) = (record, record.id());
        let every = self.fleet.settings.nodes.heartbeat_interval.as_secs();
        let every = if every == 300 { "5 minutes".to_owned() } else { format!("{every} seconds") };
        let unanswered = form
            .addresses()
            .filter(|address| !address.is_unspecified() && !findings.answered_on.contains(address));
        let unanswered = unanswered.map(|address| {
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
            domain: self.fleet.domain(id),
            status: "active",
            standing: Standing::of(record),
            price_paid: record.price_usd,
            processing_time_ms: began.elapsed().as_millis() as u64,
            next_steps: steps.into_iter().chain(unanswered).collect(),
        })
    }
}
