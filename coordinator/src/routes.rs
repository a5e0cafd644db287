//! The node routes that cost nothing.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use bytes::Bytes;
use http::header::CACHE_CONTROL;
use http::{HeaderValue, Method};
use serde_json::json;
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::EngineError;
use tollmesh_gateway::discovery::{Api, LazyOperation, Operation};
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::http::Uploader;
use tollmesh_gateway::respond::{Dollars, json};
use tollmesh_link::{Call, SIGNATURE_HEADER, rewards};
use tollmesh_program::Peer;

use crate::error::NodeRouteError;
use crate::record::{Heartbeat, Record};
use crate::registry::NO_SUCH_NODE;
use crate::replies::{Capabilities, Earnings, HeartbeatAck, Listed, NodeProfile, Nodes, Status};
use crate::state::Coordinator;
use crate::{earnings, join, link};
use tollmesh_gateway::fields::{BODY_BYTES_MAX, Fields, invalid};

/// How far a node's clock may be from ours.
const SKEW_MAX: Duration = Duration::from_secs(600);
const VERSION_MAX: usize = 64;
const PROOF_CHARS: usize = 43;
const ADDRESS_MAX: usize = 256;

type Shared = State<Arc<Coordinator>>;
/// A path that is not UTF-8 names no node either.
type NodePath = Result<Path<String>, PathRejection>;

static LIST: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Nodes>(Method::GET, "/nodes", "The nodes, and the price and terms of joining them")
});
static STATUS: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Status>(Method::GET, "/node/status/{id}", "One node, with its earnings").failing(&[404])
});
static HEARTBEAT: LazyOperation = LazyOperation::new(|| {
    let count = json!({"type": "number", "minimum": 0});
    let version = json!({"type": "string", "maxLength": VERSION_MAX});
    Operation::new::<HeartbeatAck>(Method::POST, "/node/heartbeat/{id}", "Keeps a node active")
        .body(json!({"type": "object", "properties": {"rps": count, "p95_ms": count, "version": version}}))
        .failing(&[403, 404])
});

pub fn api(coordinator: &Arc<Coordinator>) -> Api {
    let for_our_nodes = Router::new()
        .route("/node/coordinators", get(coordinators))
        .route("/node/link", get(link::accept::route))
        .route("/node/payload/{name}", get(payload))
        .route("/node/acme/{id}", post(prove_name))
        .route("/node/leave/{id}", post(leave));
    Api::from(for_our_nodes)
        .serve(&LIST, list)
        .serve(&STATUS, status)
        .serve(&earnings::EARNINGS, earnings::route)
        .serve(&HEARTBEAT, heartbeat)
        .serve(&join::JOIN, join::route)
        .with_state(coordinator.clone())
}

async fn list(State(coordinator): Shared) -> Response {
    let terms = coordinator.terms().await;
    let membership = coordinator.registry.membership.read();
    let mut members = Vec::from_iter(membership.members());
    members.sort_by_key(|(_, member)| member.record.created_at);
    let nodes = members.into_iter().map(|(id, member)| Listed {
        node: coordinator.describe(&membership, *id, member),
        profile: NodeProfile::public(&member.record),
    });
    let (nodes, current_join_price): (Vec<_>, _) = (nodes.collect(), membership.price());
    drop(membership);
    json(&Nodes { total: nodes.len(), current_join_price, terms, nodes })
}

async fn status(State(coordinator): Shared, id: NodePath) -> Result<Response, ApiError> {
    let id = node_id(id)?;
    let Coordinator { journal, checkout, .. } = &*coordinator;
    let earnings =
        journal.payouts.earnings(Some(id)).await?.into_values().flatten().map(|earnings| Earnings {
            earned_usd: checkout.payments.usd(&earnings.asset, earnings.earned).map(Dollars),
            paid_usd: checkout.payments.usd(&earnings.asset, earnings.paid).map(Dollars),
            earned: earnings.earned.to_string(),
            paid: earnings.paid.to_string(),
            network: earnings.asset.network,
            asset: earnings.asset.token,
        });
    let earnings = earnings.collect();
    let membership = coordinator.registry.membership.read();
    let member = membership.members().get(&id).ok_or(NO_SUCH_NODE)?;
    let Record { findings, updated_at, .. } = &member.record;
    Ok(json(&Status {
        node: coordinator.describe(&membership, id, member),
        capabilities: Capabilities {
            profile: NodeProfile::public(&member.record),
            fetch_latency: findings.fetch_millis,
            cpu_performance: findings.hashes_per_second,
        },
        updated_at: updated_at.to_string(),
        earnings,
    }))
}

/// Empty for a coordinator that shares no database.
async fn coordinators(State(coordinator): Shared) -> Response {
    json(&json!({"coordinators": coordinator.journal.cluster.urls()}))
}

async fn payload(State(coordinator): Shared, name: NodePath) -> Result<Response, ApiError> {
    let payload = name
        .ok()
        .and_then(|Path(name)| coordinator.payload(&name))
        .ok_or(ApiError::NotFound("there is no such payload"))?;
    Ok(([(CACHE_CONTROL, "no-store")], payload).into_response())
}

async fn heartbeat(
    State(coordinator): Shared,
    id: NodePath,
    Extension(Peer(from)): Extension<Peer>,
    request: Request,
) -> Result<Response, NodeRouteError> {
    let call = coordinator.receive(id, "heartbeat", request).await?;
    let fields = Fields::parse(&call.body)?;
    let (rps, p95_ms) = (fields.number("rps")?, fields.number("p95_ms")?);
    let version = fields.text("version", VERSION_MAX)?.map(str::to_owned);
    let address = |name| fields.text(name, ADDRESS_MAX);
    // Only the key's holder may say where its earnings go.
    let rewards = match (call.signed_at, address("evm_address")?, address("solana_address")?) {
        (Some(_), Some(evm), Some(solana)) => {
            Some(rewards(evm, solana, address("icp_address")?).map_err(|(name, why)| invalid(name, why))?)
        }
        _ => None,
    };
    let commit = coordinator.registry.change(call.id, |record| {
        match call.signed_at {
            Some(time) => spend(record, time)?,
            None if record.form.addresses().any(|address| address == from) => {}
            None => {
                return Err(NodeRouteError::NotThisNode(
                    "an unsigned heartbeat must come from the node's own address",
                ));
            }
        }
        record.heartbeat = Heartbeat {
            at: Timestamp::now(),
            rps: rps.clone(),
            p95_ms: p95_ms.clone(),
            version: version.clone(),
        };
        if let Some(rewards) = rewards.clone() {
            record.form.rewards = rewards;
        }
        Ok(())
    });
    commit.await?;
    Ok(json(&HeartbeatAck {
        success: true,
        node_id: call.id.to_string(),
        message: "Heartbeat recorded",
        next_heartbeat_in: coordinator.registry.settings.nodes.heartbeat_interval.as_secs(),
    }))
}

async fn leave(
    State(coordinator): Shared,
    id: NodePath,
    request: Request,
) -> Result<Response, NodeRouteError> {
    let Received { id, signed_at, .. } = coordinator.receive(id, "leave", request).await?;
    let time = signed_at.ok_or(NodeRouteError::NotThisNode("a leave must be signed with the node's key"))?;
    coordinator.registry.change(id, |record| spend(record, time).map(|()| record.departed = true)).await?;
    tracing::info!("node {id} has left");
    Ok(json(&json!({"success": true, "node_id": id.to_string()})))
}

/// Publishes the value that an ACME authority looks for under the node's own name.
async fn prove_name(
    State(coordinator): Shared,
    id: NodePath,
    request: Request,
) -> Result<Response, NodeRouteError> {
    let Received { id, signed_at, body } = coordinator.receive(id, "acme", request).await?;
    let time = signed_at.ok_or(NodeRouteError::NotThisNode("a proof must be signed with the node's key"))?;
    let fields = Fields::parse(&body)?;
    let value = fields.text("value", PROOF_CHARS)?;
    let is_base64 =
        |value: &str| value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if value.is_some_and(|value| value.len() != PROOF_CHARS || !is_base64(value)) {
        return Err(invalid("value", "must be a SHA-256 digest in base64url").into());
    }
    coordinator.registry.change(id, |record| spend(record, time)).await?;
    coordinator.names.set_proof(id, value).await.map_err(|error| {
        tracing::warn!("node {id}'s proof of its name was not published: {error:#}");
        EngineError::Overloaded("the name's DNS cannot be changed")
    })?;
    Ok(json(&json!({"success": true})))
}

fn node_id(path: NodePath) -> Result<NodeId, ApiError> {
    path.ok().and_then(|Path(text)| text.parse().ok()).ok_or(NO_SUCH_NODE)
}

/// A signature is good once.
fn spend(record: &mut Record, signed_at: Timestamp) -> Result<(), NodeRouteError> {
    if signed_at <= record.last_signed_at {
        return Err(NodeRouteError::NotThisNode("this signature is no newer than the node's last one"));
    }
    record.last_signed_at = signed_at;
    Ok(())
}

/// A member's call, whose signature is good if it has one.
struct Received {
    id: NodeId,
    body: Bytes,
    signed_at: Option<Timestamp>,
}

impl Coordinator {
    async fn receive(
        &self,
        id: NodePath,
        action: &str,
        request: Request,
    ) -> Result<Received, NodeRouteError> {
        let (head, body) = request.into_parts();
        let (body, _) = self.bodies.read(body, BODY_BYTES_MAX, Uploader::of(&head)).await?;
        let id = node_id(id)?;
        let key =
            self.registry.membership.read().members().get(&id).ok_or(NO_SUCH_NODE)?.record.form.key.clone();
        let check = |header: &HeaderValue| {
            let (call, now) = (Call { coordinator: &self.key(), action, body: &body }, Timestamp::now());
            match call.signed_at(&key, header.as_bytes()) {
                Some(time) if now.since(time).max(time.since(now)) <= SKEW_MAX => Ok(time),
                Some(_) => Err(NodeRouteError::NotThisNode(
                    "the node's clock is more than 10 minutes from the coordinator's",
                )),
                None => Err(NodeRouteError::NotThisNode(
                    "the signature is not this node's, or is for another coordinator",
                )),
            }
        };
        let signed_at = head.headers.get(SIGNATURE_HEADER).map(check).transpose()?;
        Ok(Received { id, body, signed_at })
    }
}
