//! The node routes that cost nothing.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use bytes::Bytes;
use http::HeaderValue;
use http::header::CACHE_CONTROL;
use serde_json::{Value, json};
use tollmesh_core::link::{Call, SIGNATURE_HEADER};
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::failure::Failure;
use tollmesh_gateway::http::{Peer, dollars, json};
use tollmesh_gateway::link::rewards;

use crate::fields::{BODY_BYTES_MAX, Fields, invalid};
use crate::fleet::NO_SUCH_NODE;
use crate::record::{Heartbeat, Record};
use crate::refusal::Refusal;
use crate::roster::{Member, Roster};
use crate::{Coordinator, join, link};

/// How far a node's clock may be from ours.
const SKEW_MAX: Duration = Duration::from_secs(600);
const VERSION_MAX: usize = 64;
const PROOF_CHARS: usize = 43;
const ADDRESS_MAX: usize = 256;

type Shared = State<Arc<Coordinator>>;

pub fn router(coordinator: &Arc<Coordinator>) -> Router {
    Router::new()
        .route("/nodes", get(list))
        .route("/node/join", post(join::route))
        .route("/node/coordinators", get(coordinators))
        .route("/node/link", get(link::accept::route))
        .route("/node/payload/{name}", get(payload))
        .route("/node/status/{id}", get(status))
        .route("/node/heartbeat/{id}", post(heartbeat))
        .route("/node/acme/{id}", post(prove_name))
        .route("/node/leave/{id}", post(leave))
        .with_state(coordinator.clone())
}

async fn list(State(coordinator): Shared) -> Response {
    let roster = coordinator.fleet.roster.read();
    let nodes = roster.members().iter().map(|(id, member)| {
        let Record { form, findings, .. } = &member.record;
        let mut node = coordinator.describe(&roster, *id, member);
        (node["benchmark_score"], node["port"]) = (findings.score.into(), form.port.into());
        (node["ipv6"], node["ipv4"]) = (json!(form.ipv6), json!(form.ipv4));
        (member.record.created_at, node)
    });
    let (mut nodes, price): (Vec<_>, _) = (nodes.collect(), roster.price());
    drop(roster);
    nodes.sort_by_key(|(created_at, _)| *created_at);
    let nodes: Vec<Value> = nodes.into_iter().map(|(_, node)| node).collect();
    json(&json!({"total": nodes.len(), "current_join_price": price, "nodes": nodes}))
}

async fn status(State(coordinator): Shared, Path(id): Path<String>) -> Result<Response, Failure> {
    let id = node_id(&id)?;
    let base = &coordinator.gateway.base;
    let earnings = base.journal.earnings_of(id)?.into_iter().map(|earnings| {
        let usd = |amount| base.till.usd(&earnings.asset, amount).map(dollars);
        json!({
            "network": earnings.asset.network,
            "asset": earnings.asset.token,
            "earned": earnings.earned.to_string(),
            "paid": earnings.paid.to_string(),
            "earned_usd": usd(earnings.earned),
            "paid_usd": usd(earnings.paid),
        })
    });
    let earnings: Vec<Value> = earnings.collect();
    let roster = coordinator.fleet.roster.read();
    let member = roster.members().get(&id).ok_or(NO_SUCH_NODE)?;
    let Record { form, findings, updated_at, .. } = &member.record;
    let mut node = coordinator.describe(&roster, id, member);
    node["capabilities"] = json!({
        "benchmark_score": findings.score,
        "fetch_latency": findings.fetch_millis,
        "cpu_performance": findings.hashes_per_second,
        "ipv6": form.ipv6,
        "ipv4": form.ipv4,
        "port": form.port,
    });
    (node["updated_at"], node["earnings"]) = (updated_at.to_string().into(), earnings.into());
    Ok(json(&node))
}

/// Empty for a coordinator that shares no database.
async fn coordinators(State(coordinator): Shared) -> Response {
    json(&json!({"coordinators": coordinator.gateway.base.journal.members()}))
}

async fn payload(State(coordinator): Shared, Path(name): Path<String>) -> Result<Response, Failure> {
    let payload = coordinator.payload(&name).ok_or(Failure::NotFound("there is no such payload"))?;
    Ok(([(CACHE_CONTROL, "no-store")], payload).into_response())
}

async fn heartbeat(
    State(coordinator): Shared,
    Path(id): Path<String>,
    Extension(Peer(from)): Extension<Peer>,
    request: Request,
) -> Result<Response, Refusal> {
    let call = coordinator.receive(&id, "heartbeat", request).await?;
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
    let commit = coordinator.fleet.change(call.id, |record| {
        match call.signed_at {
            Some(time) => spend(record, time)?,
            None if record.form.addresses().any(|address| address == from) => {}
            None => {
                return Err(Refusal::NotThisNode(
                    "an unsigned heartbeat must come from the node's own address",
                ));
            }
        }
        record.heartbeat = Heartbeat { at: Timestamp::now(), rps, p95_ms, version };
        if let Some(rewards) = rewards {
            record.form.rewards = rewards;
        }
        Ok(())
    });
    commit.await?;
    Ok(json(&json!({
        "success": true,
        "node_id": call.id.to_string(),
        "message": "Heartbeat recorded",
        "next_heartbeat_in": coordinator.fleet.settings.nodes.heartbeat_interval.as_secs(),
    })))
}

async fn leave(
    State(coordinator): Shared,
    Path(id): Path<String>,
    request: Request,
) -> Result<Response, Refusal> {
    let Received { id, signed_at, .. } = coordinator.receive(&id, "leave", request).await?;
    let time = signed_at.ok_or(Refusal::NotThisNode("a leave must be signed with the node's key"))?;
    coordinator.fleet.change(id, |record| spend(record, time).map(|()| record.departed = true)).await?;
    tracing::info!("node {id} has left");
    Ok(json(&json!({"success": true, "node_id": id.to_string()})))
}

/// Publishes the value that an ACME authority looks for under the node's own name.
async fn prove_name(
    State(coordinator): Shared,
    Path(id): Path<String>,
    request: Request,
) -> Result<Response, Refusal> {
    let Received { id, signed_at, body } = coordinator.receive(&id, "acme", request).await?;
    let time = signed_at.ok_or(Refusal::NotThisNode("a proof must be signed with the node's key"))?;
    let fields = Fields::parse(&body)?;
    let value = fields.text("value", PROOF_CHARS)?;
    let is_base64 =
        |value: &str| value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if value.is_some_and(|value| value.len() != PROOF_CHARS || !is_base64(value)) {
        return Err(invalid("value", "must be a SHA-256 digest in base64url").into());
    }
    coordinator.fleet.change(id, |record| spend(record, time)).await?;
    coordinator.names.set_proof(id, value).await.map_err(|error| {
        tracing::warn!("node {id}'s proof of its name was not published: {error:#}");
        Failure::Overloaded("the name's DNS cannot be changed")
    })?;
    Ok(json(&json!({"success": true})))
}

fn node_id(text: &str) -> Result<NodeId, Failure> {
    text.parse().map_err(|_| NO_SUCH_NODE)
}

/// A signature is good once.
fn spend(record: &mut Record, signed_at: Timestamp) -> Result<(), Refusal> {
    if signed_at <= record.last_signed_at {
        return Err(Refusal::NotThisNode("this signature is no newer than the node's last one"));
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
    async fn receive(&self, id: &str, action: &str, request: Request) -> Result<Received, Refusal> {
        let ((head, body), gateway) = (request.into_parts(), &self.gateway);
        let body = gateway.read_body(body, BODY_BYTES_MAX, &mut gateway.base.budget.room()).await?;
        let id = node_id(id)?;
        let key = self.fleet.roster.read().members().get(&id).ok_or(NO_SUCH_NODE)?.record.form.key.clone();
        let check = |header: &HeaderValue| {
            let (call, now) = (Call { coordinator: &self.key(), action, body: &body }, Timestamp::now());
            match call.signed_at(&key, header.as_bytes()) {
                Some(time) if now.since(time).max(time.since(now)) <= SKEW_MAX => Ok(time),
                Some(_) => Err(Refusal::NotThisNode(
                    "the node's clock is more than 10 minutes from the coordinator's",
                )),
                None => Err(Refusal::NotThisNode(
                    "the signature is not this node's, or is for another coordinator",
                )),
            }
        };
        let signed_at = head.headers.get(SIGNATURE_HEADER).map(check).transpose()?;
        Ok(Received { id, body, signed_at })
    }

    /// What the list and the status both say.
    fn describe(&self, roster: &Roster, id: NodeId, member: &Member) -> Value {
        let Record { form, heartbeat, created_at, trusted, .. } = &member.record;
        json!({
            "node_id": id.to_string(),
            "domain": self.fleet.domain(id),
            "status": if member.is_active { "active" } else { "inactive" },
            "linked": roster.link_of(&form.key).is_some(),
            "trusted": trusted,
            "region": form.region,
            "created_at": created_at.to_string(),
            "heartbeat": {
                "last_seen": heartbeat.at.to_string(),
                "rps": heartbeat.rps,
                "p95_ms": heartbeat.p95_ms,
                "version": heartbeat.version,
            },
        })
    }
}
